"""Ironed marginal revenue curves from the top two bids (Coey et al., section 5.1).

On the auctions that a bidder tops, a reserve r sells q(r) and takes R(r). The best reserve at
seller value v maximises R - v * q, and is the bid whose marginal revenue is v. So the upper
concave hull of the points (q, R) gives every v at once: the slope of each edge is the marginal
revenue of the bids between its two ends. That hull is the isotonic regression of the slopes
between neighbouring points.

The result is a staircase, and where the true curve is smooth its steps are only noise. Each step
is therefore tilted about its middle, at most half way to its nearer neighbour. A step that
irons a real dip has close neighbours and stays nearly flat, and one that holds a single price
stays flat.
"""

import numpy as np

from reservekit.core.arrays import Floats, Ints, as_typed, run_numbers, run_starts
from reservekit.market.policies.myerson import Curves
from reservekit.market.tally import Tally
from reservekit.solvers.shared.sweep import Terms, open_window, sweep

_HALF_WAY = 0.499
"""A little under a half, so that rounding cannot make two tilted steps overlap."""

_DIGITS = 8
"""Kept of a typical bid. Beyond them, slopes depend on the order in which weights were added."""


def ironed_curves(tally: Tally, groups: int, seller_value: float) -> Curves:
    """A curve for each group. In one that sold nothing, a bid's marginal revenue is the bid."""
    group, bid, slope, weight = _slopes(tally, groups)
    level = _ironed(group, bid, slope, weight)
    first = run_starts(group, level)
    last = np.append(first[1:], len(bid)) - 1
    group, level, low = group[first], level[first], bid[first]
    has_next = np.append(group[1:] == group[:-1], False)
    high = np.where(has_next, np.roll(low, -1), bid[last])

    rise = np.where(has_next, np.roll(level, -1) - level, 0.0)
    filled = (bid[last] - low) / np.where(high > low, high - low, 1.0)
    # No step tilts across the seller value, or the curve would cross it away from the reserve.
    room = np.minimum(np.abs(level - seller_value), np.maximum(high - level, 0.0))
    tilt = np.minimum(np.minimum(rise, np.roll(rise, 1)) * _HALF_WAY * filled, room)

    group = np.repeat(group, 2)
    bid = np.column_stack([low, high]).ravel()
    marginal_revenue = as_typed(np.column_stack([level - tilt, level + tilt]).ravel(), 12) + 0.0
    points = run_starts(group, bid, marginal_revenue)
    start = np.searchsorted(group[points], np.arange(groups + 1))
    return Curves(start, bid[points], marginal_revenue[points])


def _slopes(tally: Tally, groups: int) -> tuple[Ints, Floats, Floats, Floats]:
    """For each top bid: its group, its price, what selling to it adds a sale, and its weight."""
    swept = sweep(Terms.of_tally(tally, 0.0), open_window(groups))
    priced = np.delete(np.arange(len(swept.reserve)), swept.starts)
    won = tally.tops > 0
    group, bid, weight = tally.group[won], tally.price[won], tally.tops[won]
    revenue = swept.value[priced][won]
    without = np.where(np.diff(group, append=-1) == 0, np.roll(revenue, -1), 0.0)
    idle = np.setdiff1d(np.arange(groups), group)
    place = np.searchsorted(group, idle)
    return (
        np.insert(group, place, idle),
        np.insert(bid, place, 0.0),
        np.insert((revenue - without) / weight, place, 0.0),
        np.insert(weight, place, 1.0),
    )


def _ironed(group: Ints, bid: Floats, slope: Floats, weight: Floats) -> Floats:
    """The nearest slopes that never fall within a group."""
    from scipy.optimize import isotonic_regression

    starts = run_starts(group)
    ends = np.append(starts[1:], len(group))
    level = slope.copy()
    for start, end in zip(starts[ends - starts > 1], ends[ends - starts > 1], strict=True):
        level[start:end] = isotonic_regression(slope[start:end], weights=weight[start:end]).x
    typical = np.maximum(bid[(starts + ends) // 2], 1e-200)
    unit = (10.0 ** (np.floor(np.log10(typical)) - _DIGITS))[run_numbers(starts, len(group))]
    return as_typed(np.rint(level / unit) * unit, 11)
