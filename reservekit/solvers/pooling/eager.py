"""Pooled eager reserves, found by updating each bidder's reserve in turn given the others'.

Blocking a bid leaves the auction to the others. So one bidder's best reserve is that of a lazy
auction in which an unsold item is worth whatever the others would pay. Such updates can stall where
reserves must move together, so they start from the full search on all segments as one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints
from reservekit.core.progress import announce
from reservekit.market.auctions import Auctions, Names
from reservekit.market.fit import ALL_OPTIONS, Capabilities, Fit, FitSpec, Solver
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.market.policies.policy import EVERY_BID
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.polish import fill_top_three, top_two_without
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.options import SearchOptions
from reservekit.solvers.pooling.pool import PooledLog, best_borrowing
from reservekit.solvers.pooling.solve import exact_if_ample, pool_of_winners, pooled_fit
from reservekit.solvers.pooling.sums import Offers, OfferSource
from reservekit.solvers.pooling.table import PooledTables

Reserves = Callable[[Ints, Ints], Floats]
"""A function from segment and bidder codes to their reserves."""

_SEARCH = partial(solve_eager, certify=False)
_BIDS_TO_START, _LEAST_BIDS = 50_000, 100
_ROUNDS = ((0, 0), (1, 0), (2, 2), (4, 0), (1, 1))
"""A round updates bidders whose `code & mask == value`. Updating all at once could cycle."""


@Capabilities("pooled eager", (SECOND_PRICE,), ALL_OPTIONS - {"--value-col"}, EVERY_BID)
def pool_eager(
    log: AuctionLog,
    spec: FitSpec,
    search: Solver[Fit[ReserveTable]] = _SEARCH,
    clock: Clock | None = None,
) -> Fit[ReserveTable]:
    """Fit pooled eager reserves per segment and bidder. `auctions` counts a bidder's bids.

    `search` is the solver for a log that has nothing to pool.
    """
    clock = clock or Clock.after(None)
    can_search = log.random_floors is None  # The search cannot correct for random floors.
    if can_search and (
        exact := exact_if_ample(log, spec, search, lambda batch: batch.all_bids.bidder)
    ):
        return exact
    free = replace(spec, limits=replace(spec.limits, shrink=1.0, min_sell_through=0.0))
    start = pool_of_winners(log, free, by_bidder=False, validate=False)

    def responding(to: Reserves, validate: bool) -> PooledLog:
        offers = partial(_eager_offers, to, spec.seller_value)
        return PooledLog.of(
            log, free, OfferSource(offers, True, start.source.unsold, None), start.grid, validate
        )

    pool = responding(_starting_reserves(start, clock.share(0.5)), validate=True)
    borrowing, bidder, current = best_borrowing(pool), pool.layers[-1].bidder, np.zeros(1)
    for done, (mask, value) in enumerate(_ROUNDS):
        if done and clock.stops("pooling"):
            break
        announce("Pooling best responses", done / len(_ROUNDS))
        tables = PooledTables(pool, borrowing, "eager")
        *fallbacks, responses = tables.reserves()
        current = np.where(bidder & mask == value, responses, current)
        table = tables.table([*fallbacks, current])
        pool = responding(_reserves_of(table, log.names), validate=False)
    return pooled_fit(replace(pool, spec=spec), borrowing, "eager")


def _starting_reserves(pool: PooledLog, clock: Clock) -> Reserves:
    """Fit initial eager reserves on a sample of all segments, each scaled by its typical bid."""
    log, seed = pool.log, pool.spec.seed
    share = _BIDS_TO_START / max(log.total(lambda batch: len(batch.all_bids.price)), 1)
    own = log.where(lambda batch: batch.draw(seed, "eager-start", by_unit=False) < share).collect()
    by_segment = pool.grid.level(np.rint(np.round(pool.levels.by_depth[-1], 6)).astype(np.int64))
    level, names = by_segment[own.segment], Names(pl.DataFrame(), log.names.bidders)
    scaled = replace(
        own,
        names=names,
        segment=own.segment * 0,
        top=own.top / level,
        second=own.second / level,
        logged_floor=np.maximum(own.floor, pool.spec.seller_value) / level,
        bids=replace(own.all_bids, price=own.all_bids.price / level[own.all_bids.auction]),
    )
    spec, search = FitSpec(min_auctions=_LEAST_BIDS, seed=seed), SearchOptions(method="dual")
    table = solve_eager(MemoryLog(scaled), spec, search, certify=False, clock=clock).policy
    multiples = _reserves_of(table, names)
    return lambda segment, bidder: by_segment[segment] * multiples(segment * 0, bidder)


def _reserves_of(table: ReserveTable, names: Names) -> Reserves:
    find, reserves = table.finder(names), table.reserves
    return lambda segment, bidder: reserves[find(segment, bidder)]


def _eager_offers(reserves: Reserves, seller_value: float, batch: Auctions) -> Offers:
    bids, auction = batch.all_bids, batch.all_bids.auction
    floor, none = batch.floor[auction], len(auction)
    least = np.maximum(reserves(batch.segment[auction], bids.bidder), floor)
    top_three = np.full((len(batch), 3), none)
    fill_top_three(top_three, auction, np.flatnonzero(bids.price >= least))
    winner, runner_up = top_two_without(top_three, np.arange(none), auction)
    price, least, alone = np.append(bids.price, 0.0), np.append(least, 0.0), winner == none
    otherwise = np.where(alone, seller_value, np.maximum(least[winner], price[runner_up]))
    # A bid under the price to be paid without it changes nothing.
    otherwise = np.where(alone, otherwise, np.minimum(otherwise, bids.price))
    live = (bids.price >= floor) & (batch.weight[auction] > 0)
    rival = np.maximum(price[winner], floor)[live]
    return Offers(
        auction[live], bids.bidder[live], bids.price[live], rival, otherwise[live], alone[live]
    )
