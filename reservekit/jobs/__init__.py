"""The Python API. Each command has a function, or job, that takes options and gives a `Result`."""
