"""A fitted table, and the floors and contracts that are in force, enter.
The table to serve leaves: within its minimums, kept if it was not beaten, and as arms."""
