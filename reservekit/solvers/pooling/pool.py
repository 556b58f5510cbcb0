"""Prepares a log for pooling, and cross-validates how much each row borrows from its parent."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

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

_ENOUGH_TO_JUDGE = 30_000
_MOST_FROM_A_SEGMENT = 100
_EXPECTED_TO_SHOW = 3
_BYTES_A_CURVE = 10 * MOST_COLUMNS // 2


@dataclass(frozen=True)
class PooledLog:
    """`steps` are numbered by the family's pairs. Folds from `folds` on are never judged on."""

    log: AuctionLog
    spec: FitSpec
    source: OfferSource
    grid: PriceGrid
    family: RowHierarchy
    steps: CellSums
    folds: int

    @staticmethod
    def of(
        log: AuctionLog, spec: FitSpec, source: OfferSource, grid: PriceGrid, judge: bool
    ) -> "PooledLog":
        """One fold of a large log is enough to `judge` on, and takes less memory."""
        folds = min(math.ceil(FOLDS * _ENOUGH_TO_JUDGE / max(log.count, 1)), FOLDS) * judge
        steps = sum_by_cell(log, source, grid, partial(_fold, spec.seed, folds), folds + 1)
        segments = np.flatnonzero(log.segment_sizes)
        family = RowHierarchy.of(
            log.names, segments, steps.row, steps.sums[COUNT], source.by_bidder
        )
        log.require_memory(_BYTES_A_CURVE * len(family.pairs), "pooling this many rows")
        steps = replace(steps, row=np.searchsorted(family.pairs, steps.row))
        return PooledLog(log, spec, source, grid, family, steps, folds)

    def without_empty_rows(self) -> "PooledLog":
        """Those rows lend nothing and are never judged, and may be most of a table by bidder."""
        seen, row = factorize(self.steps.row)
        return replace(self, family=self.family.only(seen), steps=replace(self.steps, row=row))

    @cached_property
    def generations(self) -> list[RowLayer]:
        return self.family.generations()

    @cached_property
    def levels(self) -> PriceLevels:
        return price_levels(self.family, self.steps, self.grid)

    def curves(self, rows: RowLayer, scaled: bool, with_sales: bool) -> RowCurves:
        """A fallback is for segments not yet seen, so no one segment may speak loudly in it."""
        steps = self.steps
        if rows.depth < len(self.family.values):
            sizes = self.log.segment_sizes[self.family.segment[steps.row]]
            steps = replace(steps, sums=steps.sums / (1 + sizes / _MOST_FROM_A_SEGMENT))
        return self.curves_from(rows, steps, self.levels, scaled, with_sales)

    def curves_from(
        self, rows: RowLayer, steps: CellSums, levels: PriceLevels, scaled: bool, with_sales: bool
    ) -> RowCurves:
        level = levels.of(rows) if scaled else np.full(len(rows), round(levels.by_depth[0][0]))
        steps = replace(steps, row=rows.of_pair[steps.row])
        return RowCurves.of(steps, level, rows, self.grid, with_sales)

    def evidence(self, rows: RowLayer) -> Ints:
        """Each row's auctions or, for a bidder, its offers."""
        if rows.by_bidder:
            counts = sum_by(rows.of_pair[self.steps.row], self.steps.sums[COUNT], len(rows))
        else:
            sizes = self.log.segment_sizes[self.family.segment] * (self.family.bidder < 0)
            counts = sum_by(rows.of_pair, sizes, len(rows))
        return np.rint(counts).astype(np.int64)

    def unsold(self, rows: RowLayer) -> Floats:
        values = self.source.unsold[self.family.segment]
        return sum_by(rows.of_pair, values, len(rows)) / np.bincount(rows.of_pair)

    def window(self, rows: RowLayer) -> Window:
        """A row may go as low as any of its segments may."""
        log, segment, floors = self.log, self.family.segment, np.full(len(rows), np.inf)
        lowest = self._lowest_floors[segment]
        if log.has_values:
            lowest = np.maximum(lowest, log.lowest_values[segment])
        np.minimum.at(floors, rows.of_pair, lowest)
        keys = rows.keys(log.names, self.family.by_bidder) if self.spec.limits.go_by_key else []
        return self.spec.window_for(log, keys, floors)

    @cached_property
    def _lowest_floors(self) -> Floats:
        """Under random floors, a segment may be too thin to have met the lowest one by chance."""
        log, lowest = self.log, self.log.lowest_floors
        if log.random_floors is None:
            return lowest
        least = lowest[-1]
        share = log.total(lambda batch: np.count_nonzero(batch.floor <= least)) / log.count
        return np.where(log.segment_sizes * share < _EXPECTED_TO_SHOW, least, lowest[:-1])


def _fold(seed: int, folds: int, batch: Auctions) -> Ints:
    return np.minimum(fold_of(seed, batch), folds)


_STRENGTHS = (10_000, 1_000, 300, 100, 30, 5)
_LEAST_ON_TRUST = 100
_ROWS_JUDGED = 60_000


@dataclass(frozen=True)
class Borrowing:
    """Each row takes `strength` auctions' worth of its parent's curve, at its own level or not."""

    strength: int
    scaled: bool


_TRIED = [Borrowing(each, scaled) for each in _STRENGTHS for scaled in (True, False)]


def best_borrowing(pool: PooledLog) -> Borrowing:
    """What earns most out of fold. Of equals, the one that borrows most.

    Borrowing little is the risky choice, so it must lead by a standard error.
    """
    if not len(pool.steps.row) or len((pool := pool.without_empty_rows()).generations[-1]) == 1:
        return _TRIED[0]
    rows = pool.generations[-1]
    window, unsold = pool.window(rows), pool.unsold(rows)
    folds, earned = min(pool.folds, max(_ROWS_JUDGED // len(rows), 1)), []
    for fold in range(folds):
        announce("Choosing how much to pool", fold / folds)
        earned.append(_earned(pool, fold, window, unsold))
    by_row = np.hstack(earned)
    total, is_safe = by_row.sum(axis=1), np.array([e.strength >= _LEAST_ON_TRUST for e in _TRIED])
    safest = int(np.argmax(np.where(is_safe, total, -np.inf)))
    total -= ~is_safe * np.sqrt(by_row.shape[1] * _variances(by_row - by_row[safest]))
    return _TRIED[int(np.argmax(total >= total.max() - 1e-9 * abs(total.max())))]


def _variances(rows: Floats) -> Floats:
    return rows.var(axis=1) if rows.shape[1] else np.zeros(len(rows))


def _earned(pool: PooledLog, fold: int, window: Window, unsold: Floats) -> Floats:
    """What each of `_TRIED`, fitted without the fold, earns in each row that the fold has."""
    rows = pool.generations[-1]
    training, held = (pool.steps.where((pool.steps.fold == fold) == inside) for inside in (0, 1))
    levels = price_levels(pool.family, training, pool.grid)
    judged, place = factorize(rows.of_pair[held.row])
    constant = held.sums[CONSTANT] - held.sums[SALES] * unsold[judged][place]
    earned = np.zeros((len(_TRIED), len(judged)))
    for scaled in (True, False):
        curves = pool.curves_from(rows, training, levels, scaled, bool(unsold.any()))
        for at, each in enumerate(_TRIED):
            if each.scaled == scaled:
                price = curves.peaks(each.strength, unsold, window, judged)
                counts = held.cell >= pool.grid.cell(price)[place]
                gain = (held.sums[SLOPE] * price[place] + constant) * counts
                earned[at] = sum_by(place, gain, len(judged))
    return earned
