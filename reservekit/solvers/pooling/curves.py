"""Each row's curve of revenue against its reserve, with some auctions' worth of its parent's.

Prices and revenue are divided by the row's level, so that rows at different levels can be added up.
A parent's curve is the sum of its rows', with the same number of auctions' worth of its own
parent's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import Floats, Ints, order_by, run_starts, sum_by
from reservekit.market.limits import Window
from reservekit.solvers.pooling.hierarchy import RowLayer
from reservekit.solvers.pooling.sums import (
    CONSTANT,
    COUNT,
    SALES,
    SLOPE,
    WEIGHT,
    CellSums,
    PriceGrid,
)

Matrix = NDArray[np.float32]

MOST_COLUMNS = 320
_CELLS_AT_ONCE = 2**17
_LOW_TAIL, _HIGH_TAIL, _LEAST_ABOVE = 0.002, 0.001, 3
_LEAST_SALES = ((6, 0.1), (20, 0.02))
"""A reserve must sell this many auctions or this share of them, by each of these pairs."""
_TIE, _VAST = 1e-6, 1e20
_MOST_BETWEEN_BIDDERS = 100
"""Bidders differ far more than segments do, once their levels are taken out."""


@dataclass(frozen=True)
class RowCurves:
    """A row for each table row. Column `c` is at cell `first + c`, but column 0 is no reserve.

    `own` holds revenue, and then sales if they matter. Both count as many auctions as `count`.
    `families` sums them, and their counts, for each group of each of `parents`. In a table
    `by_bidder`, the first of those is all bidders together.
    """

    grid: PriceGrid
    first: Ints
    level: Floats
    count: Floats
    own: list[Matrix]
    parents: list[Ints]
    families: list[tuple[Floats, list[Matrix]]]
    by_bidder: bool

    @staticmethod
    def of(
        steps: CellSums, level: Ints, table: RowLayer, grid: PriceGrid, with_sales: bool
    ) -> "RowCurves":
        """`level` has a cell for each row. The steps are numbered by row."""
        rows, relative = len(level), steps.cell - level[steps.row]
        start, width = _columns(relative, steps.sums[COUNT])
        first, column = level + start, np.clip(relative - start, 0, width - 1)
        count, weight = (sum_by(steps.row, steps.sums[at], rows) for at in (COUNT, WEIGHT))
        worth, price_level = count / np.where(weight > 0, weight, 1.0), grid.level(level)
        own = [np.empty((rows, width), np.float32) for _ in range(1 + with_sales)]
        order, size = order_by(steps.row), max(_CELLS_AT_ONCE // width, 1)
        bounds = np.searchsorted(steps.row[order], np.arange(0, rows + size, size))
        finite = np.nan_to_num(grid.prices, posinf=0.0)
        for piece, top in enumerate(range(0, rows, size)):
            some, entries = slice(top, top + size), order[bounds[piece] : bounds[piece + 1]]
            shape = (len(level[some]), width)
            place = (steps.row[entries] - top) * width + (width - 1 - column[entries])
            slope, constant, *sales = (
                sum_by(place, steps.sums[at, entries], shape[0] * width).reshape(shape).cumsum(1)
                for at in (SLOPE, CONSTANT, SALES)[: 2 + with_sales]
            )
            slope *= finite.take(first[some, None] + np.arange(width)[::-1], mode="clip")
            slope[:, -1] = 0
            slope += constant
            slope -= constant[:, -1:]
            own[0][some] = slope[:, ::-1] * (worth / price_level)[some, None]
            for matrix, sold in zip(own[1:], sales, strict=True):
                matrix[some] = (sold - sold[:, -1:])[:, ::-1] * worth[some, None]
        families = _families(count, own, table.parents)
        return RowCurves(
            grid, first, price_level, count, own, table.parents, families, table.by_bidder
        )

    def peaks(
        self, strength: float, unsold: Floats, window: Window, rows: Ints | None = None
    ) -> Floats:
        """The best price for each of these rows, with `strength` auctions' worth of its parent.

        `unsold` and `window` have an entry for every row. A price may need rounding to a tick.
        """
        rows = np.arange(len(self.first)) if rows is None else rows
        priors, width = self._priors(strength), self.own[0].shape[1]
        columns = np.arange(width, dtype=np.float32)
        best = np.zeros(len(rows), np.int64)
        low, high = window.low[rows], window.high[rows]
        lowest = np.clip(self.grid.cell(low) - self.first[rows], 0, width - 1)
        # Column 1 also speaks for a greatest reserve that lies under every bid.
        highest = np.searchsorted(self.grid.prices, high) - self.first[rows]
        highest = np.maximum(highest, np.maximum(lowest, 1))
        for top in range(0, len(rows), size := max(_CELLS_AT_ONCE // width, 1)):
            at = slice(top, top + size)
            some = rows[at]
            value, *sales = (own[some] for own in self.own)
            for matrix, prior in zip([value, *sales], priors, strict=False):
                matrix += prior[self.parents[-1][some]]
            for sold in sales:
                worth = np.clip(unsold[some] / self.level[some], -_VAST, _VAST)
                value -= sold * worth.astype(np.float32)[:, None]
            # Of prices that earn alike, the lowest is taken.
            value -= (_TIE / width * (self.count[some, None] + 1)).astype(np.float32) * columns
            if lowest[at].any() or (highest[at] < width - 1).any():
                value[(columns < lowest[at, None]) | (columns > highest[at, None])] = -np.inf
            best[at] = value.argmax(axis=1)
        prices = self.grid.prices.take(self.first[rows] + best, mode="clip")
        return np.clip(np.where((best > 0) & np.isfinite(prices), prices, 0.0), low, high)

    def _priors(self, strength: float) -> list[Matrix]:
        """`strength` auctions' worth of the curves of each of the finest parents."""
        priors: list[Matrix] = []
        lent = 0.0
        for depth, (count, sums) in enumerate(self.families):
            if priors:
                above = np.zeros(len(count), np.int64)
                above[self.parents[depth]] = self.parents[depth - 1]
                sums = [own + prior[above] for own, prior in zip(sums, priors, strict=True)]
                count = count + lent
            lent = (
                min(strength, _MOST_BETWEEN_BIDDERS) if self.by_bidder and not depth else strength
            )
            share = (lent / np.maximum(count, 1e-9)).astype(np.float32)[:, None]
            priors = [own * share for own in sums]
        return priors


def least_sales(auctions: Floats) -> Floats:
    """Fewer sales than this may be mistyped bids, or the luck of a heavy tail."""
    return np.max([np.minimum(most, share * auctions) for most, share in _LEAST_SALES], axis=0)


def _columns(relative: Ints, count: Floats) -> tuple[int, int]:
    """The first cell and the number of cells, about a row's level, that nearly all bids lie in.

    No reserve is tried that only a handful of bids in the whole log would reach.
    """
    if not count.any():
        return 0, 1
    least = int(relative.min())
    up_to = np.cumsum(np.bincount(relative - least, count))
    total = up_to[-1]
    above = min(max(_HIGH_TAIL * total, _LEAST_ABOVE, float(least_sales(total))), total / 2)
    low, middle, high = np.searchsorted(
        up_to, [_LOW_TAIL * total, total / 2, total - above], "right"
    )
    high = min(high, middle + 3 * MOST_COLUMNS // 4)
    low = max(low - 2, high + 1 - MOST_COLUMNS)
    return int(least + low), int(high + 1 - low)


def _families(
    count: Floats, own: list[Matrix], parents: list[Ints]
) -> list[tuple[Floats, list[Matrix]]]:
    """Each grouping is summed from the next finer one. Every group has a row."""
    families: list[tuple[Floats, list[Matrix]]] = []
    finer = np.arange(len(count))
    for groups in reversed(parents):
        above = np.zeros(len(count), np.int64)
        above[finer] = groups
        order = order_by(above)
        starts = run_starts(above[order])
        count = np.add.reduceat(count[order], starts)
        own, finer = [np.add.reduceat(each[order], starts) for each in own], groups
        families.insert(0, (count, own))
    return families
