"""The sums from which copied rows and reused auction ids are detected."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.rows.stats import MOST_REJECTS_LISTED

_PLACES = ("file", "other", "label")
_HELD_AT_ONCE = 16


@dataclass
class Evidence:
    """Statistics for detecting copied rows and reused ids. They can be summed over batches."""

    counts: Counter[str] = field(default_factory=Counter)
    tables: dict[str, list[pl.DataFrame]] = field(default_factory=dict)  # Per file, pair or label.
    error: InputError | None = None  # It may go away once the rows are grouped differently.
    keyless: list[int] = field(default_factory=list)  # The origins of the first rows with no key.

    def note(self, name: str, table: pl.DataFrame) -> None:
        held = self.tables.setdefault(name, [])
        held.append(table)
        if len(held) > _HELD_AT_ONCE:
            held[:] = [self.table(name)]

    def add(self, other: "Evidence") -> None:
        self.counts += other.counts
        self.error = self.error or other.error
        self.keyless = sorted(self.keyless + other.keyless)[:MOST_REJECTS_LISTED]
        for name, tables in other.tables.items():
            for table in tables:
                self.note(name, table)

    def table(self, name: str) -> pl.DataFrame:
        """Return the sum of the tables of counts stored under `name`, or an empty frame."""
        if name not in self.tables:
            return pl.DataFrame()
        whole = pl.concat(self.tables[name])
        places = [column for column in whole.columns if column in _PLACES]
        return whole.group_by(places).sum().sort(places) if places else whole.sum()
