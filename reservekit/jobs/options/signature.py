"""The keyword arguments that the jobs share, and the options that they become.

Each keyword is its command-line option with underscores, and `None` means the default.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, TypedDict, TypeVar

from reservekit.core.errors import UsageError, quoted, suggestion
from reservekit.jobs.steps.load_reserves import Reserves
from reservekit.logs.formats.detect import PathLike

Columns = str | Sequence[str]
T = TypeVar("T")

_NUMBERS = (int, float, int | None, float | None)


class RowKeywords(TypedDict, total=False):
    """How to read the rows of a file, with or without bids."""

    bidder_col: str | None
    where: str | None
    price_scale: float
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    skip_rows: int | None
    time_format: str | None
    on_bad_rows: Literal["error", "skip"]
    temp_dir: PathLike | None


class ReadKeywords(RowKeywords, total=False):
    """How to read the log."""

    auction_col: Columns
    bid_col: Columns
    top_col: str | None
    second_col: str | None
    by: Columns
    weight_col: str | None
    floor_col: str | None
    time_col: str | None
    trim: float
    sample: float
    seed: int
    memory_limit: str | int | None
    engine: Literal["local", "spark"]
    spark_master: str | None
    spark_conf: Columns


class FitKeywords(ReadKeywords, total=False):
    """How to read the log, fit on it and guard the result."""

    seller_value: float
    holdout: float
    min_auctions: int | Literal["auto"]
    min_reserve: float
    max_reserve: float
    tick: float | None
    ladder: Sequence[float]
    min_sell_through: float
    max_change: float | None
    previous: Reserves | None
    shrink: float
    require_lift: float | None
    charts: bool


def listed(value: Any) -> tuple[Any, ...]:
    """A repeatable option, which may be given as one value."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return () if value is None else (value,)
    return tuple(value)


def options_from(kind: type[T], keywords: Mapping[str, Any], *others: type) -> T:
    """The dataclass `kind` from its keywords. A keyword of none of the classes is an error."""
    own = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    known = [*own, *(field.name for other in others for field in fields(other))]
    values = {}
    for name, value in keywords.items():
        if name not in known:
            raise UsageError(f"unknown option {name!r}", suggestion(name, known).strip())
        if name in own and value is not None:
            if isinstance(value, str) and own[name].type in _NUMBERS:
                raise UsageError(f"{name} must be a number, and is the text {quoted(value)}")
            if isinstance(own[name].default, tuple):
                value = listed(value)
            values[name] = os.fspath(value) if isinstance(value, os.PathLike) else value
    return kind(**values)


def settings_of(*options: Any) -> dict[str, Any]:
    """The fields of some dataclasses, for the report. Spark's settings may hold secrets."""
    settings = {field.name: getattr(each, field.name) for each in options for field in fields(each)}
    if "spark_conf" in settings:
        settings["spark_conf"] = [entry.split("=")[0] for entry in settings["spark_conf"]]
    return settings
