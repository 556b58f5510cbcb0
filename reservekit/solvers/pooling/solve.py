"""Pooled single and lazy reserves, in which rows with few auctions borrow from broader rows."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from reservekit.core.arrays import Ints, round_sig, sum_by
from reservekit.core.errors import MemoryLimitError
from reservekit.core.reports.fitting import Pooling
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import ALL_OPTIONS, Capabilities, Fit, FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.exact import solve_lazy, solve_single
from reservekit.solvers.pooling.curves import least_sales
from reservekit.solvers.pooling.pool import Borrowing, PooledLog, best_borrowing
from reservekit.solvers.pooling.sums import Offers, OfferSource, price_grid
from reservekit.solvers.pooling.table import PooledTables
from reservekit.solvers.tiers import count_by


@Capabilities("pooled single", (SECOND_PRICE,), ALL_OPTIONS)
def pool_single(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """Fit a reserve per segment, with broader fallback rows. Small segments borrow from those."""
    if exact := exact_if_ample(log, spec, solve_single):
        return exact
    pool = pool_of_winners(log, spec, by_bidder=False)
    return pooled_fit(pool, best_borrowing(pool), "single")


@Capabilities("pooled lazy", (SECOND_PRICE,), ALL_OPTIONS, Needs(bidders=True))
def pool_lazy(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """Fit pooled lazy reserves per segment and bidder. `auctions` counts a bidder's wins."""
    if exact := exact_if_ample(log, spec, solve_lazy, lambda batch: batch.winner[batch.top > 0]):
        return exact
    pool = pool_of_winners(log, spec, by_bidder=True)
    return pooled_fit(pool, best_borrowing(pool), "lazy")


def pool_of_winners(
    log: AuctionLog, spec: FitSpec, by_bidder: bool, validate: bool = True
) -> PooledLog:
    """Summarise a log's top bids for pooling, by segment and perhaps by bidder."""
    count, value = log.names.segment_count, spec.seller_value
    unsold = np.full(count, value)
    if log.has_values:
        sums = log.total(lambda batch: sum_by(batch.segment, batch.unsold_value(value), count))
        unsold = round_sig(sums / np.maximum(log.segment_sizes, 1), 10)
    source = OfferSource(partial(Offers.of_winners, value), by_bidder, unsold, log.random_floors)
    return PooledLog.of(log, spec, source, price_grid(log, spec.limits, spec.seed), validate)


def pooled_fit(pool: PooledLog, borrowing: Borrowing, mechanism: str) -> Fit[ReserveTable]:
    table = PooledTables(pool, borrowing, mechanism).best()
    pooling: Pooling = {"strength": borrowing.strength, "scaled": borrowing.scaled}
    return Fit(
        table, table.frame, {"fit": {"min_auctions": pool.spec.min_auctions, "pooling": pooling}}
    )


_AMPLE = 100


def exact_if_ample(
    log: AuctionLog,
    spec: FitSpec,
    exact: Solver[Fit[ReserveTable]],
    bidders: Callable[[Auctions], Ints] | None = None,
) -> Fit[ReserveTable] | None:
    """Fit without pooling if the log has one segment and enough data, or else return None.

    The data is not enough if a bidder is rare or a few bids decide a reserve. For a table by
    bidder, `bidders` lists the bidder behind each observation.
    """
    if np.count_nonzero(log.segment_sizes) > 1:
        return None
    if bidders:
        counts = count_by(log, lambda batch: bidders(batch) - UNNAMED)[1]
        if len(counts) > 1 and counts.min() < _AMPLE:
            return None
    with suppress(MemoryLimitError):  # Pooled sums do not grow with the distinct prices.
        fit = exact(log, spec)
        if not rests_on_few_bids(log, fit.policy):
            return fit
    return None


def rests_on_few_bids(log: AuctionLog, table: ReserveTable) -> bool:
    """Whether some row's reserve sells only a few of its auctions, as after a mistyped bid."""
    find, reserves = table.finder(log.names), table.reserves

    def count(batch: Auctions) -> Ints:
        live = batch.can_sell
        row = find(batch.segment, batch.winner)[live]
        sells = batch.top[live] >= reserves[row]
        return np.bincount(2 * row + sells, minlength=2 * len(reserves))

    kept_back, sold = log.total(count).reshape(-1, 2).T
    return bool(((sold > 0) & (sold < least_sales(sold + kept_back))).any())
