"""The search for the best reserve, run for several overlapping subsets of a log at once.

The log is cut into disjoint parts, such as folds, and each subset (a "fit") is a union of parts.
One sort and running sums give each part's revenue at every price. A fit tries only the prices that
`solvers.sweep` would try on that subset alone, and so chooses the same reserve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    order_by,
    price_codes,
    run_lengths,
    run_numbers,
    run_starts,
    sum_by,
)
from reservekit.market.limits import Window
from reservekit.solvers.one_pass.terms import PART_BITS
from reservekit.solvers.sweep import TOLERANCE, Terms

_PRICES_AT_ONCE = 2**14
_DEPTH = 2**3


def best_for_each(terms: Terms, fit_parts: Flags, windows: Sequence[Window]) -> tuple[Floats, int]:
    """Return each table row's best reserve on each subset of the log, and the count of prices.

    Row `i` of `fit_parts` marks the folds in subset `i`. Equal `windows` should be the same object.
    """
    prices = _Prices.of(terms, fit_parts, windows)
    low = np.array([window.low for window in windows])
    best, peak = np.full(low.shape, np.inf), np.zeros(low.shape)
    carried = np.zeros(2 * fit_parts.shape[1])
    for first in range(0, len(prices.row), _PRICES_AT_ONCE):
        if first and prices.row[first] != prices.row[first - 1]:
            carried[:] = 0
        _advance(prices, slice(first, first + _PRICES_AT_ONCE), fit_parts, carried, peak, best)
    return np.where(peak > 0, best, low), len(prices.row)


@dataclass(frozen=True)
class _Prices:
    """The candidate prices of each table row, highest first, and the revenue formulas at them.

    `tried` has a bit for each fit that may pick the price. `place` is each formula's price index.
    """

    row: Ints
    price: Floats
    tried: NDArray[np.uint16]
    place: Ints
    part: Ints
    slope: Floats
    constant: Floats

    @staticmethod
    def of(terms: Terms, fit_parts: Flags, windows: Sequence[Window]) -> "_Prices":
        distinct = {id(window): window for window in windows}.values()
        # Limits are candidates too. A row with no upper limit repeats its lower one.
        ends = [np.where(np.isinf(end), w.low, end) for w in distinct for end in (w.low, w.high)]
        price = np.concatenate([terms.price, *ends])
        row = np.concatenate([terms.group >> PART_BITS, *(np.arange(len(end)) for end in ends)])
        codes = price_codes(price)
        order = order_by(row, codes.max() - codes)
        starts = run_starts(row.take(order), codes.take(order))
        row, price = row.take(order.take(starts)), price.take(order.take(starts))
        is_term = order < len(terms.price)
        place, order = run_numbers(starts, len(order))[is_term], order[is_term]
        part = terms.group.take(order) & (2**PART_BITS - 1)

        tried = _fits_with_terms(fit_parts, place, part, len(row))
        for window in distinct:
            bits = np.uint16(sum(1 << fit for fit, own in enumerate(windows) if own is window))
            low, high = window.low.take(row), window.high.take(row)
            tried |= bits * ((price == low) | (price == high))
            tried &= ~(bits * ((price < low) | (price > high)))
        slope, constant = terms.slope.take(order), terms.constant.take(order)
        return _Prices(row, price, tried, place, part, slope, constant)


def _fits_with_terms(fit_parts: Flags, place: Ints, part: Ints, prices: int) -> NDArray[np.uint16]:
    """For each price, return a bit mask of the fits whose auctions include a bid at that price."""
    present = np.zeros(prices << PART_BITS, bool)
    present[place << PART_BITS | part] = True
    parts = np.packbits(present, bitorder="little").view("<u2")
    own = fit_parts @ (1 << np.arange(fit_parts.shape[1]))
    meets = (np.arange(2 ** fit_parts.shape[1])[:, None] & own) > 0
    return (meets @ (1 << np.arange(len(fit_parts)))).astype(np.uint16).take(parts)


def _advance(
    prices: _Prices, span: slice, fit_parts: Flags, carried: Floats, peak: Floats, best: Floats
) -> None:
    """Score one slice of the prices, and update each fit's `peak` revenue and `best` reserve.

    `carried` has the running sums left by the previous slice. Each table row's prices are padded
    into blocks of `_DEPTH`, which lie side by side. Running sums are then additions of long
    vectors, which is faster than `cumsum` where a table has thousands of short rows.
    """
    row, (fits, parts) = prices.row[span], fit_parts.shape
    rows, starts = slice(int(row[0]), int(row[-1]) + 1), run_starts(row)
    sizes = -(-run_lengths(starts, len(row)) // _DEPTH)
    firsts, stacks = np.cumsum(sizes) - sizes, int(sizes.sum())
    padded = np.arange(len(row)) + (firsts * _DEPTH - starts).take(row - row[0])
    stack, depth = padded // _DEPTH, padded & (_DEPTH - 1)
    price, tried = np.zeros((_DEPTH, 1, stacks)), np.zeros((_DEPTH, 1, stacks), np.uint16)
    slot = depth * stacks + stack
    price.ravel()[slot], tried.ravel()[slot] = prices.price[span], prices.tried[span]

    terms = slice(*np.searchsorted(prices.place, [span.start, span.stop]))
    cell = (depth * (2 * parts * stacks) + stack).take(prices.place[terms] - span.start)
    cell += prices.part[terms] * stacks
    both = np.concatenate([prices.slope[terms], prices.constant[terms]])
    sums = sum_by(np.append(cell, cell + parts * stacks), both, _DEPTH * 2 * parts * stacks)
    sums = sums.reshape(_DEPTH, 2 * parts, stacks)
    before = _sums_before(sums.sum(axis=0), firsts, sizes)
    before[:, : sizes[0]] += carried[:, None]
    for layer in sums:
        before = np.add(layer, before, out=layer)
    carried[:] = before[:, -1]
    sums[:, :parts] *= price
    sums[:, :parts] += sums[:, parts:]
    value = fit_parts.astype(np.float64) @ sums[:, :parts]
    value *= (tried & (1 << np.arange(fits, dtype=np.uint16))[:, None]) > 0

    highest = value.max(axis=0).ravel()
    owners = (np.arange(fits)[:, None] * stacks + firsts).ravel()
    most = np.maximum(np.maximum.reduceat(highest, owners), peak[:, rows].ravel())
    peak[:, rows] = most.reshape(fits, -1)
    enough = np.where(most > 0, most - TOLERANCE * most, np.inf)
    # Prices fall, so the lowest of a row's ties is the deepest in the last stack that has one.
    is_tied = highest >= np.repeat(enough, np.tile(sizes, fits))
    last = np.maximum.reduceat(is_tied * np.arange(1, len(highest) + 1, dtype=np.int32), owners)
    found = np.flatnonzero(last)
    last = last.take(found) - 1
    ties = value.reshape(_DEPTH, -1).take(last, axis=1) >= enough.take(found)
    deepest = (ties * np.arange(_DEPTH, dtype=np.int8)[:, None]).max(axis=0)
    fit = found // len(firsts)
    best[fit, rows.start + found - fit * len(firsts)] = price[deepest, 0, last - fit * stacks]


def _sums_before(totals: Floats, firsts: Ints, sizes: Ints) -> Floats:
    """For each block of prices, sum the `totals` of the earlier blocks in the same table row.

    The running sum is reset between rows, so huge sums in one cannot swamp tiny ones in another.
    """
    steps = np.roll(totals, 1, axis=1)
    steps[:, firsts] = 0
    steps[:, firsts[1:]] = -np.add.reduceat(steps, firsts, axis=1)[:, :-1]
    sums = np.cumsum(steps, axis=1)
    return sums - np.repeat(sums[:, firsts], sizes, axis=1)
