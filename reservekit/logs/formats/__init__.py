"""Turns a file or a data frame into a `Source`, which has named columns and yields blocks of rows.
There is one module per format, and `detect` chooses among them."""
