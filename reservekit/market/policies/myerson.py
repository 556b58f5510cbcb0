"""Myerson's auction, which ranks bids by marginal revenue (virtual value) and not by price.

Bids under their bidder's reserve are removed. Of the rest, the highest marginal revenue wins and
pays the least bid with which it would still have won. Marginal revenue never falls as a bid rises,
so bidding more never loses an auction or changes the price, and bidding one's value is best.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import Floats, Ints, run_numbers, run_starts
from reservekit.market.auction_rule import AuctionRule, Outcome, Winners
from reservekit.market.auctions import Auctions, Names
from reservekit.market.policies.matching import RowFinder
from reservekit.market.policies.policy import Auctioneer, Needs, Policy
from reservekit.market.policies.table import ReserveTable, with_fallbacks
from reservekit.market.rules.second_price import SECOND_PRICE


@dataclass(frozen=True, eq=False)
class Curves:
    """Curves from a bid to its marginal revenue. Curve `c` has points `start[c]:start[c + 1]`.

    Neither coordinate falls along a curve. Straight lines join the points, and continue past the
    ends with slope 1. Where two points have the same bid, the higher one counts.
    """

    start: Ints
    bid: Floats
    marginal_revenue: Floats

    @cached_property
    def curve(self) -> Ints:
        """For each point on a marginal revenue curve, the index of that curve."""
        return run_numbers(self.start[:-1], len(self.bid))

    def at(self, curve: Ints, bid: Floats) -> Floats:
        """Read each bid's marginal revenue off the curve with the given index."""
        return self._read(self.bid, self.marginal_revenue, curve, bid, "right")

    def least_bid(self, curve: Ints, marginal_revenue: Floats, *, passing: bool) -> Floats:
        """The lowest bid whose marginal revenue reaches the given one (exceeds, if `passing`)."""
        side: Literal["left", "right"] = "right" if passing else "left"
        return self._read(self.marginal_revenue, self.bid, curve, marginal_revenue, side)

    def _read(
        self, x: Floats, y: Floats, curve: Ints, at: Floats, side: Literal["left", "right"]
    ) -> Floats:
        place = np.searchsorted(_pairs(self.curve, x), _pairs(curve, at), side)
        before = np.maximum(place - 1, self.start[curve])
        after = np.minimum(place, self.start[curve + 1] - 1)
        inside = before != after
        run, rise = x[after] - x[before], y[after] - y[before]
        between = y[before] + rise * ((at - x[before]) / np.where(inside, run, 1.0))
        between = np.where(at == x[after], y[after], np.minimum(between, y[after]))
        return np.where(inside, between, y[before] + (at - x[before]))


def _pairs(major: Ints, minor: Floats) -> NDArray[Any]:
    """Pack pairs into complex numbers, which numpy sorts by `major` and then by `minor`."""
    return major + 1j * minor


@dataclass(frozen=True, eq=False)
class MyersonAuction(Policy):
    """The policy that runs Myerson's auction, in which the highest marginal revenue wins.

    `keys` names each curve's segment and bidder. It and `reserves` each have a catch-all `*` row.
    """

    reserves: ReserveTable
    keys: pl.DataFrame
    curves: Curves
    mechanism = "myerson"

    @property
    def needs(self) -> Needs:
        return Needs(self.reserves.needs.by, bidders=True, all_bids=True)

    def bind(self, names: Names, rule: AuctionRule = SECOND_PRICE) -> Auctioneer:
        find_reserve, find_curve = self.reserves.finder(names), RowFinder(self.keys, names)
        reserve, fallback, curves = self.reserves.reserves, self.reserves.is_fallback, self.curves

        def run(auctions: Auctions) -> Outcome:
            bids = auctions.all_bids
            segment = auctions.segment[bids.auction]
            row, curve = find_reserve(segment, bids.bidder), find_curve(segment, bids.bidder)
            outcome = rule.charge(auctions, myerson(auctions, reserve[row], curves, curve))
            return with_fallbacks(outcome, auctions, find_reserve, fallback)

        return run


def myerson(auctions: Auctions, reserve: Floats, curves: Curves, curve: Ints) -> Outcome:
    """The winners and prices of Myerson's auction. `reserve` and `curve` have one entry per bid.

    A tie in marginal revenue goes to the bidder whose name sorts first, since ties must not depend
    on the bids where a curve is flat. Unnamed bidders sort first, and the higher bid among them
    wins.
    """
    bids = auctions.all_bids
    auction = bids.auction
    least = np.maximum(reserve, auctions.floor[auction])
    cleared = np.flatnonzero(bids.price >= least)
    auction, bidder, bid = auction[cleared], bids.bidder[cleared], bids.price[cleared]
    curve, least = curve[cleared], least[cleared]
    rank = curves.at(curve, bid)

    best = _best_per_auction(auction, rank, bidder)
    losers = np.delete(np.arange(len(bid)), best)
    rival = losers[_best_per_auction(auction[losers], rank[losers], bidder[losers])]
    contested = best[np.searchsorted(auction[best], auction[rival])]
    to_win = bid[rival]
    for passing, rows in (
        (False, bidder[contested] < bidder[rival]),
        (True, bidder[contested] > bidder[rival]),
    ):
        to_win[rows] = curves.least_bid(curve[contested[rows]], rank[rival[rows]], passing=passing)
    least[contested] = np.clip(to_win, least[contested], bid[contested])
    return Outcome.of(len(auctions), Winners(auction[best], bidder[best], bid[best], least[best]))


def _best_per_auction(auction: Ints, rank: Floats, bidder: Ints) -> Ints:
    """The index of each auction's bid with the greatest rank. Ties go to the lowest bidder code."""
    starts = run_starts(auction)
    run = run_numbers(starts, len(auction))
    code = np.where(rank == np.maximum.reduceat(rank, starts)[run], bidder, np.iinfo(np.int32).max)
    leading = np.flatnonzero(code == np.minimum.reduceat(code, starts)[run])
    return leading[np.searchsorted(leading, starts)]
