"""A log whose auctions do not fit in memory together enters.
Eager reserves and a proven bound leave, found a few segments or a batch at a time."""
