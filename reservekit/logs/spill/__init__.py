"""Keeps a run within its memory limit, by moving rows and auctions to temporary files."""
