"""The data that every first-price learner works on: its state, one round's sales, and its history.

In each round a learner serves two floors, the low and the high *probe*, on either side of its
estimate of the best reserve. It updates many segments at once, as arrays with one entry per
segment. To the learner, each trial of a simulation is one more segment.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, run_lengths

WEEK = 7
"""The number of rounds after which traffic repeats, since a round is usually a day."""

SLOTS = 12
"""The number of rounds, or groups of merged rounds, that a segment's history holds."""

HIDDEN = 15
"""The number of hidden units in the neural network that models demand."""

AT_FLOOR, BAND, CAP = 1.0103, 1.1503, 4.0007
"""The edges of the price bands, in multiples of the floor. A price up to `AT_FLOOR` is *at* the
floor, up to `BAND` *near* it, and up to `BAND` squared in the *next* band. Prices are capped at
`CAP`, since higher ones add noise. No edge is a round number, so no round price lies on one.
"""

_ROUNDING = 1e-9
"""The rounding error that is tolerated in a cumulative sum of shares."""

_AGE_DISTANCE = 0.1
_NOTHING = 1e-30


class Field(IntEnum):
    """The kinds of sum kept about past auctions. Prices in them are multiples of the floor."""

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
    """A learner's current reserves and what it has learned, as arrays with an entry per segment."""

    unit: Floats  # The price that Feng et al. scale to 1.
    position: Floats  # The estimated best reserve, before it is rounded.
    reserve: Floats  # The allowed price nearest to the position.
    width: Floats  # The probes lie this share below and above the position.
    volatility: Floats  # The variance, between rounds, of the log odds of a sale.
    network: Floats  # The demand network's weights. No columns if none is trained.
    history: Floats  # `History.sums`. No slots if the algorithm keeps no history.

    def take(self, segments: Ints) -> "SegmentStates":
        arrays = {name: each[segments] for name, each in vars(self).items() if name != "history"}
        return SegmentStates(**arrays, history=self.history[:, segments])


@dataclass(frozen=True, eq=False)
class Sample:
    """The prices that one round's auctions fetched, at each segment's low and high floor (probes).

    All prices lie in one flat array of *entries*, probe after probe. An entry may stand for many
    auctions with the same price.
    """

    floors: Floats  # (segments, 2)
    auctions: Floats  # (segments, 2): the effective sample size, or 0 if a probe was not served.
    starts: Ints  # Each probe's first entry. Every probe has at least one.
    paid: Floats  # Each entry's price, ascending within its probe. 0 is unsold.
    share: Floats  # Each entry's share of its probe's weight.

    @staticmethod
    def of_draws(floors: Floats, paid: Floats) -> "Sample":
        """Build a sample from unweighted prices `paid`, of shape (segments, 2, auctions)."""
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
        """For each price in the sample's flat array, the total weight of all earlier entries."""
        return np.cumsum(self.share) - self.share

    @cached_property
    def sell_through(self) -> Floats:
        return self.mean(self.paid > 0)

    @cached_property
    def floor(self) -> Floats:
        """The floor that was in force for each price in the sample."""
        return self.spread(self.floors)

    def spread(self, by_probe: Floats) -> Floats:
        """Repeat a value given for each tested floor, once for each price recorded under it."""
        return by_probe.ravel().repeat(self._sizes)

    def total(self, values: Floats) -> Floats:
        """Sum `values`, one per recorded price, for each segment's low and high floor."""
        return np.add.reduceat(values, self.starts).reshape(self.floors.shape)

    def mean(self, values: Floats | Flags) -> Floats:
        """Average `values`, one per recorded price, for each segment's low and high floor."""
        return self.total(self.share * values)

    def lowest(self, quantile: float | Floats) -> Floats:
        """Return each price's weight, keeping only the cheapest `quantile` of a floor's data."""
        if isinstance(quantile, np.ndarray):
            quantile = self.spread(quantile.repeat(2))
        room = quantile - (self._before - self.spread(self._before[self.starts]))
        return np.minimum(np.maximum(room, 0), self.share)

    def price_at(self, quantile: float) -> Floats:
        """Return this quantile of the prices paid at each segment's low and high floor."""
        end = np.searchsorted(self._before, self._before[self.starts] + quantile - _ROUNDING)
        last = np.clip(end - 1, self.starts, self.starts + self._sizes - 1)
        return self.paid[last].reshape(self.floors.shape)


@dataclass(frozen=True, eq=False)
class History:
    """A fixed-size summary of all of each segment's past rounds, with older rounds weighted less.

    Each of `SLOTS` slots holds sums over one or more rounds, at the low and the high floor tested.
    To make room for a new round, the two slots most alike in floors and age are merged. A round's
    two floors stay side by side, so a good or bad day is not mistaken for an effect of the floor.
    """

    sums: Floats  # (`Field`, segments, slots, 2). Floors are in units, and ages in half-lives.

    @property
    def auctions(self) -> Floats:
        """The number of auctions at each past floor, with older auctions counting for less."""
        return self.sums[Field.AUCTIONS]

    @property
    def staleness(self) -> Floats:
        """The extra relative variance given to past data, which grows with the data's age."""
        return 0.003 * (2 ** np.minimum(self.mean(Field.AGE), 30) - 1)

    def mean(self, field: Field) -> Floats:
        return self.sums[field] / (self.auctions + _NOTHING)

    def after(self, sample: Sample, unit: Floats, half_lives: Floats, prices: bool) -> "History":
        """Return the history with one more round, after ageing the past by `half_lives`.

        Unless `prices` is set, only the floors and the number of sales are recorded.
        """
        sums = self.sums * 0.5 ** half_lives[:, None, None]
        sums[Field.AGE] += sums[Field.AUCTIONS] * half_lives[:, None, None]
        segments = np.flatnonzero(sample.auctions.any(axis=1))
        kept, freed = (slot[segments] for slot in self._most_alike())
        sums[:, segments, kept] += sums[:, segments, freed]
        sums[:, segments, freed] = _sums_of(sample, unit, prices)[:, segments]
        return History(sums)

    def _most_alike(self) -> tuple[Ints, Ints]:
        """Return, for each segment, the two records of past rounds that are best to merge."""
        auctions = self.auctions[..., 0] + self.auctions[..., 1] + _NOTHING
        age = (self.sums[Field.AGE, ..., 0] + self.sums[Field.AGE, ..., 1]) / auctions
        floors = self.mean(Field.LOG_FLOOR)
        age = _AGE_DISTANCE * np.log1p(20 * age)
        return closest_pair([floors[..., 0], floors[..., 1], age], auctions)


def closest_pair(coordinates: Iterable[Floats], weight: Floats) -> tuple[Ints, Ints]:
    """Return, for each row, the two weighted points that Ward's criterion would merge first.

    The weights and each of the coordinates are (rows, points).
    """
    first, second = np.triu_indices(weight.shape[1], 1)
    distance = sum((each[:, first] - each[:, second]) ** 2 for each in coordinates)
    pair = np.argmin(distance / (1 / weight[:, first] + 1 / weight[:, second]), axis=1)
    return first[pair], second[pair]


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
