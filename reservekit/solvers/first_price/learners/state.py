"""The data that every first-price learner works on: its state, one round's sales, and its history.

In each round a learner serves two floors, the low and the high *probe*, on either side of its
estimate of the best reserve. It updates many segments at once, as arrays with one entry per
segment. To the learner, each trial of a simulation is one more segment.
"""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, run_lengths

WEEK = 7


SLOTS = 12
"""The size of a lane's history."""


HIDDEN = 15
"""The hidden units of a demand network."""


class Field(IntEnum):
    """What a history sums over auctions. Prices are multiples of the floor."""

    AUCTIONS = 0
    ROUNDS = 1
    AGE = 2
    LOG_FLOOR = 3
    SOLD = 4
    AT_FLOOR = 5
    NEAR = 6
    NEXT = 7
    CAPPED = 8
    EXCESS = 9
    EXCESS_SQUARED = 10


@dataclass(frozen=True, eq=False)
class SegmentStates:
    """Where each lane stands. Every array has one entry a lane.

    `position` moves freely, and `reserve` is the allowed price nearest to it. The probes lie the
    share `width` under and over the position. `unit` is the price that the paper would call 1.
    `volatility` is the variance, between rounds, of the log odds of a sale. `network` has no
    columns unless a network is being trained. `history` is (fields, lanes, slots, 2), and has no
    slots if the algorithm keeps none.
    """

    unit: Floats
    position: Floats
    reserve: Floats
    width: Floats
    volatility: Floats
    network: Floats
    history: Floats

    def take(self, lanes: Ints) -> "SegmentStates":
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        history = arrays.pop("history")[:, lanes]
        return SegmentStates(
            **{name: array[lanes] for name, array in arrays.items()}, history=history
        )


_ROUNDING = 1e-9
"""Of a running sum of shares."""


@dataclass(frozen=True, eq=False)
class Sample:
    """`floors` and `auctions` are (lanes, 2), and each of their entries is a cell.

    The entries of cell `c` begin at `starts[c]`, and there is at least one. They rise in `paid`,
    which is 0 for an unsold auction. `share` is each entry's part of its cell's weight.
    `auctions` is the effective number of auctions, and is 0 where a probe was not served.
    """

    floors: Floats
    auctions: Floats
    starts: Ints
    paid: Floats
    share: Floats

    @staticmethod
    def of_draws(floors: Floats, paid: Floats) -> "Sample":
        """From equally many auctions at each probe: `paid` is (lanes, 2, auctions)."""
        count = paid.shape[-1]
        return Sample(
            floors=floors,
            auctions=np.full(floors.shape, float(count)),
            starts=np.arange(0, paid.size, count),
            paid=np.sort(paid).ravel(),
            share=np.full(paid.size, 1 / count),
        )

    @cached_property
    def _sizes(self) -> Ints:
        return run_lengths(self.starts, len(self.paid))

    @cached_property
    def _before(self) -> Floats:
        """The shares of all earlier entries, in any cell."""
        return np.cumsum(self.share) - self.share

    @cached_property
    def sell_through(self) -> Floats:
        return self.mean(self.paid > 0)

    @cached_property
    def floor(self) -> Floats:
        """The floor of each entry."""
        return self.spread(self.floors)

    def spread(self, by_cell: Floats) -> Floats:
        """A value for each entry, from one for each cell."""
        return by_cell.ravel().repeat(self._sizes)

    def total(self, values: Floats) -> Floats:
        """Each cell's sum of one value an entry."""
        return np.add.reduceat(values, self.starts).reshape(self.floors.shape)

    def mean(self, values: Floats | Flags) -> Floats:
        """Each cell's mean over its auctions."""
        return self.total(self.share * values)

    def lowest(self, quantile: float | Floats) -> Floats:
        """`share`, kept only up to this quantile of each cell's prices: one, or one a lane."""
        if isinstance(quantile, np.ndarray):
            quantile = self.spread(quantile.repeat(2))
        room = quantile - (self._before - self.spread(self._before[self.starts]))
        return np.minimum(np.maximum(room, 0), self.share)

    def price_at(self, quantile: float) -> Floats:
        """Each cell's highest price among those that `lowest` keeps."""
        end = np.searchsorted(self._before, self._before[self.starts] + quantile - _ROUNDING)
        last = np.clip(end - 1, self.starts, self.starts + self._sizes - 1)
        return self.paid[last].reshape(self.floors.shape)


AT_FLOOR, BAND, CAP = 1.0103, 1.1503, 4.0007
"""Multiples of the floor. Prices up to the first are *at* it, those up to the second *near* it,
and those up to the second's square in the *next* band. Prices count up to the third: higher ones
add noise, and hardly respond. None is a round number, so that round prices fall on no edge."""

_FIRST, _SECOND = np.triu_indices(SLOTS, 1)
_AGE_DISTANCE = 0.1
_NOTHING = 1e-30


@dataclass(frozen=True, eq=False)
class History:
    """`sums` is (fields, lanes, slots, 2). Floors are in the lane's unit, ages in half-lives."""

    sums: Floats

    @property
    def auctions(self) -> Floats:
        """How many auctions each probe of each slot is still worth."""
        return self.sums[Field.AUCTIONS]

    @property
    def staleness(self) -> Floats:
        """A relative variance that grows with age, however many auctions a slot has."""
        return 0.003 * (2 ** np.minimum(self.mean(Field.AGE), 30) - 1)

    def mean(self, field: Field) -> Floats:
        return self.sums[field] / (self.auctions + _NOTHING)

    def after(self, sample: Sample, unit: Floats, half_lives: Floats, prices: bool) -> "History":
        """With one more round and an older past. Without `prices` it keeps floors and sales."""
        sums = self.aged(half_lives).sums if half_lives.any() else self.sums.copy()
        lanes = np.flatnonzero(sample.auctions.any(axis=1))
        kept, freed = (slot[lanes] for slot in self._most_alike())
        sums[:, lanes, kept] += sums[:, lanes, freed]
        sums[:, lanes, freed] = _sums_of(sample, unit, prices)[:, lanes]
        return History(sums)

    def aged(self, half_lives: Floats) -> "History":
        """As if each lane's rounds were this much older."""
        sums = self.sums * 0.5 ** half_lives[:, None, None]
        sums[Field.AGE] += sums[Field.AUCTIONS] * half_lives[:, None, None]
        return History(sums)

    def _most_alike(self) -> tuple[Ints, Ints]:
        """Each lane's pair of slots that lose least by being pooled, by Ward's criterion."""
        auctions = self.auctions[..., 0] + self.auctions[..., 1] + _NOTHING
        age = (self.sums[Field.AGE, ..., 0] + self.sums[Field.AGE, ..., 1]) / auctions
        floors = self.mean(Field.LOG_FLOOR)
        distance = np.zeros((len(auctions), len(_FIRST)))
        for place in (floors[..., 0], floors[..., 1], _AGE_DISTANCE * np.log1p(20 * age)):
            distance += (place[:, _FIRST] - place[:, _SECOND]) ** 2
        lightness = 1 / auctions
        pair = np.argmin(distance / (lightness[:, _FIRST] + lightness[:, _SECOND]), axis=1)
        return _FIRST[pair], _SECOND[pair]


def _sums_of(sample: Sample, unit: Floats, prices: bool) -> Floats:
    means = np.zeros((len(Field), *sample.floors.shape))
    means[Field.AUCTIONS] = 1
    means[Field.LOG_FLOOR] = np.log(sample.floors / unit[:, None])
    means[Field.SOLD] = sample.sell_through
    if prices:
        ratio = sample.paid / sample.floor
        over_band, excess = sample.mean(ratio > BAND), np.clip(ratio, 1, CAP) - 1
        means[Field.AT_FLOOR] = sample.sell_through - sample.mean(ratio > AT_FLOOR)
        means[Field.NEAR] = sample.sell_through - over_band
        means[Field.NEXT] = over_band - sample.mean(ratio > BAND**2)
        means[Field.CAPPED] = sample.mean(ratio > CAP)
        means[Field.EXCESS] = sample.mean(excess)
        means[Field.EXCESS_SQUARED] = sample.mean(excess**2)
    sums = means * sample.auctions
    sums[Field.ROUNDS] = sample.auctions > 0
    return sums


def logistic(logit: Floats) -> Floats:
    return 1 / (1 + np.exp(-np.minimum(np.maximum(logit, -30), 30)))
