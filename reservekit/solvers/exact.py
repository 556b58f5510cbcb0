"""Exact single and lazy reserves, and the revenue curve, from the top two bids of each auction.

Single reserves follow Coey et al., section 2. A lazy reserve affects only the auctions in which its
bidder bids highest, so each bidder is solved separately (Paes Leme et al., Proposition 5.1).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, round_sig, run_numbers, sum_by
from reservekit.core.errors import require
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import ALL_OPTIONS, Capabilities, Fit, FitSpec, OnePass
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import EVERY_BID, Needs
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.first_price import FIRST_PRICE
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.sweep import Terms, sweep
from reservekit.solvers.tiers import Tier, count_by, segment_tiers, solve_tiers


@Capabilities("single", (SECOND_PRICE,), ALL_OPTIONS, one_pass=OnePass("single"))
def solve_single(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The best single reserve for each segment, and for the whole log as the fallback."""
    return solve_tiers(log, spec, segment_tiers(log, tally_segments(log)), "single")


def tally_segments(log: AuctionLog) -> Tally:
    """The counts of top and second bids at each price, for each segment of the log."""
    tally = tally_log(log, lambda batch: Tally.of_auctions(batch, batch.segment))
    return tally.unfloored(log.random_floors, lambda segment: segment)


@Capabilities("lazy", (SECOND_PRICE,), ALL_OPTIONS, Needs(bidders=True), OnePass("lazy"))
def solve_lazy(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """The best lazy reserve per segment and bidder. `auctions` counts the bidder's wins."""
    return solve_tiers(log, spec, lazy_tiers(log), "lazy")


def lazy_tiers(log: AuctionLog) -> list[Tier]:
    """Lay out a lazy table's rows: the whole log, any segments, and the top bidders in each."""
    wins = _tally_wins(log)
    return _tiers(log, wins, wins, *count_by(log, lambda batch: batch.winner_pairs))


@Capabilities("monopoly", (SECOND_PRICE,), ALL_OPTIONS, EVERY_BID)
def solve_monopoly(log: AuctionLog, spec: FitSpec) -> Fit[ReserveTable]:
    """Each bidder's monopoly price, which would earn most if that bidder had no rivals."""
    wins, bids = _tally_wins(log), _by_pair(log, _tally_bids)
    tiers = _tiers(log, wins, bids, *count_by(log, lambda batch: batch.bid_pairs))
    return solve_tiers(log, spec, tiers, "lazy")


def _tiers(log: AuctionLog, wins: Tally, bids: Tally, pairs: Ints, counts: Ints) -> list[Tier]:
    """Lay out a lazy table whose bidder rows are fitted on `bids`, and will price `wins`."""
    tiers = segment_tiers(log, wins.regrouped(log.names.unpair(wins.group)[0], log.workers))
    if not len(pairs):
        return tiers
    segment, bidder = log.names.unpair(pairs)
    eligible = log.names.may_have_row(segment, bidder)
    served = None if bids is wins else _numbered(wins, pairs)
    tiers.append(Tier(segment, bidder, counts, segment, eligible, _numbered(bids, pairs), served))
    return tiers


def _numbered(tally: Tally, pairs: Ints) -> Tally:
    """Renumber the tally's groups by their index in `pairs`, which must be sorted and complete."""
    sizes = np.diff(np.searchsorted(tally.group, pairs), append=len(tally.group))
    return replace(tally, group=np.repeat(np.arange(len(pairs)), sizes))


def _tally_wins(log: AuctionLog) -> Tally:
    return _by_pair(log, lambda batch: Tally.of_auctions(batch, batch.winner_pairs))


def _by_pair(log: AuctionLog, tally_batch: Callable[[Auctions], Tally]) -> Tally:
    """Count the log's bids by segment, bidder and price, correcting for any random floors."""
    tally = tally_log(log, tally_batch)
    return tally.unfloored(log.random_floors, lambda pair: log.names.unpair(pair)[0])


def _tally_bids(batch: Auctions) -> Tally:
    price, auction = batch.all_bids.price, batch.all_bids.auction
    floor = batch.floor[auction]
    live = price >= floor
    value = None if batch.logged_value is None else batch.logged_value[auction][live]
    weight = batch.weight[auction][live]
    return Tally.of_sales(batch.bid_pairs[live], price[live], floor[live], weight, value)


POINTS = 500


def revenue_curve(log: AuctionLog, seller_value: float) -> pl.DataFrame:
    """A table of revenue and sell-through at each single reserve, per segment and overall (`*`).

    There is a row at the lower limit and at each distinct top or second bid above it. A segment
    with more than `POINTS` of them keeps that many, evenly spread by rank, and its best.
    """
    require(
        log.rule in (SECOND_PRICE, FIRST_PRICE),
        f"the revenue curve does not support {log.rule.name} auctions",
    )
    count, spec = log.names.segment_count, FitSpec(seller_value)
    weights = log.total(lambda batch: sum_by(batch.segment, batch.weight, count))
    weights = np.append(weights, weights.sum())
    unsold = seller_value * weights
    if log.has_values:
        unsold = log.total(lambda b: sum_by(b.segment, b.weight * b.unsold_value(0), count))
        unsold = np.append(unsold, unsold.sum())
    frames = []
    for tier in segment_tiers(log, tally_segments(log)):
        terms = Terms.of_tally(
            tier.tally, seller_value, with_sales=True, first_price=log.first_price
        )
        swept = sweep(terms, spec.window(log, tier.segment))
        row = run_numbers(swept.starts, len(swept.reserve))
        rank = np.arange(len(row)) - swept.starts[row]
        step = (POINTS - 1) / np.maximum(swept.sizes - 1, 1)[row]
        keep = np.floor(rank * step + 1e-9) > np.floor((rank - 1) * step + 1e-9)
        keep[swept.best()] = True
        keep &= tier.eligible[row] & ((tier.auctions[row] > 0) | (tier.segment[row] == UNNAMED))
        segment = tier.segment[row[keep]]
        weight = weights[segment]
        sales = np.zeros(len(row)) if swept.sales is None else swept.sales
        frames.append(
            log.names.frame(
                segment,
                reserve=swept.reserve[keep],
                revenue=round_sig(swept.value[keep] + unsold[segment]),
                sell_through=np.minimum(sales[keep] / np.where(weight > 0, weight, 1.0), 1.0),
            )
        )
    return pl.concat(frames)
