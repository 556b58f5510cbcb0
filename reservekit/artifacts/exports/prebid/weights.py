"""The weights of model groups, and the shares of traffic that a target makes of them."""

import numpy as np

from reservekit.artifacts.exports.prebid.targets import Target
from reservekit.core.arrays import Floats

MOST_WEIGHT = 100


def weights_for(shares: Floats, target: Target) -> list[int]:
    """Whole numbers from 1 to 100 that the target draws in the nearest proportions.

    Of equally good ones, percentages are taken. Where the lightest is favoured it may give up 1 to
    make up for that, and the largest numbers are taken, since the favour matters least to them.
    """
    totals = range(1, int(MOST_WEIGHT / shares.max()) + 1)
    if target.draws_one_more:
        tried = np.rint(np.outer(totals[::-1], shares))
        tried = np.concatenate([tried, tried - _lightest(tried)]).clip(1, MOST_WEIGHT)
        tried = tried[np.argsort(-tried.sum(axis=1), kind="stable")]
    else:
        tried = np.rint(np.outer([MOST_WEIGHT, *totals], shares)).clip(1, MOST_WEIGHT)
    error = np.abs(drawn_shares(tried, target) - shares).max(axis=1)
    return [int(weight) for weight in tried[error.round(9).argmin()]]


def drawn_shares(weights: Floats, target: Target) -> Floats:
    """The share of traffic that each group gets. The groups lie along the last axis."""
    chances = weights + _lightest(weights) * target.draws_one_more
    return chances / chances.sum(axis=-1, keepdims=True)


def _lightest(weights: Floats) -> Floats:
    """1 for the lightest group, or the first of several, and 0 for the others."""
    return 1.0 * (np.arange(weights.shape[-1]) == weights.argmin(axis=-1, keepdims=True))
