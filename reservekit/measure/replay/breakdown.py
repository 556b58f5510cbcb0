"""A replay by segment and by bidder.

A bidder's `auctions` are those in which it bid highest. Its `baseline` is what it pays with no
reserve, and its `optimized` what it pays under the policy; an unsold item's seller value stays
with the highest bidder, so that the rows add up to the total.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, round_sig, sums_by_code
from reservekit.market.auctions import UNNAMED, Auctions, Names
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy

_SUMS = ("auctions", "weight", "baseline", "optimized", "sold", "welfare", "fallback")


@dataclass(frozen=True)
class _Sums:
    """`values` has a row for each of `_SUMS` and a column for each code."""

    codes: Ints
    values: Floats

    @staticmethod
    def of(codes: Ints, values: Floats) -> "_Sums":
        return _Sums(*sums_by_code(codes, values))

    @staticmethod
    def merge(parts: list["_Sums"]) -> "_Sums":
        return _Sums.of(
            np.concatenate([p.codes for p in parts]), np.hstack([p.values for p in parts])
        )


def breakdown(log: AuctionLog, policy: Policy, seller_value: float) -> pl.DataFrame:
    """Rows whose `level` is `total`, `segment`, `bidder` or `segment-bidder`, in that order.

    A key that a row sums over is `*`. The bidder "" stands for unnamed bids and for no bid.
    """
    names = log.names
    run_baseline, run_policy = log.replay(FlatReserve(seller_value)), log.replay(policy)

    def measure(batch: Auctions) -> _Sums:
        before, after, weight = run_baseline(batch), run_policy(batch), batch.weight
        ones, zeros = np.ones(len(batch)), np.zeros(len(batch))
        topped = [ones, weight, before.revenue(seller_value) * weight, zeros]
        topped += [after.sales * weight, zeros, after.fallback * weight]
        paid = [zeros, zeros, zeros, after.revenue(seller_value) * weight]
        paid += [zeros, after.welfare(seller_value) * weight, zeros]
        payer = np.where(after.sold, after.winner, batch.winner)
        by_top = _Sums.of(names.pair(batch.segment, batch.winner), np.array(topped))
        parts = [by_top, _Sums.of(names.pair(batch.segment, payer), np.array(paid))]
        if before.stands_for is not None:
            # The auctions that a sale stands for were logged with no bid, and are its bidder's.
            hidden = np.zeros((len(_SUMS), len(batch)))
            hidden[_SUMS.index("weight")] = (before.stands_for - 1) * before.sold * weight
            for bidder, sign in ((batch.winner, 1), (np.full(len(batch), UNNAMED), -1)):
                parts.append(_Sums.of(names.pair(batch.segment, bidder), sign * hidden))
        return _Sums.merge(parts)

    pairs = log.fold(measure, _Sums.merge)
    segment, bidder = names.unpair(pairs.codes)
    levels = {"total": pairs.codes * 0}
    if names.by:
        levels["segment"] = names.pair(segment, np.full(len(bidder), UNNAMED))
    if names.bidder_count:
        levels["bidder"] = names.pair(segment * 0, bidder)
    if names.by and names.bidder_count:
        levels["segment-bidder"] = pairs.codes
    return pl.concat(
        _rows(names, level, _Sums.of(codes, pairs.values)) for level, codes in levels.items()
    )


def _rows(names: Names, level: str, sums: _Sums) -> pl.DataFrame:
    segment, bidder = names.unpair(sums.codes)
    total = dict(zip(_SUMS, map(round_sig, sums.values), strict=True))

    def ratio(above: Floats, below: Floats) -> Floats:
        return round_sig(above / np.where(below > 0, below, np.nan))

    frame = names.frame(
        segment if "segment" in level else np.full(len(segment), UNNAMED),
        (bidder if "bidder" in level else bidder * 0 + UNNAMED) if names.bidder_count else None,
        level=[level] * len(segment),
        auctions=total["auctions"].astype(np.int64),
        baseline=total["baseline"],
        optimized=total["optimized"],
        lift=ratio(round_sig(total["optimized"] - total["baseline"]), total["baseline"]),
        sell_through=np.minimum(ratio(total["sold"], total["weight"]), 1.0),
        welfare=total["welfare"],
        fallback_share=ratio(total["fallback"], total["weight"]),
    )
    if "bidder" not in level:
        return frame
    nameless = pl.Series(bidder == UNNAMED)
    return frame.with_columns(bidder=pl.when(nameless).then(pl.lit("")).otherwise("bidder"))
