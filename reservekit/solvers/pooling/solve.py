"""`--pooling auto`: single, lazy and eager reserves whose thin rows borrow from their parents."""

from dataclasses import replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Floats, as_typed, sum_by
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import Pooling
from reservekit.market.auctions import Auctions
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.pooling.eager import Reserves, eager_offers, reserves_of, starting_reserves
from reservekit.solvers.pooling.grid import price_grid
from reservekit.solvers.pooling.pool import Borrowing, Pool
from reservekit.solvers.pooling.steps import Offers, Source
from reservekit.solvers.pooling.table import PooledTables

_TURNS = ((0, 0), (1, 0), (2, 2), (4, 0), (1, 1))
"""Who responds, by some bits of their codes. Two who always moved at once could swap forever."""


def pool_single(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """A reserve for each segment, for each run of its leading keys, and for the whole log."""
    pool = _pool_of_winners(log, spec, by_bidder=False)
    return _fit(pool, pool.best_borrowing(), "single")


def pool_lazy(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The rows of `pool_single`, and each again for each bidder. `auctions` counts its sales."""
    pool = _pool_of_winners(log, spec, by_bidder=True)
    return _fit(pool, pool.best_borrowing(), "lazy")


def pool_eager(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The rows of `pool_lazy`. Each takes its pooled best response to the rest, a few times over.

    `auctions` counts a bidder's bids.
    """
    free = replace(spec, limits=replace(spec.limits, shrink=1.0, min_sell_through=0.0))
    start = _pool_of_winners(log, free, by_bidder=False, judge=False)

    def responding(to: Reserves, judge: bool) -> Pool:
        offers = partial(eager_offers, to, spec.seller_value)
        return Pool.of(
            log, free, Source(offers, True, start.source.unsold, None), start.grid, judge
        )

    pool = responding(starting_reserves(start), judge=True)
    borrowing, bidder, standing = pool.best_borrowing(), pool.generations[-1].bidder, np.zeros(1)
    for done, (bits, turn) in enumerate(_TURNS):
        announce("Pooling best responses", done / len(_TURNS))
        tables = PooledTables(pool, borrowing, "eager")
        *fallbacks, responses = tables.reserves()
        standing = np.where(bidder & bits == turn, responses, standing)
        table = tables.table([*fallbacks, standing])
        pool = responding(reserves_of(table, log.names), judge=False)
    return _fit(replace(pool, spec=spec), borrowing, "eager")


def _pool_of_winners(log: AuctionLog, spec: FitSpec, by_bidder: bool, judge: bool = True) -> Pool:
    offers = partial(Offers.of_winners, spec.seller_value)
    source = Source(offers, by_bidder, _usual_values(log, spec.seller_value), log.random_floors)
    return Pool.of(log, spec, source, price_grid(log, spec.limits, spec.seed), judge)


def _usual_values(log: AuctionLog, seller_value: float) -> Floats:
    """What an unsold auction earns in each segment, on average."""
    count = log.names.segment_count
    if not log.has_values:
        return np.full(count, seller_value)

    def measure(batch: Auctions) -> Floats:
        return sum_by(batch.segment, batch.unsold_value(seller_value), count)

    return as_typed(log.total(measure) / np.maximum(log.segment_sizes, 1), 10)


def _fit(pool: Pool, borrowing: Borrowing, mechanism: str) -> Fit[ReserveTable]:
    table = PooledTables(pool, borrowing, mechanism).best()
    pooling: Pooling = {"strength": borrowing.strength, "scaled": borrowing.scaled}
    return Fit(
        table, table.frame, {"fit": {"min_auctions": pool.spec.min_auctions, "pooling": pooling}}
    )
