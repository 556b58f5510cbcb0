"""Functions that turn each command's result into the text, charts and tables of a `View`."""
