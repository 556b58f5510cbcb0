"""Estimates the lift of live floors over their control, overall, by day and by segment.

If the control has the same share of traffic everywhere, its overall mean is compared with that of
the floors, which anyone can check by hand. Otherwise the estimate is stratified by day and segment,
and a stratum that lacks either floors or a control is left out. Daily lifts and the tests for a
loss are always stratified, since that removes much of the noise.

Users or pages are hashed into *buckets*, and each is one observation, as its auctions correlate.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, mix_bits, round_total, sum_by
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.arms.prices import LoggedRevenue
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT, Sides
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar
from reservekit.market.log import AuctionLog
from reservekit.measure.estimate import Estimate, divide, from_residuals

UNIT_BUCKETS = 512
"""The number of buckets into which users or pages are hashed. Buckets are independent samples."""

_IN_ALL, _RECENTLY, _IN_SEGMENTS = 0.025, 0.01, 0.015
"""The significance levels of the tests for an overall, recent or segment's loss: 5% in all."""

_NIGHTLY = 0.2
"""The factor by which those levels shrink when a history shows that the tests run every night."""

_AFTER_A_FALL = 0.15
"""The significance level after a steep fall in prices, when older floors most likely lose."""

_RECOVERED, _STILL_LOSING = 2.0, 1.0  # In standard errors of the last day's lift.
_MOST_BUCKETS_IN_ALL, _FEWEST_BUCKETS = 2**19, 32
_UNITS_FOR_AN_INTERVAL, _UNITS_FOR_A_TEST = 5, 20
_UNEVEN = 4.0  # The standard deviations beyond which the control's share counts as varying.
_LEAST_EXPECTED = 10  # The auctions that a stratum should expect on its smaller side.
_LEAST_OF_A_DAY = 0.01  # A day with less than this share of the busiest one is not a real day.


def bucket_of(batch: Auctions) -> Ints:
    return (mix_bits(batch.unit_or_own) % np.uint64(UNIT_BUCKETS)).astype(np.int64)


def sums_by(group: Ints, groups: int, terms: Iterable[Floats | Flags]) -> Floats:
    """Sum each array in `terms` by group, as (terms, groups). Group -1 is left out."""
    shifted = group + 1
    return np.array([sum_by(shifted, term, groups + 1)[1:] for term in terms])


def sums_by_bucket(batch: Auctions, group: Ints, groups: int, terms: Iterable[Floats]) -> Floats:
    """Sum each array in `terms` by group and by hash bucket of users: (terms, groups, buckets)."""
    place = np.where(group < 0, -1, group * UNIT_BUCKETS + bucket_of(batch))
    return sums_by(place, groups * UNIT_BUCKETS, terms).reshape(-1, groups, UNIT_BUCKETS)


class Sum(IntEnum):
    """The quantities summed over live auctions. `AUCTIONS` and `BIDLESS` are unweighted."""

    AUCTIONS = 0
    WEIGHT = 1
    REVENUE = 2
    SOLD = 3
    FLOOR = 4
    BIDLESS = 5


class Side(IntEnum):
    """Whether an auction was in the control, had the floors, or counts for neither."""

    CONTROL = 0
    FLOORS = 1
    NEITHER = 2


def side_of(arm: Ints) -> Ints:
    return np.where(arm == LEFT_OUT, Side.NEITHER, arm != IN_CONTROL)


@dataclass(frozen=True)
class LiveLayout:
    """The rules for finding the arm, day, segment and revenue of each auction in a live log.

    It holds no data from the log, so it is cheap to send to Spark's executors.
    """

    sides: Sides
    revenue_of: LoggedRevenue
    calendar: Calendar | None
    segments: int

    @property
    def days(self) -> int:
        return len(self.calendar) if self.calendar else 1

    def stratum(self, batch: Auctions) -> Ints:
        """Return for each auction a single index that combines its day and its segment."""
        day = self.calendar.day(batch) if self.calendar else np.zeros(len(batch), np.int64)
        return day * self.segments + batch.segment

    def cell(self, batch: Auctions, arm: Ints) -> Ints:
        return side_of(arm) * (self.days * self.segments) + self.stratum(batch)


@dataclass(frozen=True, eq=False)
class LiveSums:
    """A live log's totals: for floors and control by day and segment, and by arm and user hash."""

    by_cell: Floats  # (`Sum`, `Side`, days, segments)
    by_arm: Floats  # (`Sum`, arms, buckets)

    @staticmethod
    def of(log: AuctionLog, live: LiveLayout) -> "LiveSums":
        shape = (len(Sum), len(Side), live.days, live.segments)
        log.require_memory(8 * 8 * math.prod(shape), "a sum for each day and segment")
        arms = len(live.sides.arms)

        def measure(batch: Auctions) -> Floats:
            arm, weight = live.sides.arm(batch), batch.weight
            revenue, sold = live.revenue_of(batch)
            terms = [np.ones(len(batch)), weight, weight * revenue, weight * sold]
            terms += [weight * live.revenue_of.floor(batch), (batch.top == 0) * 1.0]
            by_cell = sums_by(live.cell(batch, arm), math.prod(shape[1:]), terms)
            return np.append(by_cell, sums_by_bucket(batch, arm, arms, terms))

        sums, by_arm = np.split(log.total(measure), [math.prod(shape)])
        return LiveSums(sums.reshape(shape), by_arm.reshape(len(Sum), arms, UNIT_BUCKETS))

    @property
    def counts(self) -> Floats:
        """The number of auctions in the control and with floors, as (2, days, segments)."""
        return self.by_cell[Sum.AUCTIONS, : Side.NEITHER]

    @property
    def last_day(self) -> int:
        """The index of the last day with real traffic. Wrong clocks may date a few rows later."""
        logged = self.by_cell[Sum.AUCTIONS].sum(axis=(0, 2))
        return int(np.flatnonzero(logged >= _LEAST_OF_A_DAY * logged.max())[-1])

    @property
    def are_uneven(self) -> bool:
        """Whether the control's share of traffic varies by day or segment beyond chance."""
        return any(_differ(*self.counts.sum(axis=axis)) for axis in (1, 2))

    @property
    def is_large(self) -> Ints:
        """1 where a day and segment has enough auctions to be its own stratum, and else 0."""
        sides = self.counts.sum(axis=2)
        share = sides.min(axis=0) / np.maximum(sides.sum(axis=0), 1)
        return (self.counts.sum(axis=0) * share[:, None] >= _LEAST_EXPECTED).astype(np.int64)


def _differ(control: Floats, floors: Floats) -> bool:
    """Test by chi-squared whether the control's share varies by group. Small groups are skipped."""
    size = control + floors
    share = control.sum() / max(size.sum(), 1)
    if not (large := size * min(share, 1 - share) >= _LEAST_EXPECTED / 2).any():
        return False
    squares = (control - size * share)[large] ** 2 / (size[large] * share * (1 - share))
    # Wilson and Hilferty: the cube root of a chi-squared variable is close to normal.
    spread = 2 / (9 * len(squares))
    return bool(squares.mean() ** (1 / 3) > 1 - spread + _UNEVEN * spread**0.5)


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
        """Each group's count of user hash buckets with data, in floors or control if fewer."""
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

        A small sample of skewed prices tends to have both a low mean and a low variance. So if
        fewer auctions had floors than were in the control, the control's variance is a minimum for
        both.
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
    """Return a lift's 95% interval from an estimate of 1 + lift, or NaN if the sample is small."""
    low, high = np.where(ratio.units >= _UNITS_FOR_AN_INTERVAL, ratio.log_interval(), np.nan) - 1
    return low, high


def lift_section(lift: float | Floats, low: float | Floats, high: float | Floats) -> Lift:
    """Return a lift and its interval as a report gives them: rounded, and None where unknown."""
    known = round_total(float(lift)) if np.isfinite(lift) else None
    return {"lift": known, "lift_ci95": reported_interval(low, high)}


def reported_interval(low: float | Floats, high: float | Floats) -> Interval | None:
    ends = round_total(float(low)), round_total(float(high))
    return ends if np.isfinite(ends).all() else None


@dataclass(frozen=True, eq=False)
class _Grouping:
    """A grouping of (day, segment) pairs, with the sums needed to estimate each group's lift."""

    totals: Floats
    mean: Floats  # For each cell, the mean revenue of its side of its stratum,
    scale: Floats  # the factor by which its residuals are scaled,
    row: Ints  # and the row of the result to which they add, or -1.
    buckets: int

    @staticmethod
    def of(live: LiveSums, group: Ints, stratum: Ints) -> "_Grouping":
        """Build it from the `group` (-1 for none) and `stratum` of each (day, segment) pair."""
        group, groups = group.ravel(), int(group.max()) + 1
        keys, stratum = np.unique(np.where(group < 0, -1, stratum.ravel()), return_inverse=True)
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

        return _Grouping(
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


def _lifts_of(log: AuctionLog, live: LiveLayout, groupings: Sequence[_Grouping]) -> list[Lifts]:
    """Estimate the lifts for several groupings of a live log, in one pass over its auctions."""

    def measure(batch: Auctions) -> Floats:
        cell, revenue = live.cell(batch, live.sides.arm(batch)), live.revenue_of(batch)[0]
        columns = cell, bucket_of(batch), revenue, batch.weight
        return np.concatenate([each.residuals(*columns) for each in groupings])

    parts = np.split(log.total(measure), np.cumsum([2 * each.size for each in groupings])[:-1])
    paired = zip(groupings, parts, strict=True)
    return [Lifts(each.totals, *part.reshape(2, 2, -1, each.buckets)) for each, part in paired]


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
        grouping = partial(_Grouping.of, sums)
        groupings = [
            grouping(day * 0, in_day * uneven),
            grouping(day, in_day),
            grouping(segment, in_segment if uneven else segment),
            grouping(np.where(age == 0, segment, -1), segment),
            *(grouping(np.where(age < n, 0, -1), in_day) for n in (1, 2, np.inf)[: live.days]),
        ]
        whole, by_day, by_segment, last, *recent = _lifts_of(log, live, groupings)
        return Earnings(sums, uneven, whole, by_day, by_segment, last, tuple(recent), nightly)

    def loss(self, prices_fell: bool) -> Loss | None:
        """Return a significant loss against the control, in the last days or overall, or None.

        If `prices_fell`, a loss is likely, so the test of the last days is less strict.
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
