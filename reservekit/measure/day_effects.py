"""How much the differences between days widen the interval for a sum over auctions.

The auctions of one day share its prices, so they are not independent. This is a random-effects
model of days, estimated as DerSimonian and Laird do.
"""

import math
from collections.abc import Sequence

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar
from reservekit.measure.estimate import critical_value

ENOUGH_DAYS = 5
_DAYS_TO_TRUST_EXCESS = 6
_DAYS_TO_SEE_UNITS = 1.5
_CLEAR_RATIO = 6
_GROUPS_PER_DAY = 2**5

Parts = Sequence[tuple[Floats, Floats]]
"""The weights and one value's `day_sums`, for each part of a log that may have its own mean."""


def day_sums(calendar: Calendar, batch: Auctions, *values: Floats) -> Floats:
    """Sum the weights and each of `values`, in an array of (quantity, day, random user group)."""
    group = (batch.unit_or_own & np.uint64(_GROUPS_PER_DAY - 1)).view(np.int64)
    cell, cells = calendar.day(batch) * _GROUPS_PER_DAY + group, len(calendar) * _GROUPS_PER_DAY
    sums = np.array([sum_by(cell, each, cells) for each in (batch.weight, *values)])
    return sums.reshape(len(sums), len(calendar), _GROUPS_PER_DAY)


def effective_days(weight: Floats) -> float:
    """Return the effective sample size in days, which falls as daily traffic gets more uneven."""
    return float(1 / np.square(weight / weight.sum()).sum()) if weight.sum() > 0 else 0.0


def day_margin(parts: Parts, level: float, prices: Parts = ()) -> float:
    """Return the extra margin of error in a sum over auctions that day-to-day variation causes.

    `parts` has (weights, totals) by day for sets of auctions, such as holdout and training. The
    margin is for the first set, but all help to estimate the variation. Combine it with the
    sampling margin by `hypot`. With few days, variation barely above noise is ignored. If `prices`
    clearly differ by day, the variance is raised by its standard error. Bad days for a reserve are
    rare and severe, so the degrees of freedom are cut by up to half, but not below two.
    """
    squares, by_chance, scale, df = _between_days(parts)
    if df < 0.5:
        return 0.0
    excess, uncertainty = squares - by_chance, by_chance * math.sqrt(2 / df)
    price_squares, price_noise, *_ = _between_days(prices)
    days = effective_days(np.sum([weights for weights, _ in parts], axis=(0, 2)))
    if price_squares > _CLEAR_RATIO * price_noise:
        excess = max(excess, 0.0) + uncertainty
    elif days < _DAYS_TO_TRUST_EXCESS and excess < 1.5 * uncertainty:
        excess = 0.0
    if excess <= 0:
        return 0.0
    df *= 1 - (excess / (excess + by_chance)) ** 2 / 2
    variance = excess / scale * float(np.square(parts[0][0].sum(axis=1)).sum())
    return float(critical_value((1 + level) / 2, max(round(df), 2))) * math.sqrt(variance)


def _between_days(parts: Parts) -> tuple[float, float, float, float]:
    """Return an analysis of variance by day, as (squares, expected, scale, degrees of freedom).

    `expected` is the between-day sum of `squares` that chance alone would give. The variance of a
    day's true mean is about (squares - expected) / scale.
    """
    squares = by_chance = scale = df = 0.0
    for weights, totals in parts:
        has_traffic = weights.sum(axis=1) > 0
        weights, totals = weights[has_traffic], totals[has_traffic]
        weight, total = weights.sum(axis=1), totals.sum(axis=1)
        within = float((weight - np.square(weights).sum(axis=1) / weight).sum())
        if len(weight) > 1 and within > 1e-9 * weight.sum():
            days, mean = effective_days(weight), total / weight
            residual = totals - weights * mean[:, None]
            if days >= _DAYS_TO_SEE_UNITS:  # A unit that comes every day sets no day apart.
                unit_effect = residual.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
                residual -= weights * unit_effect
                within *= 1 - 1 / days
            noise = float(np.square(residual).sum()) / within
            squares += float(weight @ np.square(mean - total.sum() / weight.sum()))
            by_chance += noise * (len(weight) - 1)
            scale += float(weight.sum()) * (1 - 1 / days)
            df += days - 1
    return squares, by_chance, scale, df
