"""The counts that are collected while a log is read."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from reservekit.core.errors import InputError, quoted
from reservekit.core.reports.shared import RowCounts


@dataclass(frozen=True)
class Duplicates:
    """`repeated_files` are whole copies of others, and their auctions are among the repeated ones.

    `reused_ids` ids each stood for several auctions, which were told apart by the `dividers`.
    """

    repeated_files: tuple[str, ...] = ()
    repeated_auctions: int = 0
    reused_ids: int = 0
    dividers: tuple[str, ...] = ()

    @property
    def findings(self) -> tuple[str, ...]:
        said = []
        if count := self.repeated_auctions:
            are = "1 auction is" if count == 1 else f"{count:,} auctions are"
            said.append(f"{are} repeated in another file, and counted once{self._copies}.")
        if self.dividers:
            said.append(
                f"Auction ids start afresh, so the auctions that share one ({self.reused_ids:,} "
                f"ids) were told apart by {' and by '.join(self.dividers)}."
            )
        return tuple(said)

    @property
    def _copies(self) -> str:
        if not (names := self.repeated_files):
            return ""
        if len(names) == 1:
            return f": {names[0]} is a copy"
        return f": {len(names):,} files are copies, such as {names[0]}"


MOST_REJECTS_LISTED = 1_000_000
_MOST_VALUES = 200


@dataclass
class ReadStats:
    """`rejects` has the file, line and cause of rejected rows, and `currencies` a place for each.

    `values` counts the commonest cells of the columns that say what the log means.
    """

    rows: int = 0
    rejected_rows: int = 0
    filtered_rows: int = 0
    bids: int = 0
    ineligible_bids: int = 0
    rejects: list[tuple[str, int, str]] = field(default_factory=list)
    currencies: dict[str, str] = field(default_factory=dict)
    values: dict[str, Counter[str]] = field(default_factory=dict)
    ruined_key: str | None = None
    repeated_keys: int = 0
    identity: Duplicates = field(default_factory=Duplicates)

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

    def add(self, other: "ReadStats") -> None:
        self.rows += other.rows
        self.rejected_rows += other.rejected_rows
        self.filtered_rows += other.filtered_rows
        self.bids += other.bids
        self.ineligible_bids += other.ineligible_bids
        for column, counts in other.values.items():
            self.values[column] = most_common(self.values.get(column, Counter()) + counts)
        self.rejects += other.rejects[: MOST_REJECTS_LISTED - len(self.rejects)]
        self.ruined_key = self.ruined_key or other.ruined_key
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


def describe_counts(counts: Counter[str]) -> str:
    """The commonest values of a column and their counts, for a message."""
    values = sorted(counts, key=lambda value: (-counts[value], value))
    shown = ", ".join(f"{counts[value]:,} with {quoted(value, 30)}" for value in values[:4])
    return shown + ", and others" * (len(values) > 4)


def most_common(counts: Counter[str]) -> Counter[str]:
    return (
        counts if len(counts) <= _MOST_VALUES else Counter(dict(counts.most_common(_MOST_VALUES)))
    )
