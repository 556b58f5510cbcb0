"""What every job returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from reservekit.artifacts.report.document import Report


@dataclass(frozen=True, eq=False)
class Result:
    """A command's table and report. It unpacks as `table, report`.

    `model` is the JSON document that `--model` saves, and `frames` holds further tables under the
    names of their options, such as `curve` and `rejects`.
    """

    table: pl.DataFrame
    report: Report
    model: dict[str, Any] | None = None
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.table, self.report))


@dataclass(frozen=True, eq=False)
class Stream:
    """A table too large to hold. There is at least one batch; the rest follow the last."""

    batches: Iterator[pl.DataFrame]
    report: Callable[[], Report]
    frames: Callable[[], Mapping[str, pl.DataFrame]] = dict

    def collect(self) -> Result:
        table = pl.concat(self.batches)
        return Result(table, self.report(), frames=self.frames())
