"""What every job returns, and what a job may be given back."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from reservekit.logs.options import PathLike


@dataclass(frozen=True, eq=False)
class Result:
    """A command's table and report. It unpacks as `table, report`.

    `model` is the JSON document that `--model` saves, and `frames` holds further tables under the
    names of their options, such as `curve` and `rejects`.
    """

    table: pl.DataFrame
    report: dict[str, Any]
    model: dict[str, Any] | None = None
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.table, self.report))


@dataclass(frozen=True, eq=False)
class Stream:
    """A table too large to hold. There is at least one batch; the rest follow the last."""

    batches: Iterator[pl.DataFrame]
    report: Callable[[], dict[str, Any]]
    frames: Callable[[], Mapping[str, pl.DataFrame]] = dict

    def collect(self) -> Result:
        table = pl.concat(self.batches)
        return Result(table, self.report(), frames=self.frames())


Reserves = PathLike | pl.DataFrame | Result | Mapping[str, Any]
"""A table or model: its path, its frame, its JSON document, or the result that holds it."""

State = PathLike | Mapping[str, Any] | Result
"""A tuner's state: its path, its JSON document, or the result that holds it."""
