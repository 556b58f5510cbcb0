"""Sums a live log by day, by segment, and by whether each auction was in the control."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, mix_bits, sum_by
from reservekit.live.arms.prices import LoggedRevenue
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT, Sides
from reservekit.market.arm_labels import had_no_floors
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar
from reservekit.market.log import AuctionLog

_UNEVEN = 4.0
_LEAST_EXPECTED = 10
_LEAST_OF_A_DAY = 0.01


UNIT_BUCKETS = 512
"""The number of buckets into which users or pages are hashed. Buckets are independent samples."""


def bucket_of(batch: Auctions) -> Ints:
    return (mix_bits(batch.unit_or_own) % np.uint64(UNIT_BUCKETS)).astype(np.int64)


def sums_by(group: Ints, groups: int, terms: Iterable[Floats | Flags]) -> Floats:
    """Sum each term by group, as (terms, groups). Auctions in group -1 are left out."""
    shifted = group + 1
    return np.array([sum_by(shifted, term, groups + 1)[1:] for term in terms])


def sums_by_bucket(batch: Auctions, group: Ints, groups: int, terms: Iterable[Floats]) -> Floats:
    """Sum each term by group and by bucket of users or pages, as (terms, groups, buckets)."""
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
    """How to find the side, day, segment and revenue of each auction in one live log.

    It holds no data from the log, so it is cheap to send to Spark's executors.
    """

    sides: Sides
    revenue_of: LoggedRevenue
    calendar: Calendar | None
    segments: int

    @property
    def days(self) -> int:
        return len(self.calendar) if self.calendar else 1

    def day(self, batch: Auctions) -> Ints:
        return self.calendar.day(batch) if self.calendar else np.zeros(len(batch), np.int64)

    def cell(self, batch: Auctions, arm: Ints) -> Ints:
        return (side_of(arm) * self.days + self.day(batch)) * self.segments + batch.segment


@dataclass(frozen=True, eq=False)
class LiveSums:
    """The totals of a live log, by side, day and segment, and also by arm and bucket of users."""

    by_cell: Floats  # (`Sum`, `Side`, days, segments)
    by_arm: Floats  # (`Sum`, arms, buckets)

    @staticmethod
    def of(log: AuctionLog, live: LiveLayout) -> "LiveSums":
        shape = (len(Sum), len(Side), live.days, live.segments)
        log.require_memory(8 * 8 * math.prod(shape), "a sum for each day and segment")
        arms = len(live.sides.arms)

        def measure(batch: Auctions) -> Floats:
            arm, weight, (revenue, sold) = (
                live.sides.arm(batch),
                batch.weight,
                live.revenue_of(batch),
            )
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
        """The log's last real day. A few auctions dated later come from wrong clocks."""
        logged = self.by_cell[Sum.AUCTIONS].sum(axis=(0, 2))
        return int(np.flatnonzero(logged >= _LEAST_OF_A_DAY * logged.max())[-1])

    @property
    def are_uneven(self) -> bool:
        """Whether the control's share of traffic varies by day or segment beyond chance."""
        return any(_differ(*self.counts.sum(axis=axis)) for axis in (1, 2))

    @property
    def is_large(self) -> Ints:
        """By day and segment, 1 where both sides should have enough auctions to be a stratum."""
        sides = self.counts.sum(axis=2)
        share = sides.min(axis=0) / np.maximum(sides.sum(axis=0), 1)
        return (self.counts.sum(axis=0) * share[:, None] >= _LEAST_EXPECTED).astype(np.int64)


def without_floors(log: AuctionLog, live: LiveLayout) -> Floats:
    """Count, by day and segment, auctions that Prebid had no floors for, and those with no bid."""

    def measure(batch: Auctions) -> Floats:
        own = batch.take(had_no_floors(batch))
        cell, size = live.day(own) * live.segments + own.segment, live.days * live.segments
        return np.array([np.bincount(each, minlength=size) for each in (cell, cell[own.top == 0])])

    return log.total(measure).reshape(2, live.days, live.segments).astype(np.float64)


def _differ(control: Floats, floors: Floats) -> bool:
    """Test by Pearson's chi-squared whether the control's share differs between large groups."""
    size = control + floors
    share = control.sum() / max(size.sum(), 1)
    if not (large := size * min(share, 1 - share) >= _LEAST_EXPECTED / 2).any():
        return False
    squares = (control - size * share)[large] ** 2 / (size[large] * share * (1 - share))
    # Wilson and Hilferty: the cube root of a chi-squared variable is close to normal.
    spread = 2 / (9 * len(squares))
    return bool(squares.mean() ** (1 / 3) > 1 - spread + _UNEVEN * spread**0.5)
