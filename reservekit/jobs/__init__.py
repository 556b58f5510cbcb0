"""The Python API, with one module for each command. A job takes options and returns a `Result`."""
