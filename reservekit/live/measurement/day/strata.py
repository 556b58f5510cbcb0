"""Divides a day into *strata*: parts in which the control has one share of the traffic.

Floors are compared only with the control of their own stratum. Most days are one stratum. A day is
divided between the rounds that its labels name, at the times when the control's share changed, as
at a pause, and between segments that give the control different shares. Segments that are too
thin to show their share stay together, unless one side then has clearly dearer traffic.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, factorize, sum_by

SLOTS = 144
"""The number of equal parts of a day between which a change in the control's share is sought."""

_CHANGE = 20.0  # The likelihood-ratio statistic beyond which the share has changed.
_UNEVEN = 4.0  # The standard deviations beyond which groups' shares differ.
_LEAST_EXPECTED = 10  # The auctions that a group should expect on its smaller side.
_ERRORS, _LEAST_GAP = 5.0, 0.05  # The least gap in the sides' levels, in errors and as a share.
_ALIKE = 0.15  # Groups whose shares are this close, in log odds, make one stratum.
_ONE_SIDED = 15.0  # The log odds given to a group that lacks a side.


@dataclass(frozen=True, eq=False)
class Strata:
    """A day's strata. Each is one stretch of time in one round, and one class of segments."""

    stretches: Ints  # (rounds, `SLOTS`)
    classes: Ints  # By segment.

    @staticmethod
    def of(by_time: Floats, by_segment: Floats, by_bucket: Floats, keys: Ints) -> "Strata":
        """Find the strata from counts of auctions, each with a row for the control and the floors.

        `keys` has a row for each key, with the code of each segment's value.
        """
        dispersion = _dispersion(*by_bucket)
        starts = np.zeros(by_time.shape[1:], np.int64)
        for own, counts in zip(starts, by_time.swapaxes(0, 1), strict=True):
            slots = np.flatnonzero(counts.any(axis=0))
            own[[0, *slots[list(_changes(counts[:, slots], dispersion))]]] = 1
        stretches = np.cumsum(starts).reshape(starts.shape) - 1
        return Strata(stretches, _classes(by_segment, keys, dispersion))

    def by_every_segment(self, by_segment: Floats) -> "Strata":
        """Return finer strata, in which even the thinnest segment has only its own control."""
        return Strata(self.stretches, _by_share(*by_segment))

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.stretches.max()) + 1, int(self.classes.max()) + 1


def _dispersion(control: Floats, floors: Floats) -> float:
    """Return how many times more the control's count varies because whole users draw an arm."""
    size = control + floors
    share = control.sum() / max(size.sum(), 1)
    expected = size.sum() * share * (1 - share)
    return max(float(np.square(control - size * share).sum() / expected), 1.0) if expected else 1.0


def _changes(counts: Floats, dispersion: float) -> Iterator[int]:
    """Yield the columns at which the control's share changes, by circular binary segmentation."""
    if (length := counts.shape[1]) < 2:
        return

    def likelihood(sides: Floats) -> Floats:
        control, floors, both = (n * np.log(np.maximum(n, 1)) for n in (*sides, sides.sum(axis=0)))
        return np.asarray(control + floors - both)

    before = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    (first, end), whole = np.triu_indices(length, 1), before[:, -1:]
    inside = before[:, end] - before[:, first]
    evidence = 2 * (likelihood(inside) + likelihood(whole - inside) - likelihood(whole))
    if evidence[best := evidence.argmax()] > _CHANGE * dispersion:
        cuts = [0, int(first[best]), int(end[best]), length]
        yield from cuts[1:3]
        for start, stop in itertools.pairwise(cuts):
            yield from (start + at for at in _changes(counts[:, start:stop], dispersion))


def _classes(counts: Floats, keys: Ints, dispersion: float) -> Ints:
    """Number the segments so that those with one number give the control about the same share.

    Wherever shares differ, the segments are split by each key in turn, and at last one from
    another. Those that are too thin to show their own share stay together.
    """
    classes, seen = np.zeros(counts.shape[1], np.int64), np.flatnonzero(counts.any(axis=0))
    counts, group = counts[:, seen], classes[seen]
    if len(seen) < 2:
        return classes
    for values in (*keys[:, seen], seen):
        width = int(values.max()) + 2
        parts, part = factorize(group * width + values)
        control, floors = (sum_by(part, each, len(parts)) for each in counts)
        is_own = stand_apart(control, floors, parts // width, dispersion)[part]
        group = factorize(group * width + (values + 1) * is_own)[1].astype(np.int64)
    classes[seen] = _by_share(*(sum_by(group, each, group.max() + 1) for each in counts))[group]
    return classes


def _by_share(control: Floats, floors: Floats) -> Ints:
    """Number groups by their share of control. Comparing within a share is as fair as in each."""
    odds = np.log((control + 1e-9) / (floors + 1e-9)).clip(-_ONE_SIDED, _ONE_SIDED)
    return np.unique(np.rint(odds / _ALIKE), return_inverse=True)[1]


def is_lopsided(weights: Floats, levels: Floats) -> bool:
    """Test whether one side has dearer traffic than chance would give it, within the strata.

    The arguments are sums of weights and of price levels, as (2, strata, buckets of users).
    """
    counted = weights.any(axis=2).all(axis=0)
    weights, levels = weights[:, counted], levels[:, counted]
    weight, level = weights.sum(axis=2, keepdims=True), levels.sum(axis=2, keepdims=True)
    excess = (levels - weights * level.sum(axis=0) / weight.sum(axis=0)) * weight[1] / weight
    gap = (excess[1] - excess[0]).sum(axis=0)
    least = max(_ERRORS * float(gap.std()) * len(gap) ** 0.5, _LEAST_GAP * level[1].sum())
    return bool(abs(gap.sum()) > least)


def stand_apart(control: Floats, floors: Floats, parent: Ints, dispersion: float = 1.0) -> Flags:
    """Flag the large groups of each parent in which the control's share varies beyond chance."""
    size = control + floors
    share = (np.bincount(parent, control) / np.maximum(np.bincount(parent, size), 1))[parent]
    large = size * np.minimum(share, 1 - share) >= _LEAST_EXPECTED
    variance = np.where(large, dispersion * size * share * (1 - share), np.inf)
    count = np.maximum(np.bincount(parent, large), 1)
    chi_squared = np.bincount(parent, np.square(control - size * share) / variance) / count
    # Wilson and Hilferty: the cube root of a chi-squared variable is close to normal.
    spread = 2 / (9 * count)
    return np.asarray(large & (np.cbrt(chi_squared) > 1 - spread + _UNEVEN * spread**0.5)[parent])
