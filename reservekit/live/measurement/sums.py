"""Sums a live log by day, by segment, and by whether each auction was in the control."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from reservekit.core.arrays import Digests, Floats, Ints, mix_bits, sum_by
from reservekit.live.arms.prices import Takings
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT, Sides
from reservekit.market.arm_labels import had_no_floors
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar
from reservekit.market.log import AuctionLog

_UNEVEN = 4.0
_LEAST_EXPECTED = 10
_LEAST_OF_A_DAY = 0.01


UNIT_BUCKETS = 512
"""Users or pages are hashed into this many groups, which vary independently of each other."""


def bucket_of(units: Digests) -> Ints:
    return (mix_bits(units) % np.uint64(UNIT_BUCKETS)).astype(np.int64)


class Sum(IntEnum):
    """All but the counts are weighted."""

    AUCTIONS = 0
    WEIGHT = 1
    REVENUE = 2
    SOLD = 3
    FLOOR = 4
    BIDLESS = 5


class Side(IntEnum):
    CONTROL = 0
    FLOORS = 1
    NEITHER = 2


@dataclass(frozen=True)
class LiveLayout:
    """How to place and price any batch of one log. It holds no log, so it may travel."""

    sides: Sides
    takings: Takings
    calendar: Calendar | None
    segments: int

    @property
    def days(self) -> int:
        return len(self.calendar) if self.calendar else 1

    def day(self, batch: Auctions) -> Ints:
        return self.calendar.day(batch) if self.calendar else np.zeros(len(batch), np.int64)

    def cell(self, batch: Auctions, arm: Ints) -> Ints:
        side = np.where(arm == LEFT_OUT, Side.NEITHER, arm != IN_CONTROL)
        return (side * self.days + self.day(batch)) * self.segments + batch.segment


@dataclass(frozen=True, eq=False)
class LiveSums:
    """`sums` is (`Sum`, `Side`, days, segments), and `by_arm` is (`Sum`, arms, `UNIT_BUCKETS`)."""

    sums: Floats
    by_arm: Floats

    @staticmethod
    def of(log: AuctionLog, live: LiveLayout) -> "LiveSums":
        shape = (len(Sum), len(Side), live.days, live.segments)
        log.require_memory(8 * 8 * math.prod(shape), "a sum for each day and segment")
        arms = len(live.sides.arms)

        def measure(batch: Auctions) -> Floats:
            arm, weight, (revenue, sold) = live.sides.arm(batch), batch.weight, live.takings(batch)
            terms = [np.ones(len(batch)), weight, weight * revenue, weight * sold]
            terms += [weight * live.takings.floor(batch), (batch.top == 0) * 1.0]
            cell, place = (
                live.cell(batch, arm),
                (arm + 1) * UNIT_BUCKETS + bucket_of(batch.unit_or_own),
            )
            by_cell = [sum_by(cell, term, math.prod(shape[1:])) for term in terms]
            by_arm = [
                sum_by(place, term, (arms + 1) * UNIT_BUCKETS)[UNIT_BUCKETS:] for term in terms
            ]
            return np.concatenate([*by_cell, *by_arm])

        sums, by_arm = np.split(log.total(measure), [math.prod(shape)])
        return LiveSums(sums.reshape(shape), by_arm.reshape(len(Sum), arms, UNIT_BUCKETS))

    @property
    def counts(self) -> Floats:
        """(2, days, segments): the auctions of the control, and those with floors."""
        return self.sums[Sum.AUCTIONS, : Side.NEITHER]

    @property
    def last_day(self) -> int:
        """Later days of a few auctions do not count. They come from clients with wrong clocks."""
        logged = self.sums[Sum.AUCTIONS].sum(axis=(0, 2))
        return int(np.flatnonzero(logged >= _LEAST_OF_A_DAY * logged.max())[-1])

    @property
    def are_uneven(self) -> bool:
        """Whether the control's share differs between days or segments, by more than chance."""
        return any(_differ(*self.counts.sum(axis=axis)) for axis in (1, 2))

    @property
    def thick(self) -> Ints:
        """(days, segments): 1 where a fair draw would give each side enough to stand alone."""
        sides = self.counts.sum(axis=2)
        share = sides.min(axis=0) / np.maximum(sides.sum(axis=0), 1)
        return (self.counts.sum(axis=0) * share[:, None] >= _LEAST_EXPECTED).astype(np.int64)


def without_floors(log: AuctionLog, live: LiveLayout) -> Floats:
    """(2, days, segments): the auctions that Prebid had no floors for, and the bidless of those."""

    def measure(batch: Auctions) -> Floats:
        own = batch.take(had_no_floors(batch))
        cell, size = live.day(own) * live.segments + own.segment, live.days * live.segments
        return np.array([np.bincount(each, minlength=size) for each in (cell, cell[own.top == 0])])

    return log.total(measure).reshape(2, live.days, live.segments).astype(np.float64)


def _differ(control: Floats, floors: Floats) -> bool:
    """Pearson's test, on the groups that are large enough, by Wilson and Hilferty's cube root."""
    size = control + floors
    share = control.sum() / max(size.sum(), 1)
    if not (large := size * min(share, 1 - share) >= _LEAST_EXPECTED / 2).any():
        return False
    squares = (control - size * share)[large] ** 2 / (size[large] * share * (1 - share))
    spread = 2 / (9 * len(squares))
    return bool(squares.mean() ** (1 / 3) > 1 - spread + _UNEVEN * spread**0.5)
