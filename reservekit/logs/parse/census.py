"""What is counted while a log is read."""

from dataclasses import dataclass, field

import polars as pl

from reservekit.core.errors import InputError
from reservekit.core.reports.shared import RowCounts

MOST_REJECTS_LISTED = 1_000_000


@dataclass
class Census:
    """`rejects` has the file, line and cause of rejected rows; `currencies` a file for each."""

    rows: int = 0
    rejected_rows: int = 0
    filtered_rows: int = 0
    bids: int = 0
    rejects: list[tuple[str, int, str]] = field(default_factory=list)
    currencies: dict[str, str] = field(default_factory=dict)
    ruined_key: str | None = None
    repeated_keys: int = 0

    @property
    def reject_table(self) -> pl.DataFrame:
        schema = {"file": pl.String, "line": pl.Int64, "cause": pl.String}
        return pl.DataFrame(self.rejects, schema, orient="row")

    def section(self, files: list[str]) -> RowCounts:
        return {
            "files": files,
            "rows": self.rows,
            "rejected_rows": self.rejected_rows,
            "filtered_rows": self.filtered_rows,
        }

    def add(self, other: "Census") -> None:
        self.rows += other.rows
        self.rejected_rows += other.rejected_rows
        self.filtered_rows += other.filtered_rows
        self.bids += other.bids
        self.rejects += other.rejects[: MOST_REJECTS_LISTED - len(self.rejects)]
        self.ruined_key = self.ruined_key or other.ruined_key
        self.currencies = other.currencies | self.currencies
        if len(self.currencies) > 1:
            found = [f"{code} in {name}" for code, name in sorted(self.currencies.items())[:3]]
            raise InputError(
                f"the log has more than one currency: {' and '.join(found)}",
                "Convert the prices to one currency, or keep one with --where.",
            )
