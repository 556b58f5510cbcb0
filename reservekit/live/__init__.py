"""Runs and measures experiments with floors on live traffic, and sets up the nightly job."""
