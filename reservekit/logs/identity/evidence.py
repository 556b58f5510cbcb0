"""Sums over some of a log's auction ids. They add up to the same however the log was divided."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from reservekit.core.errors import InputError

_PLACES = ("file", "other", "label")
_HELD_AT_ONCE = 16


@dataclass
class Evidence:
    """`tables` have sums for each file, pair of files or label, and `counts` the others.

    `error` was met in rows whose grouping is still in question, so it may yet go away.
    """

    counts: Counter[str] = field(default_factory=Counter)
    tables: dict[str, list[pl.DataFrame]] = field(default_factory=dict)
    error: InputError | None = None

    def note(self, name: str, table: pl.DataFrame) -> None:
        held = self.tables.setdefault(name, [])
        held.append(table)
        if len(held) > _HELD_AT_ONCE:
            held[:] = [self.table(name)]

    def note_sums(self, name: str, sums: Mapping[str, float]) -> None:
        self.note(name, pl.DataFrame({key: [float(value)] for key, value in sums.items()}))

    def add(self, other: "Evidence") -> None:
        self.counts += other.counts
        self.error = self.error or other.error
        for name, tables in other.tables.items():
            for table in tables:
                self.note(name, table)

    def table(self, name: str) -> pl.DataFrame:
        """It is empty if nothing was noted."""
        if name not in self.tables:
            return pl.DataFrame()
        whole = pl.concat(self.tables[name])
        places = [column for column in whole.columns if column in _PLACES]
        return whole.group_by(places).sum().sort(places) if places else whole.sum()
