"""One function for each command, which describes the command's result as a `View`."""
