"""Groups a log's auctions by round, segment and arm, and tallies the prices paid in each group."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.live.arms.assignment import (
    Arms,
    LeftOut,
    Placement,
    are_arms,
    distinct_labels,
    place_by_floors,
    place_by_labels,
)
from reservekit.live.arms.prices import TOLERANCE, Sales, sales_of
from reservekit.market.arm_labels import ARMS, HIGH, LOW
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log

_MOST_ASTRAY = 0.1


@dataclass(frozen=True, eq=False)
class Matched:
    """One round's auctions by arm. `arms`, `cell` and `astray` have a row for each segment.

    `cell` is the group of `paid` that holds an arm's auctions. In `paid` an unsold auction has the
    price 0, `tops` sums the weights and `seconds` their squares. `counts` has the number of
    auctions in each cell. A segment is `astray` if its logged floors are too often not its arms'.
    """

    number: int
    arms: Arms
    cell: Ints
    sales: Sales
    paid: Tally
    counts: Ints
    astray: Flags

    @property
    def sizes(self) -> Ints:
        """The auctions of each segment."""
        return self.counts.reshape(-1, len(ARMS)).sum(axis=1)

    @property
    def probed(self) -> Flags:
        """The segments that were served two probes."""
        return self.arms.floors[:, LOW] < self.arms.floors[:, HIGH]

    @property
    def blurred(self) -> Flags:
        """The segments whose two probes are logged as one floor."""
        return self.probed & (self.cell[:, LOW] == self.cell[:, HIGH])

    def under_high(self, arm: int) -> float:
        """The share of an arm's auctions that fetched less than the high probe's floor."""
        segment, paid = self.paid.group // len(ARMS), self.paid
        own = paid.tops * (paid.group == self.cell[segment, arm])
        return float(own @ (paid.price < self.arms.floors[segment, HIGH]) / max(own.sum(), 1e-300))

    @property
    def telling(self) -> Flags:
        return self.probed & ~self.blurred & ~self.astray


@dataclass(frozen=True, eq=False)
class MatchedLog:
    """`rounds` are in the order of the placement's tables.

    `values` is (2, segments): the weight of the auctions, and its product with what they would earn
    unsold. It is None if the log does not say.
    """

    placement: Placement
    left_out: LeftOut
    rounds: list[Matched]
    values: Floats | None

    @property
    def main(self) -> Matched:
        """The round with the most auctions."""
        return max(self.rounds[::-1], key=lambda each: each.counts.sum())

    @cached_property
    def sizes(self) -> Ints:
        return np.sum([each.sizes for each in self.rounds], axis=0)

    @property
    def auctions(self) -> int:
        """All that the log has."""
        return int(self.sizes.sum()) + self.left_out.no_floor + self.left_out.unmatched

    @property
    def has_unsold(self) -> bool:
        return bool((self.main.paid.price == 0).any()) or self.left_out.has_unsold

    @property
    def outcomes(self) -> partial[tuple[Ints, Floats]]:
        """The function that gives each auction's cell, or -1, and what it fetched."""
        rescued = np.concatenate([each.sales.rescued for each in self.rounds])
        return partial(_outcomes, self.placement, rescued)


def match_log(log: AuctionLog, tables: Mapping[int, Arms], by_arm: bool = False) -> MatchedLog:
    """`tables` has the current round first, with a row of arms for each of the log's segments.

    Labels are used if they are the tuner's, or with `by_arm`.
    """
    labels = distinct_labels(log)
    if labels and (by_arm or are_arms(labels)):
        placement, left_out = place_by_labels(log, tables, labels)
    else:
        placement, left_out = place_by_floors(log, tables)
    bids, size = tally_log(log, partial(_bids_of, placement)), placement.shared[0].size
    counts, floored, astray = log.total(partial(_counts_of, placement))
    rounds = []
    for at, (number, arms) in enumerate(placement.tables.items()):
        own = slice(at * size, (at + 1) * size)
        open_bids, settled = (bids.groups(own.start + skip, size) for skip in (0, len(counts)))
        sales = sales_of(open_bids, placement.served[own], placement.hurdles[own])
        wrong, known = (each[own].reshape(-1, len(ARMS)).sum(axis=1) for each in (astray, floored))
        rounds.append(
            Matched(
                number=number,
                arms=arms,
                cell=placement.shared[at] - own.start,
                sales=sales,
                paid=Tally.merge([sales.paid, settled]) if len(settled.price) else sales.paid,
                counts=counts[own].astype(np.int64),
                astray=wrong > _MOST_ASTRAY * known,
            )
        )
    values = log.total(_values_of) if log.has_values else None
    return MatchedLog(placement, left_out, rounds, values)


def _bids_of(placement: Placement, batch: Auctions) -> Tally:
    """Top bids by cell. After those cells come the same again, with the prices that are settled."""
    cell = placement.cells(batch)
    paid, kept = placement.settled(batch, cell), cell >= 0
    is_open, weight = np.isnan(paid), batch.weight[kept]
    group = np.where(is_open, cell, cell + len(placement.served))
    return Tally.of(group[kept], np.where(is_open, batch.top, paid)[kept], weight, weight**2)


def _counts_of(placement: Placement, batch: Auctions) -> Floats:
    cell = placement.cells(batch)
    kinds = (cell >= 0, batch.floor > 0, placement.astray(batch, cell))
    return np.array([sum_by(cell + 1, each, len(placement.served) + 1)[1:] for each in kinds])


def _values_of(batch: Auctions) -> Floats:
    terms = (batch.weight, batch.weight * batch.unsold_value(0))
    return np.array([sum_by(batch.segment, term, batch.names.segment_count) for term in terms])


def _outcomes(placement: Placement, rescued: Floats, batch: Auctions) -> tuple[Ints, Floats]:
    cell = placement.cells(batch)
    settled = placement.settled(batch, cell)
    paid = np.where(batch.top >= placement.hurdles[cell] * (1 - TOLERANCE), batch.top, 0.0)
    rounded = np.abs(batch.top - rescued[cell]) <= 2 * TOLERANCE * batch.top
    paid = np.where(rounded & (paid == 0), placement.served[cell], paid)
    return cell, np.where(np.isnan(settled), paid, settled)
