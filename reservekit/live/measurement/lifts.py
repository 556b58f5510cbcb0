"""The sums and lifts that describe live floors against their control, and their intervals.

Users or pages are hashed into *buckets*, and each is one observation, as its auctions correlate.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, mix_bits, round_total, sum_by
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT
from reservekit.market.auctions import Auctions
from reservekit.measure.estimate import Estimate, divide, from_residuals

UNIT_BUCKETS = 512
"""The number of buckets into which users or pages are hashed. Buckets are independent samples."""

_UNITS_FOR_AN_INTERVAL, _UNITS_FOR_A_TEST = 5, 20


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


@dataclass(frozen=True, eq=False)
class Lifts:
    """The lift of floors over the control for each of several groups, such as segments."""

    totals: Floats  # (`Sum`, 2, groups), of the auctions that were compared.
    errors: Floats  # (2, groups, buckets): each bucket's contribution to the error of revenue.
    gain: Floats
    baseline: Floats  # What the auctions with floors would have earned in the control.
    units: Ints  # The number of buckets with auctions, in floors or control if fewer.

    @cached_property
    def lift(self) -> Floats:
        return divide(self.gain, self.baseline)

    def mean(self, what: Sum, side: Side) -> Floats:
        return divide(self.totals[what, side], self.totals[Sum.WEIGHT, side])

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
        more = divide(*self.totals[Sum.AUCTIONS])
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
