"""The sweep of `solvers.shared.sweep`, for several sums of the parts of a log at once.

The terms are sorted once, from the dearest down. Each part's running sums give its value at every
price, and a fit's value is the sum of its parts'. A fit chooses only among the prices that its own
sweep would have tried, and so chooses the same one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import Flags, Floats, Ints, order_by, price_codes, run_starts
from reservekit.market.limits import Window
from reservekit.solvers.shared.sweep import TOLERANCE, Terms
from reservekit.solvers.together.cells import PART_BITS

_PRICES_AT_ONCE = 2**13


def best_for_each(terms: Terms, takes: Flags, windows: Sequence[Window]) -> tuple[Floats, int]:
    """Each fit's best reserve in each row, and how many distinct prices the rows have in all.

    `takes` says which parts each fit is made of. Fits with the same limits share one window.
    """
    prices = _Prices.of(terms, takes, windows)
    low = np.array([window.low for window in windows])
    best, peak = np.full(low.shape, np.inf), np.zeros(low.shape)
    carried = np.zeros((2, takes.shape[1]))
    for first in range(0, len(prices.row), _PRICES_AT_ONCE):
        if first and prices.row[first] != prices.row[first - 1]:
            carried[:] = 0
        _advance(prices, slice(first, first + _PRICES_AT_ONCE), takes, carried, peak, best)
    return np.where(peak > 0, best, low), len(prices.row)


@dataclass(frozen=True)
class _Prices:
    """Each row's distinct prices, falling, and in `tried` a bit for each fit that may take one.

    The other arrays have an entry for each term, and `place` is that of its price.
    """

    row: Ints
    price: Floats
    tried: NDArray[np.uint16]
    place: Ints
    part: Ints
    slope: Floats
    constant: Floats

    @staticmethod
    def of(terms: Terms, takes: Flags, windows: Sequence[Window]) -> "_Prices":
        shared: dict[int, tuple[Window, int]] = {}
        for fit, window in enumerate(windows):
            shared[id(window)] = window, shared.get(id(window), (window, 0))[1] | 1 << fit
        # Each limit joins the terms, as an empty one. No limit is as good as one over every bid.
        ends = [end for window, _ in shared.values() for end in (window.low, window.high)]
        limits, count = np.concatenate(ends), len(terms.price)
        is_open = np.isinf(limits)
        price = np.concatenate([terms.price, np.where(is_open, 0.0, limits)])
        codes = price_codes(price)
        falling = codes.max() + 1 - codes
        falling[count:][is_open] = 0
        rows = np.arange(len(ends[0]))
        row = np.concatenate([terms.group >> PART_BITS, *[rows] * len(ends)])

        order = order_by(row, falling)
        is_new = np.zeros(len(order), bool)
        is_new[starts := run_starts(row.take(order), falling.take(order))] = True
        place, heads, is_term = np.cumsum(is_new) - 1, order.take(starts), order < count
        limit_at = np.empty(len(limits), np.int64)
        limit_at[order[~is_term] - count] = place[~is_term]
        order, place = order[is_term], place[is_term]
        part = terms.group.take(order) & (2**PART_BITS - 1)

        tried = _fits_with_terms(takes, place, part, len(heads))
        edges = np.zeros(len(heads) + 1, np.int32)
        for (low, high), (_, bits) in zip(
            limit_at.reshape(len(shared), 2, -1), shared.values(), strict=True
        ):
            tried[low] |= bits
            tried[high] |= bits
            edges[high] += bits
            edges[low + 1] -= bits
        tried &= np.cumsum(edges[:-1], dtype=np.int32).astype(np.uint16)
        slope, constant = terms.slope.take(order), terms.constant.take(order)
        return _Prices(row.take(heads), price.take(heads), tried, place, part, slope, constant)


def _fits_with_terms(takes: Flags, place: Ints, part: Ints, prices: int) -> NDArray[np.uint16]:
    """For each price, a bit for each fit that has a term there."""
    present = np.zeros(prices << PART_BITS, bool)
    present[place << PART_BITS | part] = True
    parts = np.packbits(present, bitorder="little").view("<u2")
    own = takes @ (1 << np.arange(takes.shape[1]))
    meets = (np.arange(2 ** takes.shape[1])[:, None] & own) > 0
    return (meets @ (1 << np.arange(len(takes)))).astype(np.uint16).take(parts)


def _advance(
    prices: _Prices, span: slice, takes: Flags, carried: Floats, peak: Floats, best: Floats
) -> None:
    """Go down through these prices, and bring the last three arguments up to date.

    `carried` has the sums of the dearer prices of the first row. Before each row there is a spare
    column that brings the running sums back to zero, so that cents lose nothing beside billions.
    """
    row, (fits, parts) = prices.row[span], takes.shape
    rows = slice(int(row[0]), int(row[-1]) + 1)
    column = np.arange(1, len(row) + 1) + (row - row[0])
    spare, width = column[run_starts(row)] - 1, int(column[-1]) + 1
    sizes = np.diff(spare, append=width)
    terms = slice(*np.searchsorted(prices.place, [span.start, span.stop]))
    cell = prices.part[terms] * width + column.take(prices.place[terms] - span.start)
    resets = (np.arange(parts)[:, None] * width + spare).ravel()

    def running(values: Floats, before: Floats) -> Floats:
        sums = np.bincount(cell, values, parts * width).astype(np.float64, copy=False)
        sums[1::width] += before
        sums[resets[1:]] = -np.add.reduceat(sums, resets)[:-1]
        np.cumsum(sums, out=sums)
        if (left_over := sums.take(resets)).any():
            sums -= np.repeat(left_over, np.tile(sizes, parts))
        before[:] = sums[width - 1 :: width]
        return sums.reshape(parts, width)

    price, tried = np.zeros(width), np.zeros(width, np.uint16)
    price[column], tried[column] = prices.price[span], prices.tried[span]
    value = running(prices.slope[terms], carried[0])
    value *= price
    value += running(prices.constant[terms], carried[1])
    value = takes.astype(np.float64) @ value
    value *= (tried & (1 << np.arange(fits, dtype=np.uint16))[:, None]) > 0

    firsts = (np.arange(fits)[:, None] * width + spare).ravel()
    highest = np.maximum.reduceat(value.ravel(), firsts).reshape(fits, -1)
    peak[:, rows] = highest = np.maximum(highest, peak[:, rows])
    enough = np.where(highest > 0, highest - TOLERANCE * highest, np.inf)
    tied = np.flatnonzero(value.ravel() >= np.repeat(enough.ravel(), np.tile(sizes, fits)))
    # Prices fall, so the last of a row's ties is its lowest.
    owner = np.searchsorted(firsts, tied, side="right") - 1
    last = np.flatnonzero(np.diff(owner, append=-1))
    fit, own = np.divmod(owner[last], len(spare))
    best[fit, rows.start + own] = price.take(tied[last] - fit * width)
