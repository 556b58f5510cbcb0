"""The counts that are collected while a log is read."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from reservekit.core.errors import InputError, quoted
from reservekit.core.reports.shared import RowCounts

MOST_REJECTS_LISTED = 1_000_000
_MOST_VALUES = 200


@dataclass
class ReadStats:
    """Counts of the rows and bids in a block or a whole log, and of what was left out."""

    rows: int = 0
    rejected_rows: int = 0
    filtered_rows: int = 0
    bids: int = 0
    ineligible_bids: int = 0
    rejects: list[tuple[str, int, str]] = field(default_factory=list)  # File, line and cause.
    total_rows: list[str] = field(default_factory=list)  # The place of each spreadsheet total.
    currencies: dict[str, str] = field(default_factory=dict)  # Where each was first seen.
    values: dict[str, Counter[str]] = field(default_factory=dict)  # Of statuses and auction types.
    rounded_id: str | None = None  # An auction id that a spreadsheet has rounded.
    repeated_keys: int = 0  # One-row auctions with the key of another in the same file.
    repeated_files: tuple[str, ...] = ()  # Whole copies of other files.
    repeated_auctions: int = 0  # Auctions that were in two files, and were counted once.
    reused_ids: int = 0  # Ids that stood for several auctions.
    id_scopes: tuple[str, ...] = ()  # What told those auctions apart.

    @property
    def kept_rows(self) -> int:
        return self.rows - self.rejected_rows - self.filtered_rows

    @property
    def reject_table(self) -> pl.DataFrame:
        schema = {"file": pl.String, "line": pl.Int64, "cause": pl.String}
        return pl.DataFrame(self.rejects, schema, orient="row")

    def section(self, files: list[str]) -> RowCounts:
        """Return the row counts for the `input` section of a report."""
        return {
            "files": files,
            "rows": self.rows,
            "rejected_rows": self.rejected_rows,
            "filtered_rows": self.filtered_rows,
        }

    def add(self, other: "ReadStats") -> None:
        """Add the counts from more rows of the log. Mixed currencies are an error."""
        self._add_counts(other, 1)
        for column, counts in other.values.items():
            self.values[column] = most_common(self.values.get(column, Counter()) + counts)
        self.rejects += other.rejects[: MOST_REJECTS_LISTED - len(self.rejects)]
        self.total_rows += other.total_rows
        self.rounded_id = self.rounded_id or other.rounded_id
        self.currencies = other.currencies | self.currencies
        if len(self.currencies) > 1:
            codes = sorted(self.currencies)[:3]
            found = [f"{code[:20]} in {self.currencies[code]}" for code in codes]
            codes = [code if code.isalnum() and len(code) < 9 else "CODE" for code in codes]
            target = "USD" if "USD" in codes else codes[0]
            rates = " ".join(f"--rate {code}=X" for code in codes if code != target)
            raise InputError(
                f"the log has more than one currency: {' and '.join(found)}",
                f"Convert them with --to-currency {target} {rates}, where X is what one unit is "
                f"worth in {target}. Or keep one currency with --where.",
            )

    def subtract(self, other: "ReadStats") -> None:
        """Take out the counts of some files that were added and then proved to be copies."""
        self._add_counts(other, -1)
        for column, counts in other.values.items():
            self.values[column] -= counts
        gone = {*other.rejects, *other.total_rows}
        self.total_rows = [place for place in self.total_rows if place not in gone]
        kept = [reject for reject in self.rejects if reject not in gone]
        self.rejects = kept or self.rejects[: self.rejected_rows]

    def _add_counts(self, other: "ReadStats", sign: int) -> None:
        self.rows += sign * other.rows
        self.rejected_rows += sign * other.rejected_rows
        self.filtered_rows += sign * other.filtered_rows
        self.bids += sign * other.bids
        self.ineligible_bids += sign * other.ineligible_bids


def describe_counts(counts: Counter[str]) -> str:
    """List the commonest values of a column with their counts, for a message."""
    values = sorted(counts, key=lambda value: (-counts[value], value))
    shown = ", ".join(f"{counts[value]:,} with {quoted(value, 30)}" for value in values[:4])
    return shown + ", and others" * (len(values) > 4)


def most_common(counts: Counter[str]) -> Counter[str]:
    """Keep only the 200 commonest values, so that a column of free text takes little memory."""
    return Counter(dict(counts.most_common(_MOST_VALUES))) if len(counts) > _MOST_VALUES else counts
