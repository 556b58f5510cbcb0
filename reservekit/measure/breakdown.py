"""Breaks down the revenue of a replay by segment and by bidder.

A bidder's `auctions` are those in which it bid highest. Its `baseline` is what it pays with no
reserve, and its `optimized` is what it pays under the policy. An unsold item's seller value is
credited to the highest bidder, so that the rows add up to the total.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, round_sig, sums_by_code
from reservekit.market.auction_rule import Outcome
from reservekit.market.auctions import UNNAMED, Auctions, Names
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.estimate import divide

_SUMS = ("auctions", "weight", "baseline", "optimized", "sold", "welfare", "fallback")


_Sums = tuple[Ints, Floats]
"""Codes of (segment, bidder) pairs, and an array of shape (`_SUMS`, codes) with their sums."""


def _sum_by_pair(codes: Ints, **amounts: Floats) -> _Sums:
    distinct, sums = sums_by_code(codes, np.array(list(amounts.values())))
    every = np.zeros((len(_SUMS), len(distinct)))
    every[[_SUMS.index(name) for name in amounts]] = sums
    return distinct, every


def _merge(parts: list[_Sums]) -> _Sums:
    codes, values = zip(*parts, strict=True)
    return sums_by_code(np.concatenate(codes), np.hstack(values))


def breakdown(log: AuctionLog, policy: Policy, seller_value: float) -> pl.DataFrame:
    """Return a replay's revenue in total, by segment, by bidder and by both, as `level` marks.

    A `*` means all segments or all bidders. The bidder "" stands for unnamed bids and for no bid.
    """
    names = log.names
    run_baseline, run_policy = log.replay(FlatReserve(seller_value)), log.replay(policy)

    def measure(batch: Auctions) -> _Sums:
        before, after, weight = run_baseline(batch), run_policy(batch), batch.weight

        def credit(bidder: Ints, at: Ints | slice = slice(None), **amounts: Floats) -> _Sums:
            weighted = {name: amount * weight[at] for name, amount in amounts.items()}
            return _sum_by_pair(names.pair(batch.segment[at], bidder), **weighted)

        def paid(outcome: Outcome, column: str, has_welfare: bool) -> Iterator[_Sums]:
            winner = np.where(outcome.sold, outcome.winner, batch.winner)
            welfare = {"welfare": outcome.welfare(seller_value)} if has_welfare else {}
            yield credit(winner, slice(None), **{column: outcome.revenue(seller_value)}, **welfare)
            if others := outcome.co_winners:  # Their shares move from the first winner to them.
                for bidder, sign in ((others.bidder, 1), (winner[others.auction], -1)):
                    own = {column: sign * others.price, "welfare": sign * others.bid * has_welfare}
                    yield credit(bidder, others.auction, **own)

        top, ones = batch.winner_pairs, np.ones(len(batch))
        sold, fallback = after.sales * weight, after.fallback * weight
        parts = [_sum_by_pair(top, auctions=ones, weight=weight, sold=sold, fallback=fallback)]
        parts += [*paid(before, "baseline", False), *paid(after, "optimized", True)]
        if before.sale_weight is not None:
            # Sales that random floors hid were logged with no bid. Their weight goes to the bidder.
            hidden = (before.sale_weight - 1) * before.sold
            nobody = np.full(len(batch), UNNAMED)
            parts += [credit(batch.winner, weight=hidden), credit(nobody, weight=-hidden)]
        return _merge(parts)

    pairs, sums = log.fold(measure, _merge)
    segment, bidder = names.unpair(pairs)
    levels = {"total": pairs * 0}
    if names.by:
        levels["segment"] = names.pair(segment, np.full(len(bidder), UNNAMED))
    if names.bidder_count:
        levels["bidder"] = names.pair(segment * 0, bidder)
    if names.by and names.bidder_count:
        levels["segment-bidder"] = pairs
    return pl.concat(_rows(names, level, *sums_by_code(at, sums)) for level, at in levels.items())


def _rows(names: Names, level: str, pairs: Ints, sums: Floats) -> pl.DataFrame:
    segment, bidder = names.unpair(pairs)
    total = dict(zip(_SUMS, map(round_sig, sums), strict=True))
    frame = names.frame(
        segment if "segment" in level else np.full(len(segment), UNNAMED),
        (bidder if "bidder" in level else bidder * 0 + UNNAMED) if names.bidder_count else None,
        level=[level] * len(segment),
        auctions=total["auctions"].astype(np.int64),
        baseline=total["baseline"],
        optimized=total["optimized"],
        lift=round_sig(
            divide(round_sig(total["optimized"] - total["baseline"]), total["baseline"])
        ),
        sell_through=np.minimum(round_sig(divide(total["sold"], total["weight"])), 1.0),
        welfare=total["welfare"],
        fallback_share=round_sig(divide(total["fallback"], total["weight"])),
    )
    if "bidder" not in level:
        return frame
    is_unnamed = pl.Series(bidder == UNNAMED)
    return frame.with_columns(bidder=pl.when(is_unnamed).then(pl.lit("")).otherwise("bidder"))
