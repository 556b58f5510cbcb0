"""Prepares a log for pooling, and cross-validates how much each row borrows from its parent."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, Ints, factorize, sum_by
from reservekit.core.progress import announce
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FOLDS, FitSpec, fold_of
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog
from reservekit.solvers.pooling.curves import MOST_COLUMNS, RowCurves
from reservekit.solvers.pooling.hierarchy import PriceLevels, RowHierarchy, RowLayer, price_levels
from reservekit.solvers.pooling.sums import (
    CONSTANT,
    COUNT,
    SALES,
    SLOPE,
    CellSums,
    OfferSource,
    PriceGrid,
    sum_by_cell,
)

_ENOUGH_TO_VALIDATE = 30_000
_MOST_FROM_A_SEGMENT = 100
_EXPECTED_TO_SHOW = 3
_BYTES_PER_CURVE = 10 * MOST_COLUMNS // 2


@dataclass(frozen=True)
class PooledLog:
    """A log summarised for pooling. Only the first `folds` folds are used for validation."""

    log: AuctionLog
    spec: FitSpec
    source: OfferSource
    grid: PriceGrid
    hierarchy: RowHierarchy
    cells: CellSums
    folds: int

    @staticmethod
    def of(
        log: AuctionLog, spec: FitSpec, source: OfferSource, grid: PriceGrid, validate: bool
    ) -> "PooledLog":
        """Summarise a log for pooling. With `validate`, sums are also kept apart by fold."""
        folds = min(math.ceil(FOLDS * _ENOUGH_TO_VALIDATE / max(log.count, 1)), FOLDS) * validate

        def fold(batch: Auctions) -> Ints:
            return np.minimum(fold_of(spec.seed, batch), folds)

        cells = sum_by_cell(log, source, grid, fold, folds + 1)
        segments = np.flatnonzero(log.segment_sizes)
        hierarchy = RowHierarchy.of(
            log.names, segments, cells.row, cells.sums[COUNT], source.by_bidder
        )
        log.require_memory(_BYTES_PER_CURVE * len(hierarchy.pairs), "pooling this many rows")
        cells = replace(cells, row=np.searchsorted(hierarchy.pairs, cells.row))
        return PooledLog(log, spec, source, grid, hierarchy, cells, folds)

    def without_empty_rows(self) -> "PooledLog":
        """The summary without rows that have no bids, which may be most of a table by bidder."""
        seen, row = factorize(self.cells.row)
        hierarchy = self.hierarchy.only(seen)
        return replace(self, hierarchy=hierarchy, cells=replace(self.cells, row=row))

    @cached_property
    def layers(self) -> list[RowLayer]:
        return self.hierarchy.layers()

    @cached_property
    def levels(self) -> PriceLevels:
        return price_levels(self.hierarchy, self.cells, self.grid)

    def curves(self, rows: RowLayer, scaled: bool, with_sales: bool) -> RowCurves:
        """Build the curve of revenue against reserve for each of these table rows.

        Fallback rows will price new segments, so no large segment is allowed to dominate them.
        """
        cells = self.cells
        if rows.depth < len(self.hierarchy.values):
            sizes = self.log.segment_sizes[self.hierarchy.segment[cells.row]]
            cells = replace(cells, sums=cells.sums / (1 + sizes / _MOST_FROM_A_SEGMENT))
        return self.curves_from(rows, cells, self.levels, scaled, with_sales)

    def curves_from(
        self, rows: RowLayer, cells: CellSums, levels: PriceLevels, scaled: bool, with_sales: bool
    ) -> RowCurves:
        level = levels.of(rows) if scaled else np.full(len(rows), round(levels.by_depth[0][0]))
        cells = replace(cells, row=rows.of_pair[cells.row])
        return RowCurves.of(cells, level, rows, self.grid, with_sales)

    def evidence(self, rows: RowLayer) -> Ints:
        """The number of auctions behind each row or, for a bidder's row, the number of its bids."""
        if rows.by_bidder:
            counts = sum_by(rows.of_pair[self.cells.row], self.cells.sums[COUNT], len(rows))
        else:
            sizes = self.log.segment_sizes[self.hierarchy.segment] * (self.hierarchy.bidder < 0)
            counts = sum_by(rows.of_pair, sizes, len(rows))
        return np.rint(counts).astype(np.int64)

    def unsold(self, rows: RowLayer) -> Floats:
        values = self.source.unsold[self.hierarchy.segment]
        return sum_by(rows.of_pair, values, len(rows)) / np.bincount(rows.of_pair)

    def window(self, rows: RowLayer) -> Window:
        """Return each row's range of allowed reserves, using the lowest limit of its segments."""
        log, segment, floors = self.log, self.hierarchy.segment, np.full(len(rows), np.inf)
        lowest = self._lowest_floors[segment]
        if log.has_values:
            lowest = np.maximum(lowest, log.lowest_values[segment])
        np.minimum.at(floors, rows.of_pair, lowest)
        by_bidder, needs_keys = self.hierarchy.by_bidder, self.spec.limits.depend_on_keys
        keys = rows.keys(log.names, by_bidder) if needs_keys else []
        return self.spec.window_for(log, keys, floors)

    @cached_property
    def _lowest_floors(self) -> Floats:
        """The lowest floor per segment. With random floors, tiny segments use the log's."""
        log, lowest = self.log, self.log.lowest_floors
        if log.random_floors is None:
            return lowest
        least = lowest[-1]
        share = log.total(lambda batch: np.count_nonzero(batch.floor <= least)) / log.count
        return np.where(log.segment_sizes * share < _EXPECTED_TO_SHOW, least, lowest[:-1])


_STRENGTHS = (10_000, 1_000, 300, 100, 30, 5)
_SAFE_STRENGTH = 100
_ROWS_VALIDATED = 60_000


@dataclass(frozen=True)
class Borrowing:
    """How much to pool: each row adds `strength` auctions' worth of its parent's revenue curve.

    If `scaled`, the parent's curve is first rescaled to match the row's typical bid.
    """

    strength: int
    scaled: bool


_TRIED = [Borrowing(each, scaled) for each in _STRENGTHS for scaled in (True, False)]


def best_borrowing(pool: PooledLog) -> Borrowing:
    """The amount of pooling that earns most out of fold. Ties go to the strongest pooling.

    Weak pooling is the risky choice, so it must lead by a standard error.
    """
    if not len(pool.cells.row) or len((pool := pool.without_empty_rows()).layers[-1]) == 1:
        return _TRIED[0]
    rows = pool.layers[-1]
    window, unsold = pool.window(rows), pool.unsold(rows)
    folds, earned = min(pool.folds, max(_ROWS_VALIDATED // len(rows), 1)), []
    for fold in range(folds):
        announce("Choosing how much to pool", fold / folds)
        earned.append(_earned(pool, fold, window, unsold))
    by_row = np.hstack(earned)
    total, is_safe = by_row.sum(axis=1), np.array([e.strength >= _SAFE_STRENGTH for e in _TRIED])
    safest = int(np.argmax(np.where(is_safe, total, -np.inf)))
    variances = (by_row - by_row[safest]).var(axis=1) if by_row.shape[1] else 0.0
    total -= ~is_safe * np.sqrt(by_row.shape[1] * variances)
    return _TRIED[int(np.argmax(total >= total.max() - 1e-9 * abs(total.max())))]


def _earned(pool: PooledLog, fold: int, window: Window, unsold: Floats) -> Floats:
    """Return each table row's revenue on one held-out fold, for each amount of pooling tried."""
    rows = pool.layers[-1]
    training, held = (pool.cells.where((pool.cells.fold == fold) == inside) for inside in (0, 1))
    levels = price_levels(pool.hierarchy, training, pool.grid)
    scored, place = factorize(rows.of_pair[held.row])
    constant = held.sums[CONSTANT] - held.sums[SALES] * unsold[scored][place]
    earned = np.zeros((len(_TRIED), len(scored)))
    for scaled in (True, False):
        curves = pool.curves_from(rows, training, levels, scaled, bool(unsold.any()))
        for at, each in enumerate(_TRIED):
            if each.scaled == scaled:
                price = curves.peaks(each.strength, unsold, window, scored)
                counts = held.cell >= pool.grid.cell(price)[place]
                gain = (held.sums[SLOPE] * price[place] + constant) * counts
                earned[at] = sum_by(place, gain, len(scored))
    return earned
