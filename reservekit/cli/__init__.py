"""The command line: options in, one job called, the result shown."""
