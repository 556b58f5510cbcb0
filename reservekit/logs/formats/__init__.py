"""One module a file format, and `detect` to choose among them.
Bytes enter, and a `Source` of named columns leaves."""
