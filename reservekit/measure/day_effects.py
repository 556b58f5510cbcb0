"""How far a sum over auctions may lie from its mean, when auctions move together.

The auctions of one unit, or of one day, are not independent. Each group's sum is then one draw,
and the spread of those sums takes the place of the spread of single auctions.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar

ENOUGH_DAYS = 5
_DAYS_TAKEN_ON_TRUST = 6
_DAYS_TO_TELL_UNITS = 1.5
_PLAINLY = 6
_SHARES_OF_A_DAY = 2**5

Parts = Sequence[tuple[Floats, Floats]]
"""Weights and sums from `day_sums`, for some parts of a log that may differ in their means."""


def t_quantile(probability: float, freedom: float) -> float:
    """Student's quantile, by Fisher's expansion: importing scipy would double a small run's time.

    It is within 0.1% at the usual levels from 5 degrees of freedom.
    """
    z = NormalDist().inv_cdf(probability)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def _reach(level: float, freedom: float) -> float:
    """Half of a two-sided interval, in standard errors. The expansion is poor under 3 degrees."""
    if freedom < 2:
        return math.tan(math.pi * level / 2)
    if freedom < 3:
        return level * math.sqrt(2 / (1 - level**2))
    return t_quantile((1 + level) / 2, freedom)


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
    return _reach(level, freedom) * error


def day_sums(calendar: Calendar, batch: Auctions, *values: Floats) -> Floats:
    """The weight and then each value, summed by day and by random share of the day's units."""
    share = (batch.unit_or_own & np.uint64(_SHARES_OF_A_DAY - 1)).view(np.int64)
    cell, cells = calendar.day(batch) * _SHARES_OF_A_DAY + share, len(calendar) * _SHARES_OF_A_DAY
    sums = np.array([sum_by(cell, each, cells) for each in (batch.weight, *values)])
    return sums.reshape(len(sums), len(calendar), _SHARES_OF_A_DAY)


def effective_days(weight: Floats) -> float:
    """The number of equal days that are worth as much as days of these weights."""
    return float(1 / np.square(weight / weight.sum()).sum()) if weight.sum() > 0 else 0.0


def across_days(parts: Parts, level: float, prices: Parts = ()) -> float:
    """What the differences between days add, in quadrature, to the half-width for a sum.

    The first part is the one that was measured. Among a few days, a spread that is little over
    chance is taken for chance. But where the days' `prices` plainly differ, their sums do too, and
    by as much more than they show as so few days could hide.

    A reserve earns much the same on most days and far less on a few, so the days' own spread is
    harder to measure than a normal one. It counts for half as many degrees of freedom, and at least
    two: a log with fewer gets a warning in place of an interval too wide to use.
    """
    spread, by_chance, span, freedom = _day_spread(parts)
    if freedom < 0.5:
        return 0.0
    own, hidden = spread - by_chance, by_chance * math.sqrt(2 / freedom)
    price_spread, price_noise, *_ = _day_spread(prices)
    days = effective_days(np.sum([weights for weights, _ in parts], axis=(0, 2)))
    if price_spread > _PLAINLY * price_noise:
        own = max(own, 0.0) + hidden
    elif days < _DAYS_TAKEN_ON_TRUST and own < 1.5 * hidden:
        own = 0.0
    if own <= 0:
        return 0.0
    freedom *= 1 - (own / (own + by_chance)) ** 2 / 2
    variance = own / span * float(np.square(parts[0][0].sum(axis=1)).sum())
    return _reach(level, max(round(freedom), 2)) * math.sqrt(variance)


def _day_spread(parts: Parts) -> tuple[float, float, float, float]:
    """The weighted squares of the days' means, and what sampling alone would make those.

    The shares of each day show the second. The difference, over the third figure, is the variance
    of a day's true mean (DerSimonian and Laird). The last is the degrees of freedom.
    """
    spread = by_chance = span = freedom = 0.0
    for weights, totals in parts:
        had = weights.sum(axis=1) > 0
        weights, totals = weights[had], totals[had]
        weight, total = weights.sum(axis=1), totals.sum(axis=1)
        within = float((weight - np.square(weights).sum(axis=1) / weight).sum())
        if len(weight) > 1 and within > 1e-9 * weight.sum():
            days, mean = effective_days(weight), total / weight
            left = totals - weights * mean[:, None]
            if days >= _DAYS_TO_TELL_UNITS:  # A unit that comes every day sets no day apart.
                left -= weights * (left.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300))
                within *= 1 - 1 / days
            noise = float(np.square(left).sum()) / within
            spread += float(weight @ np.square(mean - total.sum() / weight.sum()))
            by_chance += noise * (len(weight) - 1)
            span += float(weight.sum()) * (1 - 1 / days)
            freedom += days - 1
    return spread, by_chance, span, freedom
