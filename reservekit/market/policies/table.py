"""The reserve table: reserves by segment and bidder, with `*` rows to fall back on."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.errors import UsageError
from reservekit.market.auction_rule import AuctionRule, Outcome
from reservekit.market.auctions import Auctions, Names
from reservekit.market.policies.matching import NO_ROW, RowFinder, count_stars, match_rows
from reservekit.market.policies.policy import Auctioneer, Needs, Policy, RowPricer
from reservekit.market.rules.second_price import SECOND_PRICE

MECHANISMS = ("single", "lazy", "eager", "first-price")
_FINDERS: "WeakKeyDictionary[ReserveTable, tuple[Names, RowFinder]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class ReserveTable(Policy):
    """A table of reserves. In `frame`, the columns before `reserve` name a segment and bidder."""

    frame: pl.DataFrame
    mechanism: str
    currency: str | None = None

    @staticmethod
    def from_codes(
        names: Names,
        mechanism: str,
        segment: Ints,
        bidder: Ints | None,
        reserve: Floats,
        auctions: Ints,
    ) -> "ReserveTable":
        """Build a table from arrays of codes and reserves. A code of -1 becomes a `*` wildcard."""
        keys = names.keys(segment, bidder)
        frame = pl.DataFrame([*keys, pl.Series("reserve", reserve, pl.Float64)]).with_columns(
            mechanism=pl.lit(mechanism), auctions=pl.Series(auctions).cast(pl.Int64)
        )
        return ReserveTable(frame, mechanism).sorted()

    @property
    def keys(self) -> list[str]:
        return self.frame.columns[: self.frame.get_column_index("reserve")]

    @property
    def key_frame(self) -> pl.DataFrame:
        return pl.DataFrame([self.frame[key] for key in self.keys])

    @property
    def personalised(self) -> bool:
        return "bidder" in self.keys

    @property
    def needs(self) -> Needs:
        return Needs(
            by=tuple(key for key in self.keys if key != "bidder"),
            bidders=self.personalised,
            all_bids=self.personalised and self.mechanism == "eager",
        )

    @property
    def reserves(self) -> Floats:
        return self.frame["reserve"].to_numpy()

    @property
    def is_fallback(self) -> Flags:
        """Flag the rows that have the wildcard `*` in a segment or bidder column."""
        return count_stars(self.key_frame, self.frame.height) > 0

    @property
    def table(self) -> "ReserveTable":
        return self

    @property
    def arms(self) -> "list[TableArm]":
        """Split the table by experiment arm. A table without arms gives one arm with no name."""
        notes = {column.name: column for column in self.frame.get_columns()[len(self.keys) :]}
        if "arm" not in notes:
            return [TableArm(None, 1.0, self)]
        names = notes["arm"].cast(pl.String).fill_null("")
        shares = notes.get("share", pl.ones(len(names), eager=True)).cast(pl.Float64, strict=False)
        given = {
            name: max(shares.filter(names == name)[0] or 0, 0)
            for name in names.unique(maintain_order=True)
        }
        given = given if any(given.values()) else dict.fromkeys(given, 1)
        whole = sum(given.values())
        return [
            TableArm(name, share / whole, replace(self, frame=self.frame.filter(names == name)))
            for name, share in given.items()
        ]

    @property
    def has_exact_rows(self) -> bool:
        return not self.is_fallback.all()

    @property
    def row_pricer(self) -> RowPricer:
        reserve, fallback = np.append(self.reserves, 0.0), np.append(self.is_fallback, True)

        def price(keys: pl.DataFrame, place: Ints, _: pl.DataFrame) -> tuple[Floats, Flags, int]:
            row = match_rows(self.key_frame, keys, max(keys.height, 1)).take(place)
            return reserve.take(row), fallback.take(row), int(np.count_nonzero(row == NO_ROW))

        return price

    def sorted(self) -> "ReserveTable":
        if not self.keys:
            return self
        return replace(self, frame=self.frame.sort(pl.nth(range(len(self.keys)))))

    def with_evidence(self, min_auctions: int) -> "ReserveTable":
        """Drop the rows fitted on fewer than `min_auctions` auctions, except the catch-all row."""
        catch_all = count_stars(self.key_frame, self.frame.height) == len(self.keys)
        keep = catch_all | (self.frame["auctions"] >= min_auctions).to_numpy()
        return replace(self, frame=self.frame.filter(pl.Series(keep)))

    def reserves_for(self, keys: pl.DataFrame, count: int, missing: float = 0.0) -> Floats:
        """The reserve for each of the `count` rows of text keys, or `missing` if none matches."""
        return np.append(self.reserves, missing)[match_rows(self.key_frame, keys, count)]

    def finder(self, names: Names) -> RowFinder:
        """Return a cached function from a log's segment and bidder codes to this table's rows."""
        kept = _FINDERS.get(self)
        if kept is None or kept[0] is not names:
            kept = _FINDERS[self] = names, RowFinder(self.key_frame, names)
        return kept[1]

    def bind(self, names: Names, rule: AuctionRule = SECOND_PRICE) -> Auctioneer:
        if self.mechanism == "first-price":
            raise UsageError(
                "a first-price table cannot be replayed, because bids change with the floor",
                "Measure it live with tune-fpa, or pass --mechanism single to replay it under "
                "second-price rules.",
            )
        find, per_bid = self.finder(names), self.needs.all_bids
        reserve, fallback = np.append(self.reserves, 0.0), np.append(self.is_fallback, True)

        def run(auctions: Auctions) -> Outcome:
            if per_bid:
                bids = auctions.all_bids
                row = find(auctions.segment[bids.auction], bids.bidder)
                return with_fallbacks(rule.eager(auctions, reserve[row]), auctions, find, fallback)
            row = find(auctions.segment, auctions.winner)
            return replace(rule.lazy(auctions, reserve[row]), fallback=fallback[row])

        return run


def with_fallbacks(outcome: Outcome, batch: Auctions, find: RowFinder, fallback: Flags) -> Outcome:
    """Flag each auction whose winner (or top bidder, if unsold) got a wildcard row's reserve."""
    bidder = np.where(outcome.sold, outcome.winner, batch.winner)
    return replace(outcome, fallback=fallback[find(batch.segment, bidder)] & (batch.top > 0))


@dataclass(frozen=True)
class TableArm:
    """One arm of an experiment, with its share of the traffic and its own reserves."""

    name: str | None
    share: float
    table: ReserveTable


def keys_of(*tables: ReserveTable) -> list[str]:
    """The names of the segment and bidder columns in any of the tables, with `bidder` last."""
    keys = dict.fromkeys(key for table in tables for key in table.keys)
    return sorted(keys, key=lambda key: key == "bidder")
