"""Eager reserves. A log with every bid enters.
Good reserves leave, with a proof of how much any others could earn."""
