"""Every past round, in a fixed amount of memory.

A lane has `SLOTS` slots, each holding sums over the auctions of one or more rounds, at the low
and at the high probe. A new round takes the place of the two slots that are most alike in floors
and age, which are added up. Old rounds fade by multiplication. The two probes of a round stay
side by side, so that a good or bad day, which moves both, is not taken for an effect of the floor.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.market.experiment import SLOTS, Field
from reservekit.solvers.first_price.learners.sample import Sample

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
