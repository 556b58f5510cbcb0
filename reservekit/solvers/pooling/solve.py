"""Single and lazy reserves whose thin rows borrow from their parents."""

from functools import partial

import numpy as np

from reservekit.core.arrays import Floats, as_typed, sum_by
from reservekit.core.reports.fitting import Pooling
from reservekit.market.auctions import Auctions
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.lazy import solve_lazy
from reservekit.solvers.pooling.borrowing import Borrowing, best_borrowing
from reservekit.solvers.pooling.grid import price_grid
from reservekit.solvers.pooling.pool import PooledLog
from reservekit.solvers.pooling.steps import Offers, OfferSource
from reservekit.solvers.pooling.table import PooledTables
from reservekit.solvers.pooling.unpooled import unpooled
from reservekit.solvers.single import solve_single


def pool_single(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """A reserve for each segment, for each run of its leading keys, and for the whole log."""
    if exact := unpooled(log, spec, solve_single):
        return exact
    pool = pool_of_winners(log, spec, by_bidder=False)
    return pooled_fit(pool, best_borrowing(pool), "single")


def pool_lazy(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The rows of `pool_single`, and each again for each bidder. `auctions` counts its sales."""
    if exact := unpooled(log, spec, solve_lazy, lambda batch: batch.winner[batch.top > 0]):
        return exact
    pool = pool_of_winners(log, spec, by_bidder=True)
    return pooled_fit(pool, best_borrowing(pool), "lazy")


def pool_of_winners(
    log: AuctionLog, spec: FitSpec, by_bidder: bool, judge: bool = True
) -> PooledLog:
    offers = partial(Offers.of_winners, spec.seller_value)
    source = OfferSource(
        offers, by_bidder, _usual_values(log, spec.seller_value), log.random_floors
    )
    return PooledLog.of(log, spec, source, price_grid(log, spec.limits, spec.seed), judge)


def _usual_values(log: AuctionLog, seller_value: float) -> Floats:
    """What an unsold auction earns in each segment, on average."""
    count = log.names.segment_count
    if not log.has_values:
        return np.full(count, seller_value)

    def measure(batch: Auctions) -> Floats:
        return sum_by(batch.segment, batch.unsold_value(seller_value), count)

    return as_typed(log.total(measure) / np.maximum(log.segment_sizes, 1), 10)


def pooled_fit(pool: PooledLog, borrowing: Borrowing, mechanism: str) -> Fit[ReserveTable]:
    table = PooledTables(pool, borrowing, mechanism).best()
    pooling: Pooling = {"strength": borrowing.strength, "scaled": borrowing.scaled}
    return Fit(
        table, table.frame, {"fit": {"min_auctions": pool.spec.min_auctions, "pooling": pooling}}
    )
