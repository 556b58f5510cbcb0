"""All of an auction's bids in one cell: `[3.1, 2.5]`, `{3.1,2.5}`, `3.1;2.5` or a typed list."""

import polars as pl

from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle

_BRACKETED = r"^(?:\[.*\]|\{.*\}|c\(.*\)|\(.*,.*\))$"
_SEVERAL = r"[0-9][^;|,\s]*\s*[;|,\s]\s*[^;|,\s]*[0-9]"


def list_separator(head: pl.Series) -> str | None:
    """What stands between the items if the column holds lists, and otherwise None."""
    if isinstance(head.dtype, pl.List | pl.Array):
        return ","
    if head.dtype != pl.String or not head.cast(pl.Float64, strict=False).has_nulls():
        return None
    cells = as_text(head)
    cells = cells.filter(cells != "").head(2000)
    several = cells.filter(cells.str.contains(_SEVERAL))
    for mark in ".,":
        if (unreadable := NumberStyle(mark, grouped=True).read(several).unreadable) is None:
            several = several.clear()
        else:
            several = several.filter(unreadable)
    # A few odd cells are dirt in a column of single bids, and are refused as that.
    if 5 * max(len(several), int(cells.str.contains(_BRACKETED).sum())) <= len(cells):
        return None
    return next((mark for mark in ";|," if cells.str.contains(mark, literal=True).any()), " ")


def split_lists(column: pl.Series, separator: str) -> tuple[pl.Series, pl.Series]:
    """All the items, and how many each cell has. An empty cell has one, which is missing."""
    if isinstance(column.dtype, pl.List | pl.Array):
        lists = column.cast(pl.List(column.dtype.inner))
        items = lists.explode(empty_as_null=True, keep_nulls=True)
        return items, lists.list.len().fill_null(1).clip(1)
    inner = as_text(column).str.replace(r"(?s)^(?:c?\(|[\[{])(.*)[\]})]$", "$1").str.strip_chars()
    if separator == " ":
        inner = inner.str.replace_all(r"[\s,]+", " ")
    lists = inner.str.split(separator)
    items = lists.explode(empty_as_null=True, keep_nulls=True).str.strip_chars(" \"'")
    return items, lists.list.len().clip(1)
