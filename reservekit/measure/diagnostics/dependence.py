"""Whether the bids in an auction move together, which Myerson's auction assumes they do not.

With every bid, the measure is Spearman's correlation between two bids of one auction, each ranked
among its own bidder's bids in the segment.

With the top two only, those are correlated by their order alone. But if bidders are independent,
two top bids of one winner that both exceed both second bids are alike whatever the second bids
were. The measure is then Kendall's tau over such pairs of auctions.
"""

import math

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, factorize, order_by, sum_by
from reservekit.core.reports.fitting import Correlation
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.log import AuctionLog

_MOST_AUCTIONS = 100_000
_LEAST_BIDS = 30
_LEAST_Z = 3.0
_MATTERS = {"spearman": 0.1, "conditional-kendall": 0.05}


def dependence_notice(found: Correlation) -> Notice | None:
    size = found["correlation"] or 0
    if abs(size) < _MATTERS[found["measure"]] or abs(found["z"]) < _LEAST_Z:
        return None
    return Notice(
        Code.CORRELATED_BIDS,
        f"Bids in the same auction are correlated (rank correlation {size:+.2f}), "
        "and Myerson's auction assumes that they are independent. It stays truthful, but it is "
        "no longer the best auction and may earn less than a single reserve. Segment --by what "
        "moves the bids together, or use optimize-eager-lp, which makes no such assumption.",
    )


def dependence(log: AuctionLog, seed: int) -> Correlation:
    """Measured on at most about `_MOST_AUCTIONS` auctions, without their weights."""
    share = _MOST_AUCTIONS / log.count
    auctions = log.where(lambda b: b.draw(seed, "dependence", by_unit=False) < share).collect()
    if auctions.bids is None:
        return _summed("conditional-kendall", *_concordance(auctions))
    return _summed("spearman", *_rank_products(auctions))


def _summed(measure: str, terms: Floats, scale: float) -> Correlation:
    """The terms are uncorrelated, with mean zero, if bidders are independent."""
    squares = float(np.square(terms).sum())
    if scale <= 0 or squares == 0:
        return Correlation(measure=measure, correlation=None, z=0.0)
    total = float(terms.sum())
    return Correlation(measure=measure, correlation=total / scale, z=total / math.sqrt(squares))


def _rank_products(auctions: Auctions) -> tuple[Floats, float]:
    """Each auction's sum of products of two centred ranks, and what perfect agreement would give.

    Bidders with few bids are ranked together.
    """
    bids, names = auctions.all_bids, auctions.names
    auction = bids.auction
    segment = auctions.segment[auction]
    _, own = factorize(names.pair(segment, bids.bidder))
    bidder = np.where(np.bincount(own)[own] < _LEAST_BIDS, UNNAMED, bids.bidder)
    frame = pl.DataFrame({"group": names.pair(segment, bidder), "bid": bids.price})
    centred = ((pl.col("bid").rank() - 0.5) / pl.len() - 0.5).over("group")
    rank = frame.select(centred).to_series().to_numpy()
    squares = sum_by(auction, rank**2, len(auctions))
    products = sum_by(auction, rank, len(auctions)) ** 2 - squares
    return products, float((squares * (np.diff(bids.start) - 1)).sum())


def _concordance(auctions: Auctions) -> tuple[Floats, float]:
    """The sign of agreement in each pair that can be compared, and their number.

    No auction is in two pairs, and their order is that of a hash.
    """
    group = auctions.names.pair(auctions.segment, auctions.winner)
    order = order_by(group)
    one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
    top, second = auctions.top, auctions.second
    hidden_below = np.maximum(second, auctions.floor)
    compared = (group[one] == group[other]) & (
        np.minimum(top[one], top[other]) > np.maximum(hidden_below[one], hidden_below[other])
    )
    signs = (np.sign(top[one] - top[other]) * np.sign(second[one] - second[other]))[compared]
    return signs, float(np.count_nonzero(signs))
