"""Eager reserves: a search for good ones, and a proof of how much any others could earn."""
