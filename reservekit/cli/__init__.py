"""The command line. Flags, variables and a config file enter, and one job is called.
Files, a summary and an exit code leave."""
