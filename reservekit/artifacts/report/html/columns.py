"""Columns of a page's tables, from columns of a frame."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import polars as pl

from reservekit.artifacts.report.formatting import amount
from reservekit.artifacts.report.html.blocks import Bar, Column
from reservekit.market.auctions import ANY

MOST_ROWS = 20
_LONGEST_KEY = 80


def count(value: float) -> str:
    return f"{value:,.0f}"


def share(value: float) -> str:
    return f"{value:.1%}"


def change(value: float) -> str:
    return f"{value:+.2%}"


def bounds(interval: Sequence[float]) -> str:
    return " to ".join(map(change, interval))


def price(value: float) -> str:
    """In full, since someone may copy it, and to the cent at least."""
    return f"{value:.2f}" if round(value, 2) == value else repr(value)


def key_text(parts: Iterable[object]) -> str:
    """A row's keys, short enough to show."""
    texts = ["(empty)" if part in ("", None) else str(part) for part in parts]
    return " / ".join(t if len(t) <= _LONGEST_KEY else t[: _LONGEST_KEY - 1] + "…" for t in texts)


def keys(frame: pl.DataFrame, names: Sequence[str]) -> list[Column]:
    return [
        Column(key_text([name]), [key_text([key]) for key in frame[name]], numeric=False)
        for name in names
    ]


def numbers(
    name: str,
    values: Iterable[Any],
    form: Callable[[Any], str] = amount,
    *,
    minor: bool = False,
    bars: bool = False,
) -> Column:
    """A missing value is a dash. With `bars`, each is also drawn from zero on a shared scale."""
    values = list(values)
    cells = ["\N{EN DASH}" if value is None else form(value) for value in values]
    return Column(name, cells, True, minor, _bars([v or 0.0 for v in values]) if bars else ())


def whole_log(frame: pl.DataFrame, after_keys: str) -> pl.DataFrame:
    """The rows whose keys, the columns left of the one named, are all `*`."""
    for name in frame.columns[: frame.get_column_index(after_keys)]:
        frame = frame.filter(frame[name] == ANY)
    return frame


def shown_of(total: int, which: str, things: str) -> str:
    """The sentence that owns up to rows left out, if any are."""
    return f"These are the {MOST_ROWS} {which} of {total:,} {things}." if total > MOST_ROWS else ""


def _bars(values: Sequence[float]) -> list[Bar]:
    low, high = min([0.0, *values]), max([0.0, *values])
    scale = 100 / (high - low) if high > low else 0.0
    return [Bar((min(value, 0) - low) * scale, abs(value) * scale, value < 0) for value in values]
