"""One reserve for each bidder, applied after the winner is chosen (Paes Leme et al.).

A lazy reserve touches only the auctions that its bidder tops, so the problem splits into one
sweep for each winner (Proposition 5.1). Monopoly prices are the sweep on all of a bidder's bids,
with no second bids.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Ints
from reservekit.market.auctions import Auctions
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.shared.fallback_rows import Tier, count_by, segment_tiers, solve_tiers


def solve_lazy(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The best lazy reserve for each bidder in each segment. `auctions` counts its wins."""
    return solve_tiers(log, spec, lazy_tiers(log), "lazy")


def lazy_tiers(log: AuctionLog) -> list[Tier]:
    """The whole log, the segments if there are any, and the winners in each segment."""
    wins = _tally_wins(log)
    return _tiers(log, wins, _bidder_tier(log, wins, *count_by(log, _winners)))


def solve_monopoly(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The price that would earn most from each bidder alone. `auctions` counts its bids."""
    wins = _tally_wins(log)
    pairs, counts = count_by(log, lambda batch: batch.bid_pairs)
    tier = _bidder_tier(log, _by_pair(log, _tally_bids), pairs, counts)
    tiers = _tiers(log, wins, replace(tier, served=_numbered(wins, pairs)))
    return solve_tiers(log, spec, tiers, "lazy")


def _tiers(log: AuctionLog, wins: Tally, bidders: Tier) -> list[Tier]:
    tiers = segment_tiers(log, wins.regrouped(log.names.unpair(wins.group)[0], log.workers))
    return [*tiers, bidders] if len(bidders.segment) else tiers


def _bidder_tier(log: AuctionLog, tally: Tally, pairs: Ints, counts: Ints) -> Tier:
    segment, bidder = log.names.unpair(pairs)
    eligible = log.names.may_have_row(segment, bidder)
    return Tier(segment, bidder, counts, segment, eligible, _numbered(tally, pairs))


def _numbered(tally: Tally, pairs: Ints) -> Tally:
    """The tally with its groups numbered by their place in `pairs`, which has them all."""
    sizes = np.diff(np.searchsorted(tally.group, pairs), append=len(tally.group))
    return replace(tally, group=np.repeat(np.arange(len(pairs)), sizes))


def _tally_wins(log: AuctionLog) -> Tally:
    return _by_pair(log, lambda batch: Tally.of_auctions(batch, _winners(batch)))


def _by_pair(log: AuctionLog, tally_batch: Callable[[Auctions], Tally]) -> Tally:
    tally = tally_log(log, tally_batch)
    return tally.unfloored(log.random_floors, lambda pair: log.names.unpair(pair)[0])


def _winners(batch: Auctions) -> Ints:
    return batch.names.pair(batch.segment, batch.winner)


def _tally_bids(batch: Auctions) -> Tally:
    price, auction = batch.all_bids.price, batch.all_bids.auction
    floor = batch.floor[auction]
    live = price >= floor
    value = None if batch.logged_value is None else batch.logged_value[auction][live]
    weight = batch.weight[auction][live]
    return Tally.of_sales(batch.bid_pairs[live], price[live], floor[live], weight, value)
