"""Decides what each column of a file means, from the options, the column names and the first rows.
`layout.py` gives the answer, and `presets/` knows the logs of particular ad servers."""
