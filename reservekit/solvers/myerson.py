"""Fits Myerson's optimal auction from the top two bids and the winner (Coey et al., section 5).

Each bidder's marginal revenue curve comes from the auctions in which it bid highest. Its reserve,
where the curve reaches the seller value, is its best lazy reserve, so guardrails are searched as
for lazy reserves. The auction sells at least as often as the lazy rule does.

Bidders with too few wins are fitted together, as the segment's `*` row. If even together they have
too few, that row is fitted on the whole segment.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    expand_ranges,
    round_sig,
    run_numbers,
    run_starts,
    sum_by,
)
from reservekit.market.auctions import Auctions
from reservekit.market.fit import GUARDRAILS, Capabilities, Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.matching import match_rows
from reservekit.market.policies.myerson import Curves, MyersonAuction
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.market.tally import Tally
from reservekit.solvers.exact import lazy_tiers
from reservekit.solvers.options import LEAST_WINS
from reservekit.solvers.sweep import Terms, open_window, sweep
from reservekit.solvers.tiers import Tier, kept_rows, solve_tiers


@Capabilities("myerson", (SECOND_PRICE,), GUARDRAILS, Needs(bidders=True))
def solve_myerson(log: AuctionLog, spec: FitSpec) -> Fit[MyersonAuction]:
    """Fit Myerson's auction. The table has a row for each point of each marginal revenue curve."""
    tiers = _with_pools(log, lazy_tiers(log), spec.min_auctions)
    lazy = solve_tiers(log, spec, tiers, "lazy")
    reserves = ReserveTable(lazy.table.with_columns(mechanism=pl.lit("eager")), "eager")

    rows = np.concatenate(kept_rows(tiers, spec.min_auctions))
    segment = np.concatenate([tier.segment for tier in tiers])[rows]
    bidder = np.concatenate([tier.bidder for tier in tiers])[rows]
    curves = ironed_curves(_stacked(tiers, rows), len(segment), spec.seller_value)
    auction = MyersonAuction(reserves, pl.DataFrame(log.names.keys(segment, bidder)), curves)
    return Fit(auction, _points(auction), lazy.sections, frames={"reserves": reserves.frame})


def _with_pools(log: AuctionLog, tiers: list[Tier], least: int) -> list[Tier]:
    """Refit each segment's fallback row on its rare bidders alone, if together they win enough."""
    if len(tiers) == 1 + bool(log.names.by):
        return tiers
    *above, segments, bidders = tiers
    thin = ~bidders.eligible | (bidders.auctions < least)
    wins = sum_by(bidders.segment, bidders.auctions * thin, len(segments.segment)).astype(np.int64)
    # An auction with no bid counts as an unnamed bidder's, and says nothing of any curve.
    pooled = wins - log.total(_without_a_bid) >= max(least, LEAST_WINS)
    own = bidders.tally[(thin & pooled[bidders.segment])[bidders.tally.group]]
    others = segments.tally[~pooled[segments.tally.group]]
    tally = Tally.merge([replace(own, group=bidders.segment[own.group]), others])
    auctions = np.where(pooled, wins, segments.auctions)
    pools = replace(segments, tally=tally, auctions=auctions, served=segments.tally)
    return [*above, pools, bidders]


def _without_a_bid(batch: Auctions) -> Ints:
    return np.bincount(batch.segment[batch.top <= 0], minlength=batch.names.segment_count)


def _stacked(tiers: Sequence[Tier], rows: Flags) -> Tally:
    """Merge the bid counts of all levels of the table, with one group per row marked in `rows`."""
    number, parts, first = np.cumsum(rows) - 1, [], 0
    for tier in tiers:
        tally = tier.tally[rows[first + tier.tally.group]]
        parts.append(replace(tally, group=number[first + tally.group]))
        first += len(tier.segment)
    return Tally.merge(parts)


def _points(auction: MyersonAuction) -> pl.DataFrame:
    """The reserve table, with each row repeated for each point of its marginal revenue curve."""
    reserves, curves = auction.reserves, auction.curves
    curve = match_rows(auction.keys, reserves.key_frame, reserves.frame.height)
    row, point = expand_ranges(curves.start[curve], curves.start[curve + 1])
    return reserves.frame[row].with_columns(
        mechanism=pl.lit("myerson"),
        bid=curves.bid[point],
        marginal_revenue=curves.marginal_revenue[point],
    )


_HALF_WAY = 0.499
"""A little under a half, so that rounding cannot make two tilted steps overlap."""

_DIGITS = 8
"""Digits kept in a slope, relative to a typical bid. Later ones depend on summation order."""


def ironed_curves(tally: Tally, groups: int, seller_value: float) -> Curves:
    """Estimate each group's ironed (never falling) marginal revenue curve (Coey et al., 5.1).

    On a bidder's auctions, a reserve r sells q(r) and earns R(r). Marginal revenue is the slope of
    the upper concave hull of the points (q, R), found by isotonic regression. In a group that sold
    nothing, it is the bid itself.

    That gives a staircase, whose steps are only noise where the true curve is smooth. So each step
    is tilted about its middle, at most half way to its nearer neighbour. A step that irons a real
    dip has close neighbours and stays nearly flat.
    """
    group, bid, slope, weight = _slopes(tally, groups)
    level = _ironed(group, bid, slope, weight)
    first = run_starts(group, level)
    last = np.append(first[1:], len(bid)) - 1
    group, level, low = group[first], level[first], bid[first]
    has_next = np.append(group[1:] == group[:-1], False)
    high = np.where(has_next, np.roll(low, -1), bid[last])

    rise = np.where(has_next, np.roll(level, -1) - level, 0.0)
    filled = (bid[last] - low) / np.where(high > low, high - low, 1.0)
    # No step tilts across the seller value, or the curve would cross it away from the reserve.
    room = np.minimum(np.abs(level - seller_value), np.maximum(high - level, 0.0))
    tilt = np.minimum(np.minimum(rise, np.roll(rise, 1)) * _HALF_WAY * filled, room)

    group = np.repeat(group, 2)
    bid = np.column_stack([low, high]).ravel()
    marginal_revenue = round_sig(np.column_stack([level - tilt, level + tilt]).ravel(), 12) + 0.0
    points = run_starts(group, bid, marginal_revenue)
    start = np.searchsorted(group[points], np.arange(groups + 1))
    return Curves(start, bid[points], marginal_revenue[points])


def _slopes(tally: Tally, groups: int) -> tuple[Ints, Floats, Floats, Floats]:
    """Return the group, price, raw marginal revenue and weight of each distinct top bid."""
    swept = sweep(Terms.of_tally(tally, 0.0), open_window(groups))
    priced = np.delete(np.arange(len(swept.reserve)), swept.starts)
    won = tally.tops > 0
    group, bid, weight = tally.group[won], tally.price[won], tally.tops[won]
    revenue = swept.value[priced][won]
    without = np.where(np.diff(group, append=-1) == 0, np.roll(revenue, -1), 0.0)
    idle = np.setdiff1d(np.arange(groups), group)
    place = np.searchsorted(group, idle)
    return (
        np.insert(group, place, idle),
        np.insert(bid, place, 0.0),
        np.insert((revenue - without) / weight, place, 0.0),
        np.insert(weight, place, 1.0),
    )


def _ironed(group: Ints, bid: Floats, slope: Floats, weight: Floats) -> Floats:
    """The weighted isotonic regression of the slopes within each group."""
    from scipy.optimize import isotonic_regression

    starts = run_starts(group)
    ends = np.append(starts[1:], len(group))
    level = slope.copy()
    for start, end in zip(starts[ends - starts > 1], ends[ends - starts > 1], strict=True):
        level[start:end] = isotonic_regression(slope[start:end], weights=weight[start:end]).x
    typical = np.maximum(bid[(starts + ends) // 2], 1e-200)
    unit = (10.0 ** (np.floor(np.log10(typical)) - _DIGITS))[run_numbers(starts, len(group))]
    return round_sig(np.rint(level / unit) * unit, 11)
