"""The command line: it turns flags into a call of one job, and writes what the job returns."""
