"""Estimates the revenue of any reserve from a log whose floors were assigned at random.

Raising a reserve past a price x earns a little more from each sale priced at x, and loses each sale
whose winning bid is x. Only auctions with a floor of at most x show this. If those are a share p(x)
of their segment, each is weighted by 1 / p(x). Adding up these changes from the top price down
gives the revenue of any reserve.
"""

from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import (
    Floats,
    Ints,
    expand_ranges,
    round_sig,
    run_lengths,
    run_starts,
    sums_to_run_end,
)
from reservekit.market.auction_rule import Outcome

_NOISE = 1e-12


@dataclass(frozen=True)
class RandomFloors:
    """Weights that make up for the sales that random floors hid, per segment and floor.

    `sale_weight` is 1 / p, where p is the share of the segment's traffic with at most this floor.
    It holds for prices up to the next floor. `excess` is the integral of 1 / p - 1 from the floor
    upward. `key` sorts the entries by segment and floor.
    """

    segment: Ints
    floor: Floats
    sale_weight: Floats
    excess: Floats
    distinct: Floats
    key: Ints

    @staticmethod
    def of(segment: Ints, floor: Floats, weight: Floats) -> "RandomFloors":
        """Build the weights from each floor's traffic. Inputs must be in (segment, floor) order."""
        weight = round_sig(weight, 12)
        starts = run_starts(segment)
        sizes = run_lengths(starts, len(segment))
        up_to = sums_to_run_end(weight[::-1], run_starts(segment[::-1]))[::-1]
        sale_weight = round_sig(np.repeat(up_to[starts + sizes - 1], sizes) / up_to, 12)
        excess = sums_to_run_end((sale_weight - 1) * np.diff(floor, append=0.0), starts)
        distinct, rank = np.unique(floor, return_inverse=True)
        key = segment * (len(distinct) + 1) + rank + 1
        return RandomFloors(segment, floor, sale_weight, excess, distinct, key)

    def at(self, segment: Ints, price: Floats) -> tuple[Floats, Floats]:
        """Return w = 1 / P(floor <= price) at each price, and the integral of w - 1 above it."""
        if not len(self.key):
            return np.ones(len(price)), np.zeros(len(price))
        rank = np.searchsorted(self.distinct, price, side="right")
        key = segment.astype(np.int64) * (len(self.distinct) + 1) + rank
        entry = np.searchsorted(self.key, key, side="right") - 1
        known = (entry >= 0) & (self.segment[entry] == segment)
        sale_weight = np.where(known, self.sale_weight[entry], 1.0)
        excess = self.excess[entry] - (sale_weight - 1) * (price - self.floor[entry])
        return sale_weight, np.where(known, excess, 0.0)

    def unfloored(self, outcome: Outcome, segment: Ints) -> Outcome:
        """Reweight an outcome to estimate totals as if every auction had the lowest floor.

        Only sums are meaningful: one auction's adjusted price may even be negative.
        """
        sale_weight, at_bid = self.at(segment, outcome.bid)
        surplus = outcome.bid - outcome.price + self.at(segment, outcome.price)[1] - at_bid
        is_plain = surplus == (outcome.bid - outcome.price) * sale_weight
        price = np.where(is_plain, outcome.price, outcome.bid - surplus / sale_weight)
        price = np.where(np.abs(price) > _NOISE * outcome.bid, price, 0.0)
        return replace(outcome, price=price, sale_weight=sale_weight)

    def floors_of(self, segment: Ints) -> tuple[Ints, Floats]:
        """All floors of the given segments, as (index into `segment`, floor) arrays."""
        first, end = (np.searchsorted(self.segment, segment, side) for side in ("left", "right"))
        place, entry = expand_ranges(first, end)
        return place, self.floor[entry]
