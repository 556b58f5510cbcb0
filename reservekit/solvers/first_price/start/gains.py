"""What a floor gains under each response, for an auction that has a bid.

In equilibrium, a first-price auction earns what a second-price one would on the same values, so a
floor's gain follows from the values behind the bids. Those are read in two ways. One takes every
bid to be the same share of its value, which is then the mean second bid over the mean top bid. That
holds however auctions differ in price level. The other lets the share vary with the bid, as Guerre,
Perrigne and Vuong (2000) do, and is misled where auctions differ.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from reservekit.core.arrays import Floats, between_columns
from reservekit.solvers.first_price.start.histograms import PRICES, STEP, BidShares

_LEAST_SHADING = 1 / 3
_BANDWIDTH = 0.15
_FEWEST_ABOVE = 0.05
_PLACES = np.arange(len(PRICES))


@dataclass(frozen=True, eq=False)
class Gains:
    """Each is (segments, prices), in multiples of the segment's level.

    `even` and `uneven` are the two readings of the equilibrium, and `even_sold` and `perfect_sold`
    the shares that still sell. `revenue` is that with no floor, and is the same at every price.
    """

    none: Floats
    perfect: Floats
    even: Floats
    uneven: Floats
    perfect_sold: Floats
    even_sold: Floats
    revenue: Floats

    def under(self, response: str) -> Floats:
        """The equilibrium's is the lesser of its two readings."""
        if response == "equilibrium":
            return np.minimum(self.even, self.uneven)
        return self.perfect if response == "perfect" else self.none


def with_rivals(bids: BidShares, bidders: int) -> BidShares:
    """With the second bids that this many like bidders would make, given the top ones."""
    one = np.cumsum(bids.tops, axis=1).clip(0, 1) ** (1 / bidders)
    under = one**bidders + bidders * (1 - one) * one ** (bidders - 1)
    return BidShares(bids.tops, np.diff(under, axis=1, prepend=0))


def even_shading(bids: BidShares) -> Floats:
    return np.clip((bids.seconds @ PRICES) / (bids.tops @ PRICES), _LEAST_SHADING, 1)


def gains_of(bids: BidShares, shading: float, value: Floats) -> Gains:
    """`shading` is for the perfect response. An unsold auction earns `value` levels."""
    tops, seconds, paid, rivals = (
        _under(each)
        for each in (bids.tops, bids.seconds, bids.tops * PRICES, bids.seconds * PRICES)
    )
    revenue, value = (bids.tops @ PRICES)[:, None], value[:, None]
    # The share of auctions in which exactly one bid reaches each price.
    alone = np.maximum(1 - bids.seconds.sum(axis=1, keepdims=True) + seconds - tops, 0)

    unable = _shifted(tops, np.full(len(tops), shading))
    share = even_shading(bids)
    unsold = _shifted(tops, share)
    even = PRICES * _shifted(alone, share) - _shifted(rivals, share) / share[:, None]
    # Where the share was held to its least, the second values fall short of what is paid.
    shortfall = 1 - (bids.seconds @ PRICES / share)[:, None] / revenue
    even += value * unsold - shortfall * _shifted(paid, share)
    none = value * tops - paid
    return Gains(
        none=none,
        perfect=PRICES * (tops - unable) - paid + value * unable,
        even=even,
        uneven=_uneven(bids, alone, none, tops, even),
        perfect_sold=1 - unable,
        even_sold=1 - unsold,
        revenue=revenue.repeat(len(PRICES), axis=1),
    )


def _uneven(bids: BidShares, alone: Floats, lost: Floats, tops: Floats, even: Floats) -> Floats:
    """A floor at the value behind a bid loses the lower bids, and each lone higher one pays more.

    It is `even` beyond the bids that are common enough to tell.
    """
    # Means over the width of a cell, as the counts of second bids are.
    middle = alone + (bids.seconds - bids.tops) / 2
    density = bids.seconds @ _kernel() / STEP
    markup = np.maximum(middle @ _kernel(), 0) / np.maximum(density, 1e-12)
    usable = tops < 1 - _FEWEST_ABOVE
    values = np.where(usable, PRICES * (1 + markup), np.inf)
    # A higher bid cannot come from a lower value, and the lower of two is the safer.
    values = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    found = even.copy()
    for row, keep in enumerate(usable & (tops > 0)):
        if keep.any():
            own = values[row, keep]
            gain = alone[row, keep] * (own - PRICES[keep]) + lost[row, keep]
            known = PRICES[: np.searchsorted(PRICES, own[-1])]
            found[row, : len(known)] = np.interp(known, [0, *own], [0, *gain])
    return found


def _under(values: Floats) -> Floats:
    """The sum over all lower prices."""
    return np.cumsum(values, axis=1) - values


def _shifted(values: Floats, share: Floats) -> Floats:
    """Each row's values at a share of each price."""
    return between_columns(values, _PLACES + np.log(share)[:, None] / STEP)


@cache
def _kernel() -> Floats:
    weights = np.exp(-0.5 * ((_PLACES[:, None] - _PLACES) * STEP / _BANDWIDTH) ** 2)
    weights[weights < 1e-6] = 0
    return weights / weights.sum(axis=0)
