"""Groups a log's auctions by round, segment and arm, and tallies the prices paid in each group."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.live.arms.assignment import (
    Arms,
    Assignment,
    LeftOut,
    are_arms,
    assign_by_floors,
    assign_by_labels,
    distinct_labels,
)
from reservekit.live.arms.prices import TOLERANCE, Sales, meets, sales_of
from reservekit.market.arm_labels import ARMS, HIGH, LOW
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log

_MOST_WRONG_FLOORS = 0.1


@dataclass(frozen=True, eq=False)
class MatchedRound:
    """The auctions of one round in a log, tallied by segment and arm."""

    number: int
    arms: Arms
    cell: Ints  # (segments, arms): the group of `paid` that holds each arm's auctions.
    sales: Sales
    paid: Tally  # Prices by cell, with 0 for unsold. `tops` has weights, `seconds` their squares.
    counts: Ints  # The number of auctions in each cell.
    wrong_floor: Flags  # The segments whose logged floors too often differ from their arms' floors.

    @property
    def sizes(self) -> Ints:
        """The number of auctions in each segment."""
        return self.counts.reshape(-1, len(ARMS)).sum(axis=1)

    @property
    def probed(self) -> Flags:
        """Flags for the segments whose low and high probes had different floors."""
        return self.arms.floors[:, LOW] < self.arms.floors[:, HIGH]

    @property
    def indistinct(self) -> Flags:
        """Flags for the segments whose two probes differed, but are logged as the same floor."""
        return self.probed & (self.cell[:, LOW] == self.cell[:, HIGH])

    def under_high(self, arm: int) -> float:
        """Return the share of an arm's auctions that fetched less than the high probe's floor."""
        segment, paid = self.paid.group // len(ARMS), self.paid
        own = paid.tops * (paid.group == self.cell[segment, arm])
        return float(own @ (paid.price < self.arms.floors[segment, HIGH]) / max(own.sum(), 1e-300))

    @property
    def usable(self) -> Flags:
        """Flags for the segments that the learner can use: two distinct probes, served as meant."""
        return self.probed & ~self.indistinct & ~self.wrong_floor


@dataclass(frozen=True, eq=False)
class MatchedLog:
    """A whole log's auctions, matched to the rounds and arms of an experiment."""

    assignment: Assignment
    left_out: LeftOut
    rounds: list[MatchedRound]
    values: Floats | None  # (2, segments): total weight, and total unsold value, if it is logged.

    @property
    def main(self) -> MatchedRound:
        """The round that has the most auctions in this log."""
        return max(self.rounds[::-1], key=lambda each: each.counts.sum())

    @cached_property
    def sizes(self) -> Ints:
        return np.sum([each.sizes for each in self.rounds], axis=0)

    @property
    def auctions(self) -> int:
        """The number of auctions in the log, including those in no arm."""
        return int(self.sizes.sum()) + self.left_out.no_floor + self.left_out.unmatched

    @property
    def has_unsold(self) -> bool:
        return bool((self.main.paid.price == 0).any()) or self.left_out.has_unsold

    @property
    def outcomes(self) -> Callable[[Auctions], tuple[Ints, Floats]]:
        """A function that returns each auction's cell, or -1, and the price that it fetched."""
        rounded_bid = np.concatenate([each.sales.rounded_bid for each in self.rounds])
        return partial(_outcomes, self.assignment, rounded_bid)


def match_log(log: AuctionLog, tables: Mapping[int, Arms], by_arm: bool = False) -> MatchedLog:
    """Match a log's auctions to an experiment's rounds and arms, and tally the prices paid.

    `tables` has the current round first, with a row of arms for each of the log's segments. Arm
    labels are used if they look like the tuner's, or if `by_arm` is set. Otherwise floors are.
    """
    labels = distinct_labels(log)
    if labels and (by_arm or are_arms(labels)):
        assignment, left_out = assign_by_labels(log, tables, labels)
    else:
        assignment, left_out = assign_by_floors(log, tables)
    bids, size = tally_log(log, partial(_bids_of, assignment)), assignment.shared[0].size
    counts, floored, wrong_floor = log.total(partial(_counts_of, assignment))
    rounds = []
    for at, (number, arms) in enumerate(assignment.tables.items()):
        own = slice(at * size, (at + 1) * size)
        open_bids, fixed_price = (bids.groups(own.start + skip, size) for skip in (0, len(counts)))
        sales = sales_of(open_bids, assignment.served[own], assignment.least_to_win[own])
        wrong, known = (
            each[own].reshape(-1, len(ARMS)).sum(axis=1) for each in (wrong_floor, floored)
        )
        rounds.append(
            MatchedRound(
                number=number,
                arms=arms,
                cell=assignment.shared[at] - own.start,
                sales=sales,
                paid=Tally.merge([sales.paid, fixed_price])
                if len(fixed_price.price)
                else sales.paid,
                counts=counts[own].astype(np.int64),
                wrong_floor=wrong > _MOST_WRONG_FLOORS * known,
            )
        )
    values = log.total(_values_of) if log.has_values else None
    return MatchedLog(assignment, left_out, rounds, values)


def _bids_of(assignment: Assignment, batch: Auctions) -> Tally:
    """Tally top bids by cell. Prices that the floor did not decide go in a second set of cells."""
    cell = assignment.cells(batch)
    paid, kept = assignment.fixed_price(batch, cell), cell >= 0
    is_open, weight = np.isnan(paid), batch.weight[kept]
    group = np.where(is_open, cell, cell + len(assignment.served))
    return Tally.of(group[kept], np.where(is_open, batch.top, paid)[kept], weight, weight**2)


def _counts_of(assignment: Assignment, batch: Auctions) -> Floats:
    cell = assignment.cells(batch)
    kinds = (cell >= 0, batch.floor > 0, assignment.wrong_floor(batch, cell))
    return np.array([sum_by(cell + 1, each, len(assignment.served) + 1)[1:] for each in kinds])


def _values_of(batch: Auctions) -> Floats:
    terms = (batch.weight, batch.weight * batch.unsold_value(0))
    return np.array([sum_by(batch.segment, term, batch.names.segment_count) for term in terms])


def _outcomes(assignment: Assignment, rounded_bid: Floats, batch: Auctions) -> tuple[Ints, Floats]:
    cell = assignment.cells(batch)
    fixed_price = assignment.fixed_price(batch, cell)
    paid = np.where(meets(batch.top, assignment.least_to_win[cell]), batch.top, 0.0)
    rounded = np.abs(batch.top - rounded_bid[cell]) <= 2 * TOLERANCE * batch.top
    paid = np.where(rounded & (paid == 0), assignment.served[cell], paid)
    return cell, np.where(np.isnan(fixed_price), paid, fixed_price)
