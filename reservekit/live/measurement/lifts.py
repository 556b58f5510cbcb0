"""Estimates the lift of live floors over their control, overall, by day and by segment.

If the control has the same share of traffic everywhere, the two sides are compared as wholes, which
anyone can check by hand. Otherwise the estimate is stratified: each day and segment is compared
with its own control, and a stratum that lacks either side is left out. Daily lifts and the tests
for a loss are always stratified, since that removes much of the noise.

Errors are summed by user or page, so that auctions which move together count as one observation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, round_total, sum_by
from reservekit.core.reports.shared import Lift
from reservekit.live.measurement.sums import (
    UNIT_BUCKETS,
    LiveLayout,
    LiveSums,
    Side,
    Sum,
    bucket_of,
)
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_MOST_BUCKETS_IN_ALL, _FEWEST_BUCKETS = 2**19, 32
UNITS_FOR_AN_INTERVAL, _UNITS_FOR_A_TEST = 5, 20


@dataclass(frozen=True, eq=False)
class Grouping:
    """Both are (days, segments). A `group` of -1 is none, and no `stratum` spans two groups."""

    group: Ints
    stratum: Ints


@dataclass(frozen=True, eq=False)
class Lifts:
    """`totals` is (`Sum`, 2, groups), with the control's scaled to the weight of the floors.

    The counts are not scaled. `errors` and `sizes` are (2, groups, buckets): each bucket's part in
    the error of those revenues, and its auctions.
    """

    totals: Floats
    errors: Floats
    sizes: Floats

    @property
    def baseline(self) -> Floats:
        return self.totals[Sum.REVENUE, Side.CONTROL]

    @property
    def gain(self) -> Floats:
        return self.totals[Sum.REVENUE, Side.FLOORS] - self.baseline

    @cached_property
    def lift(self) -> Floats:
        return _over(self.gain, self.baseline)

    def mean(self, what: Sum, side: Side) -> Floats:
        return _over(self.totals[what, side], self.totals[Sum.WEIGHT, side])

    @cached_property
    def units(self) -> Ints:
        """The buckets that the smaller side fills."""
        return np.count_nonzero(self.sizes, axis=2).min(axis=0)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The 95% interval, or NaN."""
        from scipy.special import stdtrit

        error, freedom = self._spread
        reach = np.where(self.units >= UNITS_FOR_AN_INTERVAL, stdtrit(freedom, 0.975), np.nan)
        return ratio_bounds(self.lift, reach * error)

    @property
    def error(self) -> Floats:
        return self._spread[0]

    @property
    def testable(self) -> Flags:
        return (self.units >= _UNITS_FOR_A_TEST) & np.isfinite(self.lift)

    @cached_property
    def chance_of_no_loss(self) -> Floats:
        """The one-sided p-value of a loss, and 1 where there is too little to test.

        A small sample of skewed prices tends to look both poor and steady. So where the floors have
        the fewer auctions, they are taken to vary at least as the control's do.
        """
        from scipy.special import stdtr

        (error, freedom), (control, floors) = self._spread, np.square(self.errors).sum(axis=2)
        more = _over(*self.sizes.sum(axis=2))
        unseen = np.where(more > 1, np.maximum(control * more - floors, 0), 0)
        error = np.sqrt(error**2 + _over(unseen, self.baseline**2))
        ratio = np.maximum(1 + self.lift, 1e-6)
        chance = stdtr(freedom, ratio * np.log(ratio) / np.maximum(error, 1e-12))
        return np.where(self.testable, chance, 1.0)

    def section(self, group: int = 0) -> Lift:
        lift, low, high = (round_total(float(each[group])) for each in (self.lift, *self.bounds))
        return {
            "lift": lift if np.isfinite(lift) else None,
            "lift_ci95": (low, high) if np.isfinite([low, high]).all() else None,
        }

    @cached_property
    def _spread(self) -> tuple[Floats, Floats]:
        """The lift's standard error, and its degrees of freedom by Satterthwaite's rule."""
        control, floors = self.errors
        errors = _over(floors - (1 + self.lift[:, None]) * control, self.baseline[:, None])
        squares, units = np.square(np.nan_to_num(errors)), np.maximum(self.units, 2)
        spread = np.nan_to_num(_over(3 * squares.sum(axis=1) ** 2, np.square(squares).sum(axis=1)))
        freedom = np.clip(np.where(spread > 0, spread, np.inf), 1, units - 1)
        return np.sqrt(squares.sum(axis=1) * units / (units - 1)), freedom


def ratio_bounds(lift: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Even on the scale of logarithms, since the error of a ratio grows with the ratio."""
    ratio = 1 + lift
    factor = np.exp(np.minimum(reach / np.maximum(ratio, 1e-12), 50))
    return ratio / factor - 1, ratio * factor - 1


def lifts_of(
    log: AuctionLog, live: LiveLayout, cells: LiveSums, ways: Sequence[Grouping]
) -> list[Lifts]:
    """One pass over the log gives the errors of every grouping."""
    plans = [_Plan.of(cells, way) for way in ways]

    def measure(batch: Auctions) -> Floats:
        cell, revenue = live.cell(batch, live.sides.arm(batch)), live.takings(batch)[0]
        bucket = bucket_of(batch.unit_or_own)
        return np.concatenate([plan.sums(cell, bucket, revenue, batch.weight) for plan in plans])

    parts = np.split(log.total(measure), np.cumsum([2 * plan.size for plan in plans])[:-1])
    return [
        Lifts(plan.totals, *part.reshape(2, 2, -1, plan.buckets))
        for plan, part in zip(plans, parts, strict=True)
    ]


def arm_lifts(cells: LiveSums) -> Lifts:
    """A group for each arm, held against the whole control."""
    both = np.stack([np.broadcast_to(cells.by_arm[:, :1], cells.by_arm.shape), cells.by_arm], 1)
    totals = both.sum(axis=3)
    scale = np.nan_to_num(_over(totals[Sum.WEIGHT, Side.FLOORS], totals[Sum.WEIGHT]))
    mean = np.nan_to_num(_over(totals[Sum.REVENUE], totals[Sum.WEIGHT]))
    errors = (both[Sum.REVENUE] - mean[..., None] * both[Sum.WEIGHT]) * scale[..., None]
    totals[Sum.WEIGHT : Sum.BIDLESS] *= scale
    return Lifts(totals, errors, both[Sum.AUCTIONS])


@dataclass(frozen=True, eq=False)
class _Plan:
    """For each cell: its stratum's `mean` revenue, the `scale` of its errors, and its `row`."""

    totals: Floats
    mean: Floats
    scale: Floats
    row: Ints
    buckets: int

    @staticmethod
    def of(cells: LiveSums, way: Grouping) -> "_Plan":
        group, groups = way.group.ravel(), int(way.group.max()) + 1
        keys, stratum = np.unique(np.where(group < 0, -1, way.stratum.ravel()), return_inverse=True)
        own = cells.sums[:, : Side.NEITHER].reshape(2 * len(Sum), -1)
        sums = np.array([sum_by(stratum, each, len(keys)) for each in own]).reshape(len(Sum), 2, -1)
        counted = (sums[Sum.WEIGHT] > 0).all(axis=0) & (keys >= 0)
        scale = np.nan_to_num(_over(sums[Sum.WEIGHT, Side.FLOORS], sums[Sum.WEIGHT])) * counted
        mean, count = np.nan_to_num(_over(sums[Sum.REVENUE], sums[Sum.WEIGHT])), sums[Sum.AUCTIONS]
        scaled = sums * counted
        scaled[Sum.WEIGHT : Sum.BIDLESS] *= scale
        group_of = np.zeros(len(keys), np.int64)
        group_of[stratum] = group.clip(0)
        totals = np.array([sum_by(group_of, each, groups) for each in scaled.reshape(len(own), -1)])
        scale *= np.sqrt(count / np.maximum(count - 1, 1))
        row = np.where(counted[stratum], group + groups * np.arange(2)[:, None], -1)
        buckets = 2 ** int(np.log2(_MOST_BUCKETS_IN_ALL / groups))

        def by_cell(values: Floats, neither: float) -> Floats:
            return np.append(values, np.full(len(group), neither))

        return _Plan(
            totals.reshape(len(Sum), 2, groups),
            by_cell(mean[:, stratum], 0),
            by_cell(scale[:, stratum], 0),
            by_cell(row, -1).astype(np.int64),
            min(max(buckets, _FEWEST_BUCKETS), UNIT_BUCKETS),
        )

    @property
    def size(self) -> int:
        return 2 * self.totals.shape[2] * self.buckets

    def sums(self, cell: Ints, bucket: Ints, revenue: Floats, weight: Floats) -> Floats:
        kept = self.row[cell] >= 0
        cell = cell[kept]
        place = self.row[cell] * self.buckets + bucket[kept] % self.buckets
        errors = self.scale[cell] * weight[kept] * (revenue[kept] - self.mean[cell])
        return np.append(sum_by(place, errors, self.size), np.bincount(place, minlength=self.size))


def _over(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


_IN_ALL, _LATELY, _IN_SEGMENTS = 0.025, 0.01, 0.015
"""The chances of a false `losing` where floors change nothing. They add up to 5%."""

_NIGHTLY = 0.2
"""With a history someone looks every night, and each chance is this share of the above."""

_AFTER_A_FALL = 0.15
"""Floors that were fitted before a steep fall lose more often than not, so one error is enough."""

_RECOVERED, _STILL_LOSING = 2.0, 1.0


@dataclass(frozen=True)
class Loss:
    """Over so many of the last `days`, or with 0 over the whole log."""

    lifts: Lifts
    days: int

    @property
    def share(self) -> float:
        return -float(self.lifts.lift[0])


@dataclass(frozen=True, eq=False)
class Earnings:
    """`lately` has the last day, the last two and all of them, as far as the log has so many."""

    cells: LiveSums
    stratified: bool
    whole: Lifts
    by_day: Lifts
    by_segment: Lifts
    last_day_by_segment: Lifts
    lately: tuple[Lifts, ...]
    nightly: bool

    @staticmethod
    def of(log: AuctionLog, live: LiveLayout, nightly: bool) -> "Earnings":
        cells = LiveSums.of(log, live)
        day, segment = np.indices((live.days, live.segments))
        uneven, thick = cells.are_uneven, cells.thick
        # Thin segments share a stratum within their day, and thin days within their segment.
        in_day = day * (live.segments + 1) + (segment + 1) * thick
        in_segment = segment * (live.days + 1) + (day + 1) * thick
        age = cells.last_day - day
        ways = [
            Grouping(day * 0, in_day * uneven),
            Grouping(day, in_day),
            Grouping(segment, in_segment if uneven else segment),
            Grouping(np.where(age == 0, segment, -1), segment),
            *(Grouping(np.where(age < n, 0, -1), in_day) for n in (1, 2, np.inf)[: live.days]),
        ]
        whole, by_day, by_segment, last, *lately = lifts_of(log, live, cells, ways)
        return Earnings(cells, uneven, whole, by_day, by_segment, last, tuple(lately), nightly)

    @cached_property
    def by_arm(self) -> Lifts:
        return arm_lifts(self.cells)

    def loss(self, prices_fell: bool) -> Loss | None:
        """After a fall in prices a loss is likely, and less evidence is asked of the last days."""
        *last, whole = self.lately
        tests = [(own, days, _LATELY / len(last)) for days, own in enumerate(last, 1)]
        for own, days, chance in [*tests, (whole, 0, _IN_ALL)]:
            chance *= _NIGHTLY if self.nightly else 1
            chance = _AFTER_A_FALL if prices_fell and (days or len(last) < 2) else chance
            if own.chance_of_no_loss[0] < chance and self._goes_on(own, self.lately[0])[0]:
                return Loss(own, days)
        return None

    @cached_property
    def losing_segments(self) -> Flags:
        """By Bonferroni's bound, so that many segments raise no more false alarms than one."""
        own, chance = self.by_segment, _IN_SEGMENTS * (_NIGHTLY if self.nightly else 1)
        loses = own.chance_of_no_loss < chance / max(int(own.testable.sum()), 1)
        return loses & self._goes_on(own, self.last_day_by_segment)

    @property
    def lost_in_segments(self) -> float:
        """What the losing segments lose, as a share of all that the control would have earned."""
        own, losing = self.by_segment, self.losing_segments
        return float(-own.gain[losing].sum() / own.baseline.sum()) if losing.any() else 0.0

    def _goes_on(self, over_days: Lifts, last_day: Lifts) -> Flags:
        """A loss under an earlier table is no news. Each night must show some of it afresh."""
        if self.nightly:
            return ~last_day.testable | (last_day.lift < -_STILL_LOSING * last_day.error)
        better = last_day.lift - over_days.lift > _RECOVERED * last_day.error
        return ~(last_day.testable & better & (last_day.lift > 0))
