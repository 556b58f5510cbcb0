"""Keeps text from being run as a formula when a CSV file is opened in a spreadsheet.

Text that begins with `=`, `+`, `-`, `@`, a tab or a carriage return, and is not a plain number,
gets a leading apostrophe. Text like `'=x` gets one more, so that `unescape` restores it exactly.
"""

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.warnings import Code, Notice

_FORMULA = r"^'*[=+\-@\t\r]"
_NUMBER = r"^'*[+-](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"


def needs_escape(text: pl.Series) -> pl.Series:
    text = without_name(text)
    return (text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)).fill_null(False)


def count_escapes(text: pl.Series) -> int:
    """Return how many cells a spreadsheet would run as formulas unless they were escaped."""
    text = without_name(text)
    # A quick filter before the pattern: all its first characters but = and @ sort before a dot.
    marked = (text < ".") | ((text >= "=") & (text < "A"))
    return int(needs_escape(text.filter(marked)).sum()) if marked.any() else 0


def escape(text: pl.Series) -> pl.Series:
    return text.zip_with(~needs_escape(text), "'" + without_name(text))


def unescape(text: pl.Series) -> pl.Series:
    return text.zip_with(~needs_escape(text), without_name(text).str.strip_prefix("'"))


def escape_notice(cells: int) -> Notice:
    return Notice(
        Code.ESCAPED_KEYS,
        f"{cells:,} cells that a spreadsheet would run as a formula got a leading ' in the CSV. "
        "reservekit removes it when it reads a table; for other readers, write Parquet or JSON.",
    )
