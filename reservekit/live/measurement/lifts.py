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
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.measurement.sums import (
    UNIT_BUCKETS,
    LiveLayout,
    LiveSums,
    Side,
    Sum,
    bucket_of,
    sums_by,
)
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.measure.estimate import Estimate, divide, from_residuals

_MOST_BUCKETS_IN_ALL, _FEWEST_BUCKETS = 2**19, 32
_UNITS_FOR_AN_INTERVAL, _UNITS_FOR_A_TEST = 5, 20


@dataclass(frozen=True, eq=False)
class Grouping:
    """Says which days and segments to pool into each lift, and how to stratify within each pool."""

    group: Ints  # (days, segments), with -1 for none.
    stratum: Ints  # (days, segments). No stratum spans two groups.


@dataclass(frozen=True, eq=False)
class Lifts:
    """The lift of floors over the control for each of several groups, such as days or segments."""

    totals: Floats  # (`Sum`, 2, groups). The control's weighted sums are scaled to the floors'.
    errors: Floats  # (2, groups, buckets): each bucket's contribution to the error of revenue,
    sizes: Floats  # and its number of auctions.

    @property
    def baseline(self) -> Floats:
        return self.totals[Sum.REVENUE, Side.CONTROL]

    @property
    def gain(self) -> Floats:
        return self.totals[Sum.REVENUE, Side.FLOORS] - self.baseline

    @cached_property
    def lift(self) -> Floats:
        return divide(self.gain, self.baseline)

    def mean(self, what: Sum, side: Side) -> Floats:
        return divide(self.totals[what, side], self.totals[Sum.WEIGHT, side])

    @cached_property
    def units(self) -> Ints:
        """For each group, the number of buckets of users that have auctions on its smaller side."""
        return np.count_nonzero(self.sizes, axis=2).min(axis=0)

    @cached_property
    def ratio(self) -> Estimate:
        """The estimate of revenue with floors over revenue in the control, which is 1 + lift."""
        (control, floors), ratio = self.errors, 1 + self.lift
        residuals = divide(floors - ratio[:, None] * control, self.baseline[:, None])
        return from_residuals(ratio, np.nan_to_num(residuals), np.maximum(self.units, 2))

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return lift_bounds(self.ratio)

    @property
    def testable(self) -> Flags:
        return (self.units >= _UNITS_FOR_A_TEST) & np.isfinite(self.lift)

    @cached_property
    def loss_p_value(self) -> Floats:
        """The one-sided p-value of a loss in each group, or 1 if there is too little to test.

        A small sample of skewed prices tends to have both a low mean and a low variance. So where
        the floors have fewer auctions than the control, they are given at least its variance.
        """
        from scipy.special import stdtr

        control, floors = np.square(self.errors).sum(axis=2)
        more = divide(*self.sizes.sum(axis=2))
        unseen = np.where(more > 1, np.maximum(control * more - floors, 0), 0)
        error = np.sqrt(self.ratio.variance + divide(unseen, self.baseline**2))
        ratio = np.maximum(1 + self.lift, 1e-6)
        chance = stdtr(self.ratio.df, ratio * np.log(ratio) / np.maximum(error, 1e-12))
        return np.where(self.testable, chance, 1.0)


def lift_bounds(ratio: Estimate) -> tuple[Floats, Floats]:
    """Return the 95% interval of a lift from the estimate of 1 + lift, or NaN if units are few."""
    low, high = np.where(ratio.units >= _UNITS_FOR_AN_INTERVAL, ratio.log_interval(), np.nan) - 1
    return low, high


def lift_section(lift: float | Floats, low: float | Floats, high: float | Floats) -> Lift:
    """Return a lift and its interval as a report gives them: rounded, and None where unknown."""
    known = round_total(float(lift)) if np.isfinite(lift) else None
    return {"lift": known, "lift_ci95": reported_interval(low, high)}


def reported_interval(low: float | Floats, high: float | Floats) -> Interval | None:
    ends = round_total(float(low)), round_total(float(high))
    return ends if np.isfinite(ends).all() else None


def lifts_of(
    log: AuctionLog, live: LiveLayout, sums: LiveSums, groupings: Sequence[Grouping]
) -> list[Lifts]:
    """Estimate the lifts for several groupings of a live log, in one pass over its auctions."""
    strata = [_Strata.of(sums, grouping) for grouping in groupings]

    def measure(batch: Auctions) -> Floats:
        cell, revenue = live.cell(batch, live.sides.arm(batch)), live.revenue_of(batch)[0]
        bucket = bucket_of(batch)
        return np.concatenate(
            [each.residuals(cell, bucket, revenue, batch.weight) for each in strata]
        )

    parts = np.split(log.total(measure), np.cumsum([2 * each.size for each in strata])[:-1])
    return [
        Lifts(each.totals, *part.reshape(2, 2, -1, each.buckets))
        for each, part in zip(strata, parts, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Strata:
    """One grouping's totals, and what is needed to sum its auctions' residuals by bucket."""

    totals: Floats
    mean: Floats  # For each cell, the mean revenue of its side of its stratum,
    scale: Floats  # the factor by which its residuals are scaled,
    row: Ints  # and the row of the result to which they add, or -1.
    buckets: int

    @staticmethod
    def of(live: LiveSums, grouping: Grouping) -> "_Strata":
        group, groups = grouping.group.ravel(), int(grouping.group.max()) + 1
        keys, stratum = np.unique(
            np.where(group < 0, -1, grouping.stratum.ravel()), return_inverse=True
        )
        own = live.by_cell[:, : Side.NEITHER].reshape(2 * len(Sum), -1)
        sums = sums_by(stratum, len(keys), own).reshape(len(Sum), 2, -1)
        counted = (sums[Sum.WEIGHT] > 0).all(axis=0) & (keys >= 0)
        scale = np.nan_to_num(divide(sums[Sum.WEIGHT, Side.FLOORS], sums[Sum.WEIGHT])) * counted
        mean, count = np.nan_to_num(divide(sums[Sum.REVENUE], sums[Sum.WEIGHT])), sums[Sum.AUCTIONS]
        scaled = sums * counted
        scaled[Sum.WEIGHT : Sum.BIDLESS] *= scale
        group_of = np.zeros(len(keys), np.int64)
        group_of[stratum] = group.clip(0)
        totals = sums_by(group_of, groups, scaled.reshape(len(own), -1))
        scale *= np.sqrt(count / np.maximum(count - 1, 1))
        row = np.where(counted[stratum], group + groups * np.arange(2)[:, None], -1)
        buckets = 2 ** int(np.log2(_MOST_BUCKETS_IN_ALL / groups))

        def by_cell(values: Floats, neither: float) -> Floats:
            return np.append(values, np.full(len(group), neither))

        return _Strata(
            totals.reshape(len(Sum), 2, groups),
            by_cell(mean[:, stratum], 0),
            by_cell(scale[:, stratum], 0),
            by_cell(row, -1).astype(np.int64),
            min(max(buckets, _FEWEST_BUCKETS), UNIT_BUCKETS),
        )

    @property
    def size(self) -> int:
        return 2 * self.totals.shape[2] * self.buckets

    def residuals(self, cell: Ints, bucket: Ints, revenue: Floats, weight: Floats) -> Floats:
        kept = self.row[cell] >= 0
        cell = cell[kept]
        place = self.row[cell] * self.buckets + bucket[kept] % self.buckets
        errors = self.scale[cell] * weight[kept] * (revenue[kept] - self.mean[cell])
        return np.append(sum_by(place, errors, self.size), np.bincount(place, minlength=self.size))


_IN_ALL, _RECENTLY, _IN_SEGMENTS = 0.025, 0.01, 0.015
"""The significance levels of the tests for an overall, recent or segment's loss: 5% in all."""

_NIGHTLY = 0.2
"""The factor by which those levels shrink when a history shows that the tests run every night."""

_AFTER_A_FALL = 0.15
"""The significance level after a steep fall in prices, when older floors most likely lose."""

_RECOVERED, _STILL_LOSING = 2.0, 1.0


@dataclass(frozen=True)
class Loss:
    """A statistically significant loss of the floors against the control."""

    lifts: Lifts
    days: int  # How many of the last days it covers, or 0 for the whole log.

    @property
    def share(self) -> float:
        return -float(self.lifts.lift[0])


@dataclass(frozen=True, eq=False)
class Earnings:
    """What live floors earned against the control: overall, by day, by segment and lately."""

    sums: LiveSums
    stratified: bool
    whole: Lifts
    by_day: Lifts
    by_segment: Lifts
    last_day_by_segment: Lifts
    recent: tuple[Lifts, ...]  # The last day, the last two, and all days, if there are so many.
    nightly: bool  # Whether the log is one of a series that is tested every night.

    @staticmethod
    def of(log: AuctionLog, live: LiveLayout, nightly: bool) -> "Earnings":
        sums = LiveSums.of(log, live)
        day, segment = np.indices((live.days, live.segments))
        uneven, is_large = sums.are_uneven, sums.is_large
        # Thin segments share a stratum within their day, and thin days within their segment.
        in_day = day * (live.segments + 1) + (segment + 1) * is_large
        in_segment = segment * (live.days + 1) + (day + 1) * is_large
        age = sums.last_day - day
        groupings = [
            Grouping(day * 0, in_day * uneven),
            Grouping(day, in_day),
            Grouping(segment, in_segment if uneven else segment),
            Grouping(np.where(age == 0, segment, -1), segment),
            *(Grouping(np.where(age < n, 0, -1), in_day) for n in (1, 2, np.inf)[: live.days]),
        ]
        whole, by_day, by_segment, last, *recent = lifts_of(log, live, sums, groupings)
        return Earnings(sums, uneven, whole, by_day, by_segment, last, tuple(recent), nightly)

    def loss(self, prices_fell: bool) -> Loss | None:
        """Return a significant recent or overall loss, if there is one.

        After a fall in prices a loss is likely, so the last days need less evidence of one.
        """
        *last, whole = self.recent
        tests = [(own, days, _RECENTLY / len(last)) for days, own in enumerate(last, 1)]
        for own, days, chance in [*tests, (whole, 0, _IN_ALL)]:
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
        return loses & self._persists(own, self.last_day_by_segment)

    @property
    def lost_in_segments(self) -> float:
        """The losing segments' total loss, as a share of revenue at the control's rate."""
        own, losing = self.by_segment, self.losing_segments
        return float(-own.gain[losing].sum() / own.baseline.sum()) if losing.any() else 0.0

    def _persists(self, over_days: Lifts, last_day: Lifts) -> Flags:
        """Test whether a loss still shows on the last day, as an earlier table may be its cause."""
        error = last_day.ratio.standard_error
        if self.nightly:
            return ~last_day.testable | (last_day.lift < -_STILL_LOSING * error)
        better = last_day.lift - over_days.lift > _RECOVERED * error
        return ~(last_day.testable & better & (last_day.lift > 0))
