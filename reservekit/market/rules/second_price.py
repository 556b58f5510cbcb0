"""The second-price auction."""

import numpy as np

from reservekit.core.arrays import Floats, run_starts
from reservekit.market.auction_rule import AuctionRule, Outcome, Winners
from reservekit.market.auctions import Auctions


class SecondPrice(AuctionRule):
    """The highest bid that meets its reserve wins, and pays that reserve or the next bid."""

    name = "second-price"
    needs_all_bids = False

    def eager(self, auctions: Auctions, reserve: Floats) -> Outcome:
        bids = auctions.all_bids
        auction = bids.auction
        least = np.maximum(reserve, auctions.floor[auction])
        cleared = np.flatnonzero(bids.price >= least)
        first = run_starts(auction[cleared])
        best, following = cleared[first], cleared[np.minimum(first + 1, len(cleared) - 1)]
        sold = auction[best]
        has_rival = (following != best) & (auction[following] == sold)
        price = np.maximum(least[best], np.where(has_rival, bids.price[following], 0.0))
        return Outcome.of(len(auctions), Winners(sold, bids.bidder[best], bids.price[best], price))

    def lazy(self, auctions: Auctions, reserve: Floats | float) -> Outcome:
        # The top two bids decide this, so it also works on a log that has no others.
        least = reserve if auctions.logged_floor is None else np.maximum(reserve, auctions.floor)
        sold = (auctions.top >= least) & (auctions.top > 0)
        return Outcome(sold, auctions.winner, auctions.top, np.maximum(auctions.second, least))

    def charge(self, auctions: Auctions, outcome: Outcome) -> Outcome:
        return outcome


SECOND_PRICE = SecondPrice()
