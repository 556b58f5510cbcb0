"""Rows and auctions that may not fit in the memory limit enter.
They leave in batches that do, by way of scratch files."""
