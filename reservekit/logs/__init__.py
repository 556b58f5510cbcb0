"""Reading logs: files or data frames become checked auctions. Start at `reader.py`."""
