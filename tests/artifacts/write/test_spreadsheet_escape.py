import polars as pl

from reservekit.artifacts.write.spreadsheet_escape import count_escapes, needs_escape


def test_the_quick_count_misses_no_first_character():
    cells = [start + chr(code) + "x" for code in range(300) for start in ("", "'")]
    text = pl.Series([*cells, "", None, "-1.5"])
    assert count_escapes(text) == needs_escape(text).sum() == 12
