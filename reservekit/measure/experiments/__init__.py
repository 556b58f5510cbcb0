"""Arms of a live or simulated test enter.
What each earns leaves, with what a test of it would show."""
