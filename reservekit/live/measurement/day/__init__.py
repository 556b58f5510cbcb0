"""Measures one day of a live log, from that day's auctions alone. Start at `measure.py`."""
