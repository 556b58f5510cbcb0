"""Who wins and what they pay. Each auction rule is defined here and nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, run_starts
from reservekit.market.auctions import UNNAMED, Auctions


@dataclass(frozen=True)
class Outcome:
    """One entry an auction. `winner`, `bid` and `price` mean something only where `sold`.

    `fallback` marks the auctions that a fallback reserve, or the lack of any, decided. `unsold`
    is what each earns if it does not sell, where that is not the seller value. Under random
    floors, a sale `stands_for` itself and for those like it that higher floors hid. `deals` has
    the `let_in` bids and their bidders, where the auctions have them.
    """

    sold: Flags
    winner: Ints
    bid: Floats
    price: Floats
    fallback: Flags
    unsold: Floats | None = None
    stands_for: Floats | None = None
    deals: tuple[Floats, Ints] | None = None

    @property
    def sales(self) -> Flags | Floats:
        """How many sales each auction counts as, before weights."""
        return self.sold if self.stands_for is None else self.sold * self.stands_for

    def valued(self, auctions: Auctions) -> "Outcome":
        """With these auctions' own values, if they have any."""
        value = auctions.logged_value
        return self if value is None else replace(self, unsold=value)

    def revenue(self, seller_value: float) -> Floats:
        """What each auction earns, before weights."""
        return self._if_sold(self.price, seller_value)

    def welfare(self, seller_value: float) -> Floats:
        """What the item is worth to whoever ends up with it, before weights."""
        return self._if_sold(self.bid, seller_value)

    def _if_sold(self, amount: Floats, seller_value: float) -> Floats:
        unsold = seller_value if self.unsold is None else self.unsold
        if self.stands_for is not None:
            amount = unsold + self.stands_for * (amount - unsold)
        return np.where(self.sold, amount, unsold)


def second_price(
    auctions: Auctions, reserve: Floats | float, fallback: Flags | bool = False
) -> Outcome:
    """The top bidder wins if it meets its reserve: the single and the lazy rule."""
    hurdle = reserve if auctions.logged_floor is None else np.maximum(reserve, auctions.floor)
    return Outcome(
        sold=(auctions.top >= hurdle) & (auctions.top > 0),
        winner=auctions.winner,
        bid=auctions.top,
        price=np.maximum(auctions.second, hurdle),
        fallback=np.broadcast_to(fallback, len(auctions)),
        deals=deals_of(auctions),
    )


def deals_of(auctions: Auctions) -> tuple[Floats, Ints] | None:
    if auctions.let_in is None or auctions.let_in_bidder is None:
        return None
    return auctions.let_in, auctions.let_in_bidder


Payment = Callable[[Outcome], Outcome]


def paid_as_bid(outcome: Outcome) -> Outcome:
    """Under first price: each winner pays its own bid, and a deal that no floor holds may win."""
    if outcome.deals is None:
        return replace(outcome, price=outcome.bid)
    deal, bidder = outcome.deals
    wins = deal > outcome.bid * outcome.sold
    bid, winner = np.where(wins, deal, outcome.bid), np.where(wins, bidder, outcome.winner)
    return replace(outcome, sold=outcome.sold | wins, winner=winner, bid=bid, price=bid)


def as_priced(outcome: Outcome) -> Outcome:
    return outcome


def eager(auctions: Auctions, reserve: Floats, fallback: Flags | bool = False) -> Outcome:
    """Bids under their own reserve are removed first. The arguments have one entry a bid."""
    bids = auctions.all_bids
    auction = bids.auction
    hurdle = np.maximum(reserve, auctions.floor[auction])
    cleared = np.flatnonzero(bids.price >= hurdle)
    first = run_starts(auction[cleared])
    best, following = cleared[first], cleared[np.minimum(first + 1, len(cleared) - 1)]
    sales = auction[best]
    has_rival = (following != best) & (auction[following] == sales)

    def spread(values: Floats) -> Floats:
        full = np.zeros(len(auctions))
        full[sales] = values
        return full

    winner = np.full(len(auctions), UNNAMED, np.int32)
    winner[sales] = bids.bidder[best]
    on_fallback = np.broadcast_to(fallback, len(auction))
    decided_by_fallback = np.zeros(len(auctions), bool)
    decided_by_fallback[auctions.top > 0] = on_fallback[bids.start[:-1][auctions.top > 0]]
    decided_by_fallback[sales] = on_fallback[best]
    bid = spread(bids.price[best])
    price = spread(np.maximum(hurdle[best], np.where(has_rival, bids.price[following], 0.0)))
    return Outcome(bid > 0, winner, bid, price, decided_by_fallback, deals=deals_of(auctions))
