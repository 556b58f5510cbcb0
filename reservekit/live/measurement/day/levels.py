"""Predicts each auction's price level from its keys and its hour, to take noise out of a lift.

This is CUPED (Deng, Xu, Kohavi and Walker, 2013). A level is a product of factors: one for each
key's value, one for the whole segment and one for the hour. Each factor is drawn towards 1 as far
as its evidence is thin, by the credibility weights of Bühlmann and Straub.

Users are dealt into `FOLDS` folds, and a fold's levels are fitted on the other folds, with all arms
together. So a level depends neither on the auction's own arm nor on what its user earned, and a bad
prediction can widen an interval but cannot shift it.
"""

import math

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.live.measurement.lifts import sums_by

FOLDS = 4

_SWEEPS = 3
_LEAST_FACTOR = 0.02
_ERRORS_FOR_KEYS, _ERRORS_FOR_HOURS = 1.0, 4.0
"""The standard errors by which values must differ before they get factors of their own."""


def segment_levels(weight: Floats, revenue: Floats, keys: Ints) -> Floats:
    """Return the level of each fold and segment, from their total weights and revenues.

    `keys` has a row for each key, with the code of each segment's value.
    """
    levels, seen = np.ones(weight.shape), np.flatnonzero(weight.any(axis=0))
    weight, revenue, keys = weight[:, seen], revenue[:, seen], keys[:, seen]
    terms = [*keys, np.arange(len(seen))]
    # Each key's factors are fitted several times, to what the other keys leave unexplained.
    order = [*range(len(keys))] * _SWEEPS + [len(keys)] if len(keys) > 1 else range(len(keys))
    for fold in range(FOLDS):
        other, segment = np.nonzero(np.delete(weight, fold, axis=0))
        own, earned = (np.delete(each, fold, axis=0)[other, segment] for each in (weight, revenue))
        level, factors = np.ones(len(seen)), np.ones((len(terms), len(seen)))
        for at in order:
            level /= factors[at]
            count = int(terms[at].max(initial=0)) + 1
            cell, shape = other * count + terms[at][segment], (2, FOLDS - 1, count)
            sums = sums_by(cell, math.prod(shape[1:]), (own, earned / level[segment]))
            factors[at] = _factors(sums.reshape(shape), _ERRORS_FOR_KEYS)[terms[at]]
            level *= factors[at]
        if len(seen):
            levels[fold, seen] = level / np.average(level, weights=weight.sum(axis=0))
    return levels


def hour_levels(sums: Floats) -> Floats:
    """Return the factor of each fold and hour, from their weights and relative revenues."""
    return np.array([_factors(np.delete(sums, at, 1), _ERRORS_FOR_HOURS) for at in range(FOLDS)])


def _factors(sums: Floats, errors: float) -> Floats:
    """Return each value's revenue per auction relative to the mean, shrunk towards 1.

    `sums` is weight and revenue, by fold and value. The noise is judged by how the folds differ,
    which allows for one user's auctions being alike.
    """
    weight, revenue = sums
    size, total = weight.sum(axis=0), revenue.sum(axis=0)
    folds = np.count_nonzero(weight, axis=0)
    if (df := int((tested := folds > 1).sum()) - 1) < 1 or not total.sum() > 0:
        return np.ones(len(size))
    mean = total / np.where(size > 0, size, 1)
    own, noise_df = size[tested], int(folds[tested].sum()) - df - 1
    noise = (np.square(revenue - weight * mean) / np.where(weight > 0, weight, 1)).sum() / noise_df
    spread = own @ np.square(mean[tested] - total[tested].sum() / own.sum()) / df
    if spread <= noise * (1 + errors * (2 / df + 2 / noise_df) ** 0.5) or not spread > 0:
        return np.ones(len(size))
    between = (spread - noise) * df / (own.sum() - own @ own / own.sum())
    # A mean that is high is also noisy, and is often that of one freak price.
    relative = mean * size.sum() / total.sum()
    trust = size * between / np.maximum(size * between + noise * np.maximum(relative, 1), 1e-300)
    return np.maximum(1 + trust * (relative - 1), _LEAST_FACTOR)
