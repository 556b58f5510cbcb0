"""Breaks down the revenue of a replay by segment and by bidder.

A bidder's `auctions` are those in which it bid highest. Its `baseline` is what it pays with no
reserve, and its `optimized` is what it pays under the policy. An unsold item's seller value is
credited to the highest bidder, so that the rows add up to the total.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, round_sig, sums_by_code
from reservekit.market.auctions import UNNAMED, Auctions, Names
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.rules import Outcome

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
    def named(codes: Ints, names: list[str], values: Floats) -> "_Sums":
        """The sums of some of `_SUMS`, with zeros for the others."""
        distinct, sums = sums_by_code(codes, values)
        every = np.zeros((len(_SUMS), len(distinct)))
        every[[_SUMS.index(name) for name in names]] = sums
        return _Sums(distinct, every)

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

        def credit(bidder: Ints, at: Ints | slice = slice(None), **amounts: Floats) -> _Sums:
            rows = np.array([amount * weight[at] for amount in amounts.values()])
            return _Sums.named(names.pair(batch.segment[at], bidder), list(amounts), rows)

        def paid(outcome: Outcome, column: str, has_welfare: bool) -> Iterator[_Sums]:
            winner = np.where(outcome.sold, outcome.winner, batch.winner)
            welfare = {"welfare": outcome.welfare(seller_value)} if has_welfare else {}
            yield credit(winner, slice(None), **{column: outcome.revenue(seller_value)}, **welfare)
            if others := outcome.co_winners:  # Their shares move from the first winner to them.
                for bidder, sign in ((others.bidder, 1), (winner[others.auction], -1)):
                    own = {column: sign * others.price, "welfare": sign * others.bid * has_welfare}
                    yield credit(bidder, others.auction, **own)

        counts = [np.ones(len(batch)), weight, after.sales * weight, after.fallback * weight]
        top_bidder = names.pair(batch.segment, batch.winner)
        parts = [
            _Sums.named(top_bidder, ["auctions", "weight", "sold", "fallback"], np.array(counts))
        ]
        parts += [*paid(before, "baseline", False), *paid(after, "optimized", True)]
        if before.stands_for is not None:
            # Sales that random floors hid were logged with no bid. Their weight goes to the bidder.
            hidden = (before.stands_for - 1) * before.sold
            nobody = np.full(len(batch), UNNAMED)
            parts += [credit(batch.winner, weight=hidden), credit(nobody, weight=-hidden)]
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
    is_unnamed = pl.Series(bidder == UNNAMED)
    return frame.with_columns(bidder=pl.when(is_unnamed).then(pl.lit("")).otherwise("bidder"))
