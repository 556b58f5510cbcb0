"""A log that ran under live floors, with a control, enters.
What the floors really earned leaves: in all, by segment and by day, with the signs of trouble."""
