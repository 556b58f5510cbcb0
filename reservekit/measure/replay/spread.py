"""How far a sum over auctions may lie from its mean, when auctions move together.

The auctions of one unit, or of one day, are not independent. Each group's sum is then one draw,
and the spread of those sums takes the place of the spread of single auctions.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from reservekit.core.arrays import Floats

ENOUGH_DAYS = 5
_DAYS_TAKEN_ON_TRUST = 6


def t_quantile(probability: float, freedom: float) -> float:
    """Student's quantile, by Fisher's expansion: importing scipy would double a small run's time.

    It is within 0.1% at the usual levels from 5 degrees of freedom, and exact at 1 and 2.
    """
    if freedom < 2:
        return math.tan(math.pi * (probability - 0.5))
    if freedom < 3:
        return (2 * probability - 1) / math.sqrt(2 * probability * (1 - probability))
    z = NormalDist().inv_cdf(probability)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def across_units(errors: Floats, level: float) -> float:
    """The half-width for a sum, from each unit's departure from the mean.

    Where a few units hold most of the spread, it rests on as few degrees of freedom
    (Satterthwaite).
    """
    count, largest = len(errors), float(np.abs(errors).max(initial=0.0))
    if count < 2 or largest == 0:
        return 0.0
    squares = np.square(errors / largest)
    freedom = min(max(2 * squares.sum() ** 2 / np.square(squares).sum(), 2), count - 1)
    error = largest * math.sqrt(squares.sum() * count / (count - 1))
    return t_quantile((1 + level) / 2, freedom) * error


def effective_days(weight: Floats) -> float:
    """The number of equal days that are worth as much as days of these weights."""
    return float(1 / np.square(weight / weight.sum()).sum()) if weight.sum() > 0 else 0.0


def across_days(parts: Sequence[tuple[Floats, Floats]], noise: float, level: float) -> float:
    """What the differences between days add, in quadrature, to the half-width for a sum.

    Each part has a weight and a sum for each day, and the first is the one that was measured. The
    parts may differ in their means. `noise` is the variance, for each unit of weight, that sampling
    alone would give a day's sum. The rest of the days' spread is their own (DerSimonian and Laird).
    Among a few days, a spread that is little over that noise is taken for chance.
    """
    spread = by_chance = reach = freedom = 0.0
    for weight, total in parts:
        weight, total = weight[weight > 0], total[weight > 0]
        if len(weight) > 1:
            days = effective_days(weight)
            spread += float(weight @ np.square(total / weight - total.sum() / weight.sum()))
            by_chance += noise * (len(weight) - 1)
            reach += float(weight.sum()) * (1 - 1 / days)
            freedom += days - 1
    days = effective_days(sum((weight for weight, _ in parts), np.zeros(1)))
    margin = 0.0 if days >= _DAYS_TAKEN_ON_TRUST else 1.5 * math.sqrt(2 / max(freedom, 1))
    if freedom < 0.5 or spread <= by_chance * (1 + margin):
        return 0.0
    variance = (spread - by_chance) / reach * float(np.square(parts[0][0]).sum())
    return t_quantile((1 + level) / 2, max(round(freedom), 1)) * math.sqrt(variance)
