"""A log as it was read enters.
The texts of a nightly job for its kind leave: a commented config, a Makefile and a cron line."""
