"""One function a command: read, solve, measure. This is the Python API."""
