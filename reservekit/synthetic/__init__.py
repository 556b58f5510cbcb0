"""A scenario's name and options enter.
A synthetic log leaves, in batches."""
