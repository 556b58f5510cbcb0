"""Measures what live floors earned against a control, in one log and over time."""
