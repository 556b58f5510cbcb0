"""What live floors earned over a whole log, lately and in each segment, and the tests for a loss.

The whole log's lift is that of its days' records, summed. A segment compares its own two sides'
plain means, with the control scaled to the floors stratum by stratum if its share varied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sums_by_code
from reservekit.live.measurement.day.measure import MeasuredDay, odds_of
from reservekit.live.measurement.day.passes import calendar_of, split_by_day
from reservekit.live.measurement.day.strata import stand_apart
from reservekit.live.measurement.lifts import (
    UNIT_BUCKETS,
    Lifts,
    Side,
    Sum,
    bucket_of,
    side_of,
    sums_by,
)
from reservekit.live.measurement.records import DayRecord, summed
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.measure.estimate import divide

_IN_ALL, _RECENTLY, _IN_SEGMENTS = 0.025, 0.01, 0.015
"""The significance levels of the tests for an overall, recent or segment's loss: 5% in all."""

_NIGHTLY = 0.2
"""The factor by which those levels shrink when a history shows that the tests run every night."""

_AFTER_A_FALL = 0.15
"""The significance level after a steep fall in prices, when older floors most likely lose."""

_RECOVERED, _STILL_LOSING = 2.0, 1.0  # In standard errors of the last day's lift.
_MOST_BUCKETS_IN_ALL, _FEWEST_BUCKETS = 2**19, 32

_Sums = tuple[Floats, Ints, Floats]
"""Each `Sum` by cell, then the cells and buckets that have auctions, with weight and revenue."""


@dataclass(frozen=True)
class Loss:
    """A finding that the floors earned significantly less than the control."""

    lifts: Lifts
    days: int  # How many of the last days it covers, or 0 for the whole log.

    @property
    def share(self) -> float:
        return -float(self.lifts.lift[0])


@dataclass(frozen=True, eq=False)
class Earnings:
    """What live floors earned against the control: overall, by segment and lately."""

    log: AuctionLog
    days: dict[int, MeasuredDay]  # Those that have auctions, by their index in the log's calendar.
    last_day: int  # The index of the last day with real traffic.
    nightly: bool  # Whether the log is one of a series that is tested every night.

    @cached_property
    def sizes(self) -> Floats:
        """The number of auctions, as (`Side`, segments)."""
        none = np.zeros((len(Side), self.log.names.segment_count))
        return sum((day.sizes for day in self.days.values()), none)

    @property
    def has_floors(self) -> bool:
        return bool(self.sizes[Side.FLOORS].any())

    @cached_property
    def stratified(self) -> bool:
        """Whether the control's share of traffic varies in time or by segment beyond chance."""
        counts = [day.by_side[Sum.AUCTIONS] for day in self.days.values()]
        control, floors = np.hstack([np.zeros((2, 1)), *counts])
        return bool(stand_apart(control, floors, np.zeros(len(control), int)).any())

    @cached_property
    def total(self) -> DayRecord:
        return summed(day.record for day in self.days.values())

    @cached_property
    def whole(self) -> Lifts:
        return self._since(0)

    @cached_property
    def recent(self) -> list[Lifts]:
        """The last day, the last two, and all days, if there are so many."""
        return [self._since(at) for at in (self.last_day, self.last_day - 1, 0)[: len(self.days)]]

    def _scales(self, day: MeasuredDay) -> Floats:
        """Return how much the auctions of each side and stratum count in a mean over the log."""
        odds = odds_of(day.by_side)
        return odds if self.stratified else np.sign(odds)

    def _since(self, first: int) -> Lifts:
        days, totals = (
            [day for at, day in self.days.items() if at >= first],
            np.zeros((len(Sum), 2)),
        )
        for day in days:
            totals += np.sum(_scaled(day.by_side, self._scales(day)), axis=2)
        total = summed(day.record for day in days)
        errors = np.array([total.errors[1], total.errors.sum(axis=0)])[:, None]
        figures = (np.array([each]) for each in (total.gain, total.baseline, total.units))
        return Lifts(totals[..., None], errors, *figures)

    @cached_property
    def _segments(self) -> Sequence[Lifts]:
        """Each segment's lift over the whole log, and since its last day began."""
        log, count = self.log, self.log.names.segment_count
        if not log.names.by:
            return self.whole, self._since(self.last_day)
        buckets = 2 ** int(np.log2(_MOST_BUCKETS_IN_ALL / count))
        buckets = min(max(buckets, _FEWEST_BUCKETS), UNIT_BUCKETS)
        log.require_memory(8 * 32 * count * buckets, "a sum for each segment and group of users")
        calendar, last = calendar_of(log), self.last_day
        ways = {
            at: (day.rules, day.strata, np.pad(self._scales(day), ((0, 1), (0, 0))))
            for at, day in self.days.items()
        }

        def of_day(at: int, batch: Auctions) -> _Sums:
            rules, strata, scales = ways[at]
            side = side_of(rules.sides.arm(batch))
            scale = scales[side, rules.stratum(batch, strata)]
            cell = np.where(scale > 0, (2 * (at >= last) + side) * count + batch.segment, -1)
            terms = _scaled(rules.terms(batch), scale)
            place = np.maximum(cell * buckets + bucket_of(batch) % buckets + 1, 0)
            return sums_by(cell, 4 * count, terms), place, np.array(terms[Sum.WEIGHT : Sum.SOLD])

        def merged(parts: list[_Sums]) -> _Sums:
            none = np.zeros((len(Sum), 4 * count)), np.zeros(0, np.int64), np.zeros((2, 0))
            totals, places, sums = zip(none, *parts, strict=True)
            return sum(totals[1:], totals[0]), *sums_by_code(np.hstack(places), np.hstack(sums))

        def measure(batch: Auctions) -> _Sums:
            return merged([of_day(*each) for each in split_by_day(batch, calendar)])

        totals, places, sums = log.fold(measure, merged)
        by_user = sums_by(places - 1, 4 * count * buckets, sums).reshape(2, 2, 2, count, buckets)
        totals = totals.reshape(-1, 2, 2, count)
        return _compared(totals.sum(axis=1), by_user.sum(axis=1)), _compared(
            totals[:, 1], by_user[:, 1]
        )

    @property
    def by_segment(self) -> Lifts:
        return self._segments[0]

    def loss(self, prices_fell: bool) -> Loss | None:
        """Return a significant loss against the control, in the last days or overall, or None.

        If `prices_fell`, a loss is likely, so the test of the last days is less strict.
        """
        *last, _ = self.recent or [self.whole]
        tests = [(own, days, _RECENTLY / len(last)) for days, own in enumerate(last, 1)]
        for own, days, chance in [*tests, (self.whole, 0, _IN_ALL)]:
            chance *= _NIGHTLY if self.nightly else 1
            chance = _AFTER_A_FALL if prices_fell and (days or len(last) < 2) else chance
            if own.loss_p_value[0] < chance and self._persists(own, self.recent[0])[0]:
                return Loss(own, days)
        return None

    @cached_property
    def losing_segments(self) -> Flags:
        """Flags for the segments with a significant loss, after Bonferroni's correction."""
        own, chance = self.by_segment, _IN_SEGMENTS * (_NIGHTLY if self.nightly else 1)
        loses = own.loss_p_value < chance / max(int(own.testable.sum()), 1)
        return loses & self._persists(own, self._segments[1])

    @property
    def lost_in_segments(self) -> float:
        """The loss in segments that clearly lose, as a share of the total baseline revenue."""
        own, losing = self.by_segment, self.losing_segments
        return float(-own.gain[losing].sum() / own.baseline.sum()) if losing.any() else 0.0

    def _persists(self, over_days: Lifts, last_day: Lifts) -> Flags:
        """Test whether a loss still shows on the last day. If not, earlier floors caused it."""
        error = last_day.ratio.standard_error
        if self.nightly:
            return ~last_day.testable | (last_day.lift < -_STILL_LOSING * error)
        better = last_day.lift - over_days.lift > _RECOVERED * error
        return ~(last_day.testable & better & (last_day.lift > 0))


def _scaled(sums: Floats | list[Floats], scale: Floats) -> list[Floats]:
    """Multiply each weighted `Sum` by `scale`. A count is kept, unless its scale is 0."""
    is_count = (Sum.AUCTIONS, Sum.BIDLESS)
    return [sums[at] * (scale > 0 if at in is_count else scale) for at in Sum]


def _compared(totals: Floats, by_user: Floats) -> Lifts:
    """Compare each segment's two means. `by_user` has weights and revenues by bucket of users."""
    totals, (weights, revenues) = totals * totals[Sum.WEIGHT].all(axis=0), by_user
    mean, scale = np.nan_to_num(divide(totals[Sum.REVENUE], totals[Sum.WEIGHT])), odds_of(totals)
    count, baseline = totals[Sum.AUCTIONS], mean[Side.CONTROL] * totals[Sum.WEIGHT, Side.FLOORS]
    scale *= np.sqrt(count / np.maximum(count - 1, 1))
    errors = scale[..., None] * (revenues - mean[..., None] * weights)
    gain, units = totals[Sum.REVENUE, Side.FLOORS] - baseline, np.count_nonzero(weights, axis=2)
    return Lifts(totals, errors, gain, baseline, units.min(axis=0))
