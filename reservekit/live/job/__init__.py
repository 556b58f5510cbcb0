"""Chooses the settings of a nightly job from a sample log, and writes the text of its files."""
