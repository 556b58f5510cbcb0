"""Auction rules: given the bids and their reserves, who wins and what is paid.

A log carries its rule, a policy supplies the reserves, and every replay asks the rule for the
outcome. A new rule is one module in `market/rules/`, and nothing else lists it: if `lowest_bid.py`
defines `LOWEST_BID`, an instance of an `AuctionRule`, then `--auction-type lowest-bid` uses it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.errors import UsageError
from reservekit.market.auctions import UNNAMED, Auctions


@dataclass(frozen=True)
class Winners:
    """Winning bids, each with its auction's position in the batch and the price that it pays."""

    auction: Ints
    bidder: Ints
    bid: Floats
    price: Floats


@dataclass(frozen=True)
class Outcome:
    """The result of each auction in a batch. `winner`, `bid` and `price` count only where `sold`.

    If an auction has several winners, `bid` and `price` are totals over them all, `winner` is the
    first, and the others are in `co_winners`.

    A replay adds three fields. `fallback` marks auctions that had a catch-all reserve or none.
    `unsold` is what each earns if unsold, where the log says so. If the logged floors were random,
    `sale_weight` is how many sales each sale stands for, counting those that higher floors blocked.
    """

    sold: Flags
    winner: Ints
    bid: Floats
    price: Floats
    co_winners: Winners | None = None
    fallback: Flags | np.bool_ = np.False_
    unsold: Floats | None = None
    sale_weight: Floats | None = None

    @staticmethod
    def of(count: int, winners: Winners) -> "Outcome":
        """Build the outcome of `count` auctions from their winners, at most one per auction."""
        winner, (bid, price) = np.full(count, UNNAMED, np.int32), np.zeros((2, count))
        at = winners.auction
        winner[at], bid[at], price[at] = winners.bidder, winners.bid, winners.price
        return Outcome(bid > 0, winner, bid, price)

    @property
    def sales(self) -> Flags | Floats:
        """How many sales each auction counts as: 0 if unsold, or else 1 or its `sale_weight`."""
        return self.sold if self.sale_weight is None else self.sold * self.sale_weight

    def revenue(self, seller_value: float) -> Floats:
        """Each auction's unweighted revenue: the price paid, or what it earns if unsold."""
        return self._if_sold(self.price, seller_value)

    def welfare(self, seller_value: float) -> Floats:
        """Each auction's unweighted welfare: the winning bid, or what it earns if unsold."""
        return self._if_sold(self.bid, seller_value)

    def _if_sold(self, amount: Floats, seller_value: float) -> Floats:
        unsold = seller_value if self.unsold is None else self.unsold
        if self.sale_weight is not None:
            amount = unsold + self.sale_weight * (amount - unsold)
        return np.where(self.sold, amount, unsold)


@dataclass(frozen=True)
class AuctionRule(ABC):
    """Decides who wins each auction and what is paid. A new rule needs only `name` and `eager`.

    An auction's logged floor applies on top of any reserve.
    """

    name: ClassVar[str]
    needs_all_bids: ClassVar[bool] = True
    """False for a rule whose own `lazy` looks only at the top two bids."""

    @abstractmethod
    def eager(self, auctions: Auctions, reserve: Floats) -> Outcome:
        """Run the auctions with one reserve per bid. Bids under their reserves drop out first."""

    def lazy(self, auctions: Auctions, reserve: Floats | float) -> Outcome:
        """Run the auctions with one reserve each, which applies to all of that auction's bids."""
        per_auction = np.broadcast_to(reserve, len(auctions))
        return self.eager(auctions, per_auction[auctions.all_bids.auction])

    def charge(self, auctions: Auctions, outcome: Outcome) -> Outcome:
        """Set the payments for winners that a policy picked itself, as Myerson's auction does.

        `outcome.price` arrives as the least bid with which each winner would still have won.
        """
        raise UsageError(f"this policy picks its own winners, which {self.name} auctions do not")

    @property
    def fitted_as(self) -> "AuctionRule":
        """The auction rule that solvers assume when they fit reserves to this rule's logs."""
        return self


def rule_named(name: str) -> AuctionRule:
    """The rule that `--auction-type` calls by this name, from its module in `market/rules/`."""
    module = name.replace("-", "_")
    return getattr(import_module(f"reservekit.market.rules.{module}"), module.upper())
