"""The differences between two reserve tables, and how much of a log each difference affects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, run_starts, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.matching import (
    NO_ROW,
    count_stars,
    match_rows,
    numbered_keys,
    widened,
)
from reservekit.market.policies.table import ReserveTable


@dataclass(frozen=True, eq=False)
class TableChanges:
    """An old and a new reserve table, lined up with one row for each key that is in either.

    `own` (2, keys) says whether each table lists the key itself. `served` gives the row that each
    table would use for it, perhaps a `*` row. `places` maps each table's rows to these keys.
    """

    tables: tuple[ReserveTable, ReserveTable]
    keys: pl.DataFrame
    own: Flags
    served: Ints
    places: tuple[Ints, Ints]

    @staticmethod
    def of(old: ReserveTable, new: ReserveTable, names: list[str]) -> "TableChanges":
        """Line up two reserve tables by key. `names` lists every key column found in either."""
        keys, place = pl.DataFrame(), np.zeros(2, np.int64)
        if names:
            both = pl.concat([widened(table.frame, names) for table in (old, new)])
            plain = numbered_keys(both, names)
            place = plain.select(pl.struct(pl.all()).rank("dense") - 1).to_series().to_numpy()
            keys = both[np.unique(place, return_index=True)[1]]
        places, count = np.split(place.astype(np.int64), [old.frame.height]), max(keys.height, 1)
        own = np.array([np.bincount(each, minlength=count) > 0 for each in places])
        served = np.array([match_rows(table.key_frame, keys, count) for table in (old, new)])
        return TableChanges((old, new), keys, own, served, (places[0], places[1]))

    @cached_property
    def reserves(self) -> Floats:
        """The old and the new reserve of each key, as (2, rows), with 0 where no row matches."""
        pairs = zip(self.tables, self.served, strict=True)
        return np.array([np.append(table.reserves, 0.0)[row] for table, row in pairs])

    @cached_property
    def kinds(self) -> pl.Series:
        differs = ~np.isclose(self.reserves[0], self.reserves[1], rtol=1e-12, atol=0)
        kind = np.select([~self.own[0], ~self.own[1], differs], [0, 1, 2], 3)
        return pl.Series(["added", "removed", "changed", "unchanged"]).gather(kind)

    @property
    def fallback(self) -> pl.Series:
        """Label each key `from` if it leaves a wildcard row, `to` if it joins one, or null."""
        meets = ~self.own & (self.served != NO_ROW)
        return pl.Series([None, "from", "to"], dtype=pl.String).gather(meets[0] + 2 * meets[1])

    @property
    def counted_traffic(self) -> Floats | None:
        """The auctions that use each key's row, by the tables' `auctions` columns, or None."""
        traffic = None
        for table, place in zip(self.tables, self.places, strict=True):
            if "auctions" not in table.frame.columns:
                continue
            counts = np.nan_to_num(
                table.frame["auctions"].cast(pl.Float64, strict=False).to_numpy()
            )
            keys, own = table.key_frame, counts.copy()
            stars = count_stars(keys, len(counts))
            for level in np.unique(stars[stars > 0]):
                rows, leaves = np.flatnonzero(stars == level), np.flatnonzero(stars == 0)
                above = match_rows(keys[rows], keys[leaves], len(leaves))
                own[rows] -= sum_by(above + 1, counts[leaves], len(rows) + 1)[1:]
            traffic = np.zeros(self.own.shape[1]) if traffic is None else traffic
            traffic[place] = np.maximum(own, 0)
        return traffic if traffic is not None and traffic.any() else None

    def at_stake(self, log: AuctionLog, seller_value: float, replays: bool) -> Floats:
        """Return for each key its auction count, their old revenue, and the new table's gain.

        The shape is (3, keys + 1), and the last column has the auctions whose reserves do not
        change. If `replays` is false, revenue is the top bid and the gain is 0.
        """
        finders = [table.finder(log.names) for table in self.tables]
        runs = [log.replay(table) for table in self.tables] if replays else []
        reserves = [np.append(table.reserves, 0.0) for table in self.tables]
        count, own = self.own.shape[1], np.pad(self.own, ((0, 0), (0, 1)), constant_values=True)
        places = [np.append(each, count) for each in self.places]
        stars = np.append(count_stars(self.keys, count), self.keys.width + 1)
        per_bid = any(table.needs.all_bids for table in self.tables)

        def changed_row(segment: Ints, bidder: Ints) -> Ints:
            """Return the key whose edit moved each reserve, or `count` if it did not move."""
            rows = [find(segment, bidder) for find in finders]
            old, new = (place[row] for place, row in zip(places, rows, strict=True))
            by_old = ~own[1, old] & (own[0, new] | (stars[old] < stars[new]))
            moves = reserves[0][rows[0]] != reserves[1][rows[1]]
            return np.where(moves, np.where(by_old, old, new), count)

        def measure(batch: Auctions) -> Floats:
            row = changed_row(batch.segment, batch.winner)
            if per_bid:  # An auction goes to the row of its best bid whose reserve moves.
                auction = batch.all_bids.auction
                by_bid = changed_row(batch.segment[auction], batch.all_bids.bidder)
                moved = np.flatnonzero(by_bid < count)
                best = moved[run_starts(auction[moved])]
                row[auction[best]] = by_bid[best]
            before, after = [run(batch).revenue(seller_value) for run in runs] or [batch.top] * 2
            terms = (np.ones(len(batch)), batch.weight * before, batch.weight * (after - before))
            return np.array([sum_by(row, term, count + 1) for term in terms])

        return log.total(measure)
