"""The first-price auction, replayed with the bids as they were logged."""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.auction_rule import AuctionRule, Outcome
from reservekit.market.auctions import Auctions
from reservekit.market.rules.second_price import SECOND_PRICE


class FirstPrice(AuctionRule):
    """The auction rule in which the winner pays its logged bid. A deal may win under the floor.

    Real bidders would change their bids in response to a reserve, which a replay cannot show.
    """

    name = "first-price"
    needs_all_bids = False

    def eager(self, auctions: Auctions, reserve: Floats) -> Outcome:
        return self.charge(auctions, SECOND_PRICE.eager(auctions, reserve))

    def lazy(self, auctions: Auctions, reserve: Floats | float) -> Outcome:
        return self.charge(auctions, SECOND_PRICE.lazy(auctions, reserve))

    def charge(self, auctions: Auctions, outcome: Outcome) -> Outcome:
        deal, bidder = auctions.exempt_bid, auctions.exempt_bidder
        if deal is None or bidder is None:
            return replace(outcome, price=outcome.bid)
        wins = deal > outcome.bid * outcome.sold
        bid, winner = np.where(wins, deal, outcome.bid), np.where(wins, bidder, outcome.winner)
        return Outcome(outcome.sold | wins, winner, bid, bid)

    @property
    def fitted_as(self) -> AuctionRule:
        # `compare` fits second-price reserves to such a log, to show what they would lose.
        return SECOND_PRICE


FIRST_PRICE = FirstPrice()
