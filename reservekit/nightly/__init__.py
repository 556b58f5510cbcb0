"""The nightly job, which runs the other commands in a job's folder and serves their table."""
