"""What a log may have missed of a heavy tail.

Under a tail such as Pareto's, the mean rests on sales so dear and so rare that most logs hold none.
No reserve improves them, so a lift that is measured without them is too far from zero.
"""

import math

import numpy as np

from reservekit.core.arrays import Floats

OCTAVES = 2048
_LEAST_IN_TAIL = 20
_ERRORS, _MOST_UNSEEN = 1.5, 4.0


def octave_counts(revenue: Floats) -> Floats:
    """How many amounts have each binary exponent. The first count is of those that are zero."""
    exponents = revenue.view(np.int64) >> 52 & (OCTAVES - 1)
    return np.bincount(exponents, minlength=OCTAVES).astype(float)


def unseen_share(counts: Floats, revenue: float) -> float:
    """How much greater the expected revenue may be than `revenue`, as a share of it.

    The tail is the dearest auctions, about twice the root of their number. Its index is Hill's
    estimate from whole octaves, less `_ERRORS` standard errors.
    """
    from_top = np.cumsum(counts[:0:-1])
    wanted = max(2 * math.sqrt(from_top[-1]), _LEAST_IN_TAIL)
    if from_top[-1] < wanted:
        return 0.0
    first = OCTAVES - 1 - int(np.searchsorted(from_top, wanted))
    tail = np.trim_zeros(counts[first:], "b")
    count, steps = float(tail.sum()), float(tail @ np.arange(len(tail)))
    if steps == 0:
        return 0.0
    index = math.log2(1 + count / steps) * (1 - _ERRORS / math.sqrt(count))
    if index <= 1:
        return _MOST_UNSEEN
    starts = np.ldexp(1.0, np.arange(len(tail)) + first - 1023)
    expected, seen = count * starts[0] * index / (index - 1), math.sqrt(2) * (tail @ starts)
    return min(max(expected - seen, 0.0) / revenue, _MOST_UNSEEN)
