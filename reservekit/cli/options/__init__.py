"""A job's declared options and the names of its outputs enter.
A click command with its flags, variables and help leaves."""
