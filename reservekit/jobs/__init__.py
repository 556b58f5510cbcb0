"""The Python API, with one module a command. Logs and keywords enter.
A `Result` with the table and the report leaves."""
