"""Curves of revenue against the reserve for each table row, blended with its parent row's curve.

Prices and revenue are divided by the row's price level, so that rows at different levels can be
added up. A parent's curve is the sum of its rows' curves, blended in turn with its own parent's.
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
"""The most that a bidder borrows from other bidders, whose curves differ more than segments'."""


@dataclass(frozen=True)
class RowCurves:
    """Revenue against reserve for each table row at one level of detail, such as per segment.

    `own` has a matrix of revenue and perhaps one of sales, each scaled to `count` auctions. Column
    `c` is grid price `first + c`, but column 0 means no reserve. `parent_sums` totals them for each
    broader grouping in `parents`. If `by_bidder`, the first grouping is all bidders together.
    """

    grid: PriceGrid
    first: Ints
    level: Floats
    count: Floats
    own: list[Matrix]
    parents: list[Ints]
    parent_sums: list[tuple[Floats, list[Matrix]]]
    by_bidder: bool

    @staticmethod
    def of(
        cells: CellSums, level: Ints, table: RowLayer, grid: PriceGrid, with_sales: bool
    ) -> "RowCurves":
        """Build the curves from per-row sums. `level` is the grid index of a row's typical bid."""
        rows, relative = len(level), cells.cell - level[cells.row]
        start, width = _columns(relative, cells.sums[COUNT])
        first, column = level + start, np.clip(relative - start, 0, width - 1)
        count, weight = (sum_by(cells.row, cells.sums[at], rows) for at in (COUNT, WEIGHT))
        worth, price_level = count / np.where(weight > 0, weight, 1.0), grid.level(level)
        own = [np.empty((rows, width), np.float32) for _ in range(1 + with_sales)]
        order, size = order_by(cells.row), max(_CELLS_AT_ONCE // width, 1)
        bounds = np.searchsorted(cells.row[order], np.arange(0, rows + size, size))
        finite = np.nan_to_num(grid.prices, posinf=0.0)
        for piece, top in enumerate(range(0, rows, size)):
            some, entries = slice(top, top + size), order[bounds[piece] : bounds[piece + 1]]
            shape = (len(level[some]), width)
            place = (cells.row[entries] - top) * width + (width - 1 - column[entries])
            slope, constant, *sales = (
                sum_by(place, cells.sums[at, entries], shape[0] * width).reshape(shape).cumsum(1)
                for at in (SLOPE, CONSTANT, SALES)[: 2 + with_sales]
            )
            slope *= finite.take(first[some, None] + np.arange(width)[::-1], mode="clip")
            slope[:, -1] = 0
            slope += constant
            slope -= constant[:, -1:]
            own[0][some] = slope[:, ::-1] * (worth / price_level)[some, None]
            for matrix, sold in zip(own[1:], sales, strict=True):
                matrix[some] = (sold - sold[:, -1:])[:, ::-1] * worth[some, None]
        parent_sums = _parent_sums(count, own, table.parents)
        return RowCurves(
            grid, first, price_level, count, own, table.parents, parent_sums, table.by_bidder
        )

    def peaks(
        self, strength: float, unsold: Floats, window: Window, rows: Ints | None = None
    ) -> Floats:
        """Find each row's best reserve, with `strength` auctions' worth of parent data mixed in.

        `unsold` and `window` must cover all rows, not just `rows`. Results may be off the tick.
        """
        rows = np.arange(len(self.first)) if rows is None else rows
        priors, width = self._priors(strength), self.own[0].shape[1]
        columns = np.arange(width, dtype=np.float32)
        best = np.zeros(len(rows), np.int64)
        low, high = window.low[rows], window.high[rows]
        lowest = np.clip(self.grid.cell(low) - self.first[rows], 0, width - 1)
        # An upper limit below every bid is scored as column 1.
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
        """Return the revenue curves of the rows' direct parents, scaled to `strength` auctions."""
        priors: list[Matrix] = []
        borrowed = 0.0
        for depth, (count, sums) in enumerate(self.parent_sums):
            if priors:
                above = np.zeros(len(count), np.int64)
                above[self.parents[depth]] = self.parents[depth - 1]
                sums = [own + prior[above] for own, prior in zip(sums, priors, strict=True)]
                count = count + borrowed
            borrowed = (
                min(strength, _MOST_BETWEEN_BIDDERS) if self.by_bidder and not depth else strength
            )
            share = (borrowed / np.maximum(count, 1e-9)).astype(np.float32)[:, None]
            priors = [own * share for own in sums]
        return priors


def least_sales(auctions: Floats) -> Floats:
    """Return how many auctions a reserve must sell to be trusted. Fewer could be typos or luck."""
    return np.max([np.minimum(most, share * auctions) for most, share in _LEAST_SALES], axis=0)


def _columns(relative: Ints, count: Floats) -> tuple[int, int]:
    """Choose the grid prices to try, as (first index relative to a row's typical bid, count).

    They cover most bids, and omit prices that only a few bids in the whole log would reach.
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


def _parent_sums(
    count: Floats, own: list[Matrix], parents: list[Ints]
) -> list[tuple[Floats, list[Matrix]]]:
    """Total the rows' auction counts and revenue curves by each broader grouping in `parents`."""
    parent_sums: list[tuple[Floats, list[Matrix]]] = []
    finer = np.arange(len(count))
    for groups in reversed(parents):
        above = np.zeros(len(count), np.int64)
        above[finer] = groups
        order = order_by(above)
        starts = run_starts(above[order])
        count = np.add.reduceat(count[order], starts)
        own, finer = [np.add.reduceat(each[order], starts) for each in own], groups
        parent_sums.insert(0, (count, own))
    return parent_sums
