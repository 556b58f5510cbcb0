"""The tables of the HTML report, held as columns of formatted text."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import polars as pl

from reservekit.artifacts.report.charts import Tone
from reservekit.artifacts.report.formatting import amount, key_text


class Column(NamedTuple):
    """A column of a table in the HTML report. A `minor` column is hidden on narrow screens."""

    name: str
    cells: Sequence[str]
    numeric: bool = False
    minor: bool = False
    bars: Sequence[float] = ()
    tones: Sequence[Tone] = ()


class Table(NamedTuple):
    """A table in the HTML report. `marked` is the index of a row to highlight."""

    title: str
    columns: Sequence[Column]
    caption: str = ""
    marked: int | None = None
    has_total: bool = False  # Whether the last row is the sum of the others.


def key_columns(frame: pl.DataFrame, names: Sequence[str]) -> list[Column]:
    return [Column(key_text([name]), [key_text([key]) for key in frame[name]]) for name in names]


def numbers(
    name: str,
    values: Iterable[Any],
    form: Callable[[Any], str] = amount,
    *,
    minor: bool = False,
    bars: bool = False,
) -> Column:
    """Format numbers as a table column, with a dash for None. `bars` adds a bar to each number."""
    values = list(values)
    cells = ["\N{EN DASH}" if value is None else form(value) for value in values]
    return Column(name, cells, True, minor, [value or 0.0 for value in values] if bars else ())
