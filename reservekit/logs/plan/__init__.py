"""The plan step: every decision about how to read a log that is made before its rows are read."""
