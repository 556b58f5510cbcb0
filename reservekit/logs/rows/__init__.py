"""Parsing and checking a log's raw values, to give a table with one row per bid."""
