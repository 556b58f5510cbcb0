"""Groups a log's auctions by round, segment and arm, and totals what each group earned."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.core.errors import InputError
from reservekit.core.progress import announce
from reservekit.live.arms.assignment import Arms, Assignment, LeftOut, assign_arms
from reservekit.live.arms.prices import Sales, sales_of
from reservekit.live.measurement.days import LiveSettings, measure_log
from reservekit.live.measurement.lifts import UNIT_BUCKETS, sums_by, sums_by_bucket
from reservekit.live.measurement.records import DayRecord
from reservekit.live.tuning.state import ArmTable, Experiment
from reservekit.live.tuning.totals import RoundTotals
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally, tally_log

_SETS = (np.arange(2 ** len(ARMS))[:, None] >> np.arange(len(ARMS))) & 1
"""Every subset of the arms, as a row of 0s and 1s. Arms that are logged alike share one cell."""

MOST_WRONG_FLOORS = 0.1
_ERRORS_TO_REFUSE = 4


@dataclass(frozen=True, eq=False)
class MatchedRound:
    """The auctions of one round in a log, tallied by segment and arm."""

    number: int
    table: ArmTable  # The round's floor table,
    arms: Arms  # and the arms that it gave each of the log's segments.
    cell: Ints  # (segments, arms): the group of `sales.paid` that holds each arm's auctions.
    sales: Sales
    totals: RoundTotals
    counts: Ints  # The number of auctions in each cell.
    wrong_floor: Flags  # The segments whose logged floors too often differ from their arms' floors.

    def arms_of(self, experiment: Experiment) -> Arms:
        """Return the arms that this round served to each row of the experiment's table."""
        return self.table.arms_for(experiment.keys, len(experiment))

    @property
    def sizes(self) -> Ints:
        """The number of auctions in each segment."""
        return self.counts.reshape(-1, len(ARMS)).sum(axis=1)

    @property
    def probed(self) -> Flags:
        """Flags for the segments whose low and high arms had different floors."""
        return self.arms.floors[:, LOW] < self.arms.floors[:, HIGH]

    @property
    def indistinct(self) -> Flags:
        """Flags for the segments whose low and high floors differed, but are logged as equal."""
        return self.probed & (self.cell[:, LOW] == self.cell[:, HIGH])

    def under_high(self, arm: int) -> float:
        """Return the share of an arm's auctions that fetched less than the high arm's floor."""
        segment, paid = self.sales.paid.group // len(ARMS), self.sales.paid
        own = paid.tops * (paid.group == self.cell[segment, arm])
        return float(own @ (paid.price < self.arms.floors[segment, HIGH]) / max(own.sum(), 1e-300))

    @property
    def usable(self) -> Flags:
        """Flags for the segments whose logs show two distinct test floors, as they were set."""
        return self.probed & ~self.indistinct & ~self.wrong_floor


@dataclass(frozen=True, eq=False)
class MatchedLog:
    """A whole log's auctions, matched to the rounds and arms of an experiment."""

    log: AuctionLog
    assignment: Assignment
    left_out: LeftOut
    rounds: list[MatchedRound]
    is_exempt: Flags  # The segments whose floors the brake cannot move, because of an override.
    seller_value: float

    @property
    def main(self) -> MatchedRound:
        """The round that has the most auctions in this log."""
        return max(self.rounds[::-1], key=lambda each: each.counts.sum())

    @cached_property
    def judged_record(self) -> DayRecord:
        """What the probes earned against the control in the main round, as the brake judges it."""
        log, is_exempt = self.of_round(self.main.number), self.is_exempt
        log = (
            log.where_between(self.assignment.cells, 0, np.inf) if self.left_out.unmatched else log
        )
        served = ReserveTable(self.main.table.frame(), "first-price")
        settings = LiveSettings(seller_value=self.seller_value, table=served)
        return measure_log(log.where(lambda batch: ~is_exempt[batch.segment]), settings)

    @cached_property
    def sizes(self) -> Ints:
        return np.sum([each.sizes for each in self.rounds], axis=0)

    @property
    def auctions(self) -> int:
        """The number of auctions in the log, including those in no arm."""
        return int(self.sizes.sum()) + self.left_out.no_floor + self.left_out.unmatched

    def of_round(self, number: int) -> AuctionLog:
        """Return the auctions of one round. If the log has no other round, that is all of it."""
        assignment, at = self.assignment, list(self.assignment.tables).index(number)
        if len(self.rounds) == 1:
            return self.log
        size = assignment.shared[0].size
        return self.log.where_between(assignment.cells, at * size, (at + 1) * size)

    @property
    def has_unsold(self) -> bool:
        prices = self.main.sales.paid.price
        return bool((prices == 0).any()) or not len(prices) or self.left_out.has_unsold

    def without_unsold(self) -> InputError | None:
        """Return a refusal if the log seems to omit unsold auctions, as higher floors then win."""
        if self.has_unsold:
            return None
        shares = self.main.arms.shares
        has_control = shares[CONTROL] > 0 and not self.left_out.mixes_rounds
        for other in (LOW, CONTROL) if has_control else (LOW,):
            missing, error = self.main.totals.shortfall(HIGH, other, shares)
            # A floor can remove only the bids under it. A wider gap means uneven traffic instead.
            if _ERRORS_TO_REFUSE * error < missing < 2 * self.main.under_high(other):
                return InputError(
                    "the log seems to hold only sales: no auction in it went unsold, and the arm "
                    f"high has {missing:.0%} fewer auctions than the arm {ARMS[other]} implies. "
                    "Without the unsold ones, the higher floor would always look better",
                    "No step was taken. Log every unsold auction, with an empty bid, and serve "
                    "each arm to its share of the traffic.",
                )
        return None


def match_log(
    log: AuctionLog,
    experiment: Experiment,
    tables: Mapping[int, ArmTable],
    seller_value: float,
    by_arm: bool,
) -> MatchedLog:
    """Match a log's auctions to the arms of some rounds of an experiment, the current one first.

    Pinned segments are left out. They teach nothing, and no brake could undo what they lose.
    """
    announce("Matching auctions to arms")
    names, rows = log.names, experiment.rows_for(log.names)
    arms = {
        number: each.arms.take(rows)
        if each.keys is experiment.keys
        else each.arms_for(names.segments, names.segment_count)
        for number, each in tables.items()
    }
    assignment, left_out = assign_arms(log, arms, by_arm)
    exempt = [(each.floors == 0).any(axis=1) for each in assignment.tables.values()]
    is_pinned = np.any([experiment.is_pinned[rows], *exempt], axis=0)
    free = log.where(lambda batch: ~is_pinned[batch.segment]) if is_pinned.any() else log
    rounds = list(_rounds(free, assignment, tables, seller_value))
    is_exempt = is_pinned | experiment.is_held[rows]
    return MatchedLog(log, assignment, left_out, rounds, is_exempt, seller_value)


def _sales_by_round(log: AuctionLog, assignment: Assignment) -> Iterator[Sales]:
    cells, size = len(assignment.served), assignment.shared[0].size

    def top_bids(batch: Auctions) -> Tally:
        """Tally top bids by round, segment and arm. Sales exempt from floors are separate."""
        cell = assignment.cells(batch)
        paid, kept = assignment.fixed_price(batch, cell), cell >= 0
        is_open, weight = np.isnan(paid), batch.weight[kept]
        group = np.where(is_open, cell, cell + cells)
        return Tally.of(group[kept], np.where(is_open, batch.top, paid)[kept], weight, weight**2)

    bids = tally_log(log, top_bids)
    for first in range(0, cells, size):
        own, fixed = slice(first, first + size), bids.groups(cells + first, size)
        floors = assignment.served[own], assignment.least_to_win[own]
        sales = sales_of(bids.groups(first, size), *floors)
        yield replace(sales, paid=Tally.merge([sales.paid, fixed])) if len(fixed.price) else sales


def _rounds(
    log: AuctionLog, assignment: Assignment, tables: Mapping[int, ArmTable], seller_value: float
) -> Iterator[MatchedRound]:
    """Total revenue by round. Arms that the log can't tell apart are split by traffic share."""
    sales = list(_sales_by_round(log, assignment))
    cell, rounded_bid = assignment.shared, np.concatenate([each.rounded_bid for each in sales])
    sets = sum_by(cell.ravel(), np.tile(2 ** np.arange(len(ARMS)), cell.size // 3), cell.size)
    sets = sets.astype(np.int64)
    group = np.append(np.arange(cell.size) // cell[0].size * len(_SETS) + sets, -1)

    def measure(batch: Auctions) -> Floats:
        own, weight = assignment.cells(batch), batch.weight
        paid = assignment.price(batch, own, rounded_bid)
        revenue = weight * np.where(paid > 0, paid, batch.unsold_value(seller_value))
        terms = [np.ones(len(batch)), weight, weight * (paid > 0), revenue]
        terms += [weight**2, weight * revenue, revenue**2]
        floors = batch.floor > 0, assignment.wrong_floor(batch, own)
        by_cell = sums_by(own, cell.size, [*terms, *floors])
        by_set = sums_by_bucket(batch, group[own], len(cell) * len(_SETS), [*terms[:2], revenue])
        return np.concatenate([[batch.unit is not None], by_cell.ravel(), by_set.ravel()])

    has_units, by_cell, by_set = np.split(log.total(measure), [1, 1 + 9 * cell.size])
    by_cell, by_set = by_cell.reshape(9, -1), by_set.reshape(3, len(cell), len(_SETS), UNIT_BUCKETS)
    counts = by_cell[0].astype(np.int64).reshape(len(cell), -1)
    floored, wrong = by_cell[7:].reshape(2, *cell.shape).sum(axis=-1)
    for at, (number, arms) in enumerate(assignment.tables.items()):
        parts = _SETS * arms.shares / np.maximum(_SETS @ arms.shares, 1e-300)[:, None]
        by_segment = by_cell[:7, cell[at]] * parts[sets[cell[at]], range(len(ARMS))]
        yield MatchedRound(
            number=number,
            table=tables[number],
            arms=arms,
            cell=cell[at] - at * cell[0].size,
            sales=sales[at],
            totals=RoundTotals(by_segment, parts.T @ by_set[:, at], has_units[0] > 0),
            counts=counts[at],
            wrong_floor=wrong[at] > MOST_WRONG_FLOORS * floored[at],
        )
