"""The search for the best reserve, run for several overlapping subsets of a log at once.

The terms are sorted once, from the highest price down. Each part's running sums give its value at
every price, and a fit's value is the sum over its parts. A fit considers only the prices that
`solvers.sweep` would have tried on its own auctions, and so chooses the same reserve.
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
    """Each fit's best reserve in each table row, and the total number of distinct prices.

    `fit_parts` marks the parts of the log in each fit. Fits with equal limits share one window.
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
    """Each table row's distinct prices, falling. `tried` masks the fits that may pick each.

    The other arrays have an entry for each term, and `place` is the index of its price.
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
        shared: dict[int, tuple[Window, int]] = {}
        for fit, window in enumerate(windows):
            shared[id(window)] = window, shared.get(id(window), (window, 0))[1] | 1 << fit
        # Each limit joins the terms, as an empty one. A row with no upper one repeats its lower.
        ends = [
            end
            for window, _ in shared.values()
            for end in (window.low, np.where(np.isinf(window.high), window.low, window.high))
        ]
        price, count = np.concatenate([terms.price, *ends]), len(terms.price)
        falling = price_codes(price)
        np.subtract(falling.max(), falling, out=falling)
        rows = np.arange(len(ends[0]))
        row = np.concatenate([terms.group >> PART_BITS, *[rows] * len(ends)])

        order = order_by(row, falling)
        row = row.take(order)
        starts = run_starts(row, falling.take(order))
        row, place = row.take(starts), run_numbers(starts, len(order))
        limits, own = np.flatnonzero(order >= count), np.flatnonzero(order < count)
        limit_at = np.empty(len(limits), np.int64)
        limit_at[order.take(limits) - count] = place.take(limits)
        price, order, place = price.take(order.take(starts)), order.take(own), place.take(own)
        part = terms.group.take(order) & (2**PART_BITS - 1)

        tried, highest_price = _fits_with_terms(fit_parts, place, part, len(row)), run_starts(row)
        edges = np.zeros(len(row) + 1, np.int32)
        for (low, high), (window, bits) in zip(
            limit_at.reshape(len(shared), 2, -1), shared.values(), strict=True
        ):
            tried[low] |= bits
            tried[high] |= bits
            edges[np.where(np.isinf(window.high), highest_price, high)] += bits
            edges[low + 1] -= bits
        tried &= np.cumsum(edges[:-1], dtype=np.int32).astype(np.uint16)
        slope, constant = terms.slope.take(order), terms.constant.take(order)
        return _Prices(row, price, tried, place, part, slope, constant)


def _fits_with_terms(fit_parts: Flags, place: Ints, part: Ints, prices: int) -> NDArray[np.uint16]:
    """For each price, a bit mask of the fits that have a term at that price."""
    present = np.zeros(prices << PART_BITS, bool)
    present[place << PART_BITS | part] = True
    parts = np.packbits(present, bitorder="little").view("<u2")
    own = fit_parts @ (1 << np.arange(fit_parts.shape[1]))
    meets = (np.arange(2 ** fit_parts.shape[1])[:, None] & own) > 0
    return (meets @ (1 << np.arange(len(fit_parts)))).astype(np.uint16).take(parts)


def _advance(
    prices: _Prices, span: slice, fit_parts: Flags, carried: Floats, peak: Floats, best: Floats
) -> None:
    """Sweep one span of prices, and update each fit's `peak` value and `best` reserve in place.

    `carried` has the running sums of the first row's higher prices. Each row is padded to whole
    stacks of `_DEPTH` prices, which lie side by side so that numpy works on long runs of memory.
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

    highest, owners = (
        value.max(axis=0).ravel(),
        (np.arange(fits)[:, None] * stacks + firsts).ravel(),
    )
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
    """For each stack of prices, the sum over the earlier stacks of the same table row.

    The running sum is reset between rows, so cents lose no precision beside billions.
    """
    steps = np.roll(totals, 1, axis=1)
    steps[:, firsts] = 0
    steps[:, firsts[1:]] = -np.add.reduceat(steps, firsts, axis=1)[:, :-1]
    sums = np.cumsum(steps, axis=1)
    return sums - np.repeat(sums[:, firsts], sizes, axis=1)
