"""Works out which logged auctions sold, and at what price, allowing for rounding in the log.

A bid below its floor has lost, unless the logger rounded it: a winner at a floor of 0.443 appears
as 0.44 in a log of cents. `sales_of` tells rounded winners from losers for the tuner's learner,
which knows the exact floors. A lift takes its prices from `measurement/day/revenue.py`.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.market.arm_labels import ARMS, HIGH, LOW
from reservekit.market.tally import Tally

TOLERANCE = 2e-7
"""The relative tolerance for comparing prices, which may have been stored as 32-bit floats."""

_STEPS = [float(f"{digits}e{power}") for power in range(6, -10, -1) for digits in (5, 2.5, 1)]
_LEAST_EVIDENCE = 5  # The fewest auctions from which rounding is inferred.
FEW = 0.02  # A share that is small enough to be noise.
CENT = 0.01


@dataclass(frozen=True, eq=False)
class Sales:
    """The prices paid in one round, and which bids under a floor were taken as rounded winners."""

    paid: Tally  # Prices by cell, with 0 for unsold. `tops` has weights, `seconds` their squares.
    rounded_bid: Floats  # In each cell, the bid that was taken for a rounded winner, or NaN.
    step: float | None = None  # The precision of the log's bids, such as 0.01.
    rounded: int = 0  # The number of bids just below their floor that count as sales at it,
    doubtful: int = 0  # and of those that count as unsold, but are suspiciously many.


def meets(bid: Floats, floor: Floats) -> Flags:
    return bid >= floor * (1 - TOLERANCE)


def sales_of(bids: Tally, floors: Floats, least_to_win: Floats) -> Sales:
    """Turn a tally of top bids into one of prices paid, for each round, segment and arm.

    `bids` has weights in `tops` and squared weights in `seconds`. For each of its groups, `floors`
    has the exact floor, and `least_to_win` has the lowest bid that surely won.
    """
    under = (bids.price > 0) & ~meets(bids.price, least_to_win[bids.group])
    rounded_bid = np.full(len(floors), np.nan)
    if not under.any():
        return Sales(bids, rounded_bid)
    step = common_step(bids.price)
    rounded = _rounded_winners(bids, under, floors, step) if step else np.zeros_like(under)
    lost = under & ~rounded
    price = np.where(rounded, floors[bids.group], np.where(lost, 0.0, bids.price))
    rounded_bid[bids.group[rounded]] = bids.price[rounded]
    return Sales(
        Tally.of(bids.group, price, bids.tops, bids.seconds),
        rounded_bid,
        step,
        round(effective_counts(bids, rounded, len(floors)).sum()),
        _crowding(bids, lost, floors, step or 0.0),
    )


def common_step(prices: Floats) -> float | None:
    """Return the largest round number, such as 0.01 or 0.25, that divides every price."""

    def divides(step: float, some: Floats) -> bool:
        return bool((np.abs(np.rint(some / step) * step - some) <= TOLERANCE * some).all())

    sample = prices[:: max(len(prices) // 1000, 1)]
    # A very fine step would seem to divide any price, so such steps are not tried.
    finest = 10 * TOLERANCE * prices[prices > 0].min()
    coarse = (step for step in _STEPS if step > finest)
    return next((step for step in coarse if divides(step, sample) and divides(step, prices)), None)


def _rounded_winners(bids: Tally, under: Flags, floors: Floats, step: float) -> Flags:
    """Flag the winning bids that the log rounded down to less than one `step` below the floor.

    Either of two signs is enough. One is that the log keeps no losing bids: the high arm has none
    of the lower bids that the low arm shows. The other is that bids at an arm's rounded floor are
    far commoner in that arm than in the other.
    """
    cells, (segment, arm) = len(floors), np.divmod(bids.group, len(ARMS))
    rounded = (np.floor(floors / step * (1 + 1e-12)) * step).reshape(-1, len(ARMS))

    def count(entries: Flags) -> Floats:
        return effective_counts(bids, entries, cells).reshape(-1, len(ARMS))

    def at(floor_of: Ints) -> Flags:
        return np.abs(bids.price - rounded[segment, floor_of]) < step / 2

    close = under & at(arm)
    near, sizes = count(close), np.maximum(count(bids.price >= 0), 1)
    far = count(under & ~close).sum(axis=1)
    growth = sizes[:, HIGH] / sizes[:, LOW]

    between = count((bids.price > 0) & (bids.price < rounded[segment, HIGH] - step / 2))
    missing = (between[:, LOW] * np.minimum(growth, 1)).sum()
    no_losers = missing >= _LEAST_EVIDENCE and far.sum() <= FEW * missing

    # Count each probe's bids at the other's rounded floor, scaled to the smaller probe's size.
    scale = np.minimum(np.column_stack([growth, 1 / growth]), 1)
    other = count(at(np.where(arm == LOW, HIGH, LOW)))[:, [LOW, HIGH]] * scale
    own = near[:, [LOW, HIGH]] * scale
    own, other = own.sum(axis=1), (other[:, ::-1] * (own > 0)).sum(axis=1)
    follows = far_more(own, other) | (far_more(own.sum(), other.sum()) & (own > 2 * other))
    won: Flags = follows | (no_losers & (far <= FEW * near.sum(axis=1)))
    return close & won[segment]


def _crowding(bids: Tally, lost: Flags, floors: Floats, step: float) -> int:
    """Count losing bids that bunch suspiciously just under a floor, as rounded winners would."""
    # The band is about a cent wide even with no common step, as only some bids may be rounded.
    band = np.maximum(np.clip(CENT, 0.01 * floors, 0.1 * floors), step) * (1 + 1e-4)
    depth = (floors[bids.group] - bids.price) / band[bids.group]
    by_cell = [
        effective_counts(bids, entries, len(floors))
        for entries in (lost & (depth <= 1), lost & (depth > 1) & (depth <= 2), bids.price >= 0)
    ]
    # Thin segments may show crowding only in their total, so that is tested as one more cell.
    first, second, sizes = (np.append(counts, counts.sum()) for counts in by_cell)
    crowded = (first > FEW * sizes) & far_more(first, second)
    return round(first[-1] if crowded[-1] else first[crowded].sum())


def far_more(first: Floats, second: Floats) -> Flags:
    """Test whether the count `first` exceeds twice `second` by over three standard errors."""
    return first - 2 * second > 3 * np.sqrt(first + 4 * second)


def effective_counts(bids: Tally, entries: Flags, cells: int) -> Floats:
    """Return the effective sample size of the flagged `entries` in each group of the tally."""
    group = bids.group[entries]
    weight, squares = (sum_by(group, each[entries], cells) for each in (bids.tops, bids.seconds))
    return np.divide(weight**2, squares, out=np.zeros(cells), where=squares > 0)


def logged_as(logged: Floats, floors: Floats) -> Flags:
    """Flag logged floors that equal the expected `floors`, up to rounding to 4 places or cents."""
    rounding = np.where(_in_cents(logged) & (logged > 0), 0.999 * CENT, 1.01e-4)
    return np.abs(logged - floors) <= rounding + 1e-6 * logged


def _in_cents(prices: Floats) -> Flags:
    return np.abs(prices / CENT - np.rint(prices / CENT)) < 1e-4
