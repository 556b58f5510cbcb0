"""A log made ready for pooling: its sums, its rows and their limits."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from reservekit.core.arrays import Floats, Ints, factorize, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FOLDS, FitSpec, fold_of
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog
from reservekit.solvers.pooling.curves import MOST_COLUMNS, RowCurves
from reservekit.solvers.pooling.family import Family, Generation
from reservekit.solvers.pooling.grid import PriceGrid
from reservekit.solvers.pooling.levels import PriceLevels, price_levels
from reservekit.solvers.pooling.steps import (
    COUNT,
    OfferSource,
    Steps,
    count_steps,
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
    family: Family
    steps: Steps
    folds: int

    @staticmethod
    def of(
        log: AuctionLog, spec: FitSpec, source: OfferSource, grid: PriceGrid, judge: bool
    ) -> "PooledLog":
        """One fold of a large log is enough to `judge` on, and takes less memory."""
        folds = min(math.ceil(FOLDS * _ENOUGH_TO_JUDGE / max(log.count, 1)), FOLDS) * judge
        steps = count_steps(log, source, grid, partial(_fold, spec.seed, folds), folds + 1)
        segments = np.flatnonzero(log.segment_sizes)
        family = Family.of(log.names, segments, steps.row, steps.sums[COUNT], source.by_bidder)
        log.require_memory(_BYTES_A_CURVE * len(family.pairs), "pooling this many rows")
        steps = replace(steps, row=np.searchsorted(family.pairs, steps.row))
        return PooledLog(log, spec, source, grid, family, steps, folds)

    def without_empty_rows(self) -> "PooledLog":
        """Those rows lend nothing and are never judged, and may be most of a table by bidder."""
        seen, row = factorize(self.steps.row)
        return replace(self, family=self.family.only(seen), steps=replace(self.steps, row=row))

    @cached_property
    def generations(self) -> list[Generation]:
        return self.family.generations()

    @cached_property
    def levels(self) -> PriceLevels:
        return price_levels(self.family, self.steps, self.grid)

    def curves(self, rows: Generation, scaled: bool, with_sales: bool) -> RowCurves:
        """A fallback is for segments not yet seen, so no one segment may speak loudly in it."""
        steps = self.steps
        if rows.depth < len(self.family.values):
            sizes = self.log.segment_sizes[self.family.segment[steps.row]]
            steps = replace(steps, sums=steps.sums / (1 + sizes / _MOST_FROM_A_SEGMENT))
        return self.curves_from(rows, steps, self.levels, scaled, with_sales)

    def curves_from(
        self, rows: Generation, steps: Steps, levels: PriceLevels, scaled: bool, with_sales: bool
    ) -> RowCurves:
        level = levels.of(rows) if scaled else np.full(len(rows), round(levels.by_depth[0][0]))
        steps = replace(steps, row=rows.of_pair[steps.row])
        return RowCurves.of(steps, level, rows, self.grid, with_sales)

    def evidence(self, rows: Generation) -> Ints:
        """Each row's auctions or, for a bidder, its offers."""
        if rows.by_bidder:
            counts = sum_by(rows.of_pair[self.steps.row], self.steps.sums[COUNT], len(rows))
        else:
            sizes = self.log.segment_sizes[self.family.segment] * (self.family.bidder < 0)
            counts = sum_by(rows.of_pair, sizes, len(rows))
        return np.rint(counts).astype(np.int64)

    def unsold(self, rows: Generation) -> Floats:
        values = self.source.unsold[self.family.segment]
        return sum_by(rows.of_pair, values, len(rows)) / np.bincount(rows.of_pair)

    def window(self, rows: Generation) -> Window:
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
