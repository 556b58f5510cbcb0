"""Parses the text of cells and of column names: numbers, times, keys and the usual names.
It knows nothing about files or auctions."""
