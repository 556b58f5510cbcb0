"""Fitting a table to the width of a terminal. Long text may fold, and a number never does."""

import re
from dataclasses import dataclass, replace

import polars as pl
from rich.cells import cell_len

from reservekit.artifacts.report.formatting import cell_text, is_long, printable

GAP = 2
_FOLD_AT = 24
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class ShownColumn:
    name: str
    cells: list[str]
    numeric: bool
    width: int


@dataclass(frozen=True)
class TableLayout:
    columns: list[ShownColumn]
    left_out: list[str]
    rounds_reserves: bool


def lay_out(frame: pl.DataFrame, width: int) -> TableLayout:
    """Columns that do not fit are left out from the right, except the reserve."""
    shown = [_narrowest(each) for each in frame]
    left_out: list[str] = []
    spare = width + GAP - sum(each.width + GAP for each in shown)
    while spare < 0 and len(shown) > 1:
        dropped = shown.pop(-2 if shown[-1].name == "reserve" else -1)
        left_out.insert(0, dropped.name)
        spare += dropped.width + GAP
    for at, column in enumerate(shown):
        extra = min(max(map(cell_len, [column.name, *column.cells])) - column.width, spare)
        shown[at], spare = replace(column, width=column.width + extra), spare - extra
    reserves = frame.get_column("reserve", default=pl.Series([]))
    return TableLayout(shown, left_out, any(map(is_long, reserves)))


def _narrowest(values: pl.Series) -> ShownColumn:
    name, cells = printable(values.name), [cell_text(values.name, value) for value in values]
    numeric = values.dtype.is_numeric()
    whole = [cell_len(cell) for cell in cells if numeric or _NUMBER.fullmatch(cell)]
    folded = min(max(map(cell_len, [name, *cells])), _FOLD_AT)
    return ShownColumn(name, cells, numeric, max(1, folded, *whole))
