"""A synthetic ad exchange.

A bid is lognormal around a product of factors: the ad slot's typical price, the auction's country,
device, viewability and hour, a random shock that all of the auction's bidders share, and the
bidder's strength. Bidders differ in how often they bid and how widely their bids spread. Prices are
CPM in whole cents, and the auctions span one week.
"""

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, generator
from reservekit.core.errors import require
from reservekit.synthetic.columns import DAY, numbered_names, times, with_bids
from reservekit.synthetic.options import MarketOptions

_COUNTRIES = {
    "US": (0.45, 0.3),
    "GB": (0.15, 0.15),
    "DE": (0.15, 0.05),
    "BR": (0.15, -0.5),
    "IN": (0.1, -0.8),
}
_DEVICES = {"mobile": (0.6, -0.1), "desktop": (0.33, 0.2), "tablet": (0.07, 0.0)}
_WEEK = 7 * DAY


class Exchange:
    def __init__(self, options: MarketOptions) -> None:
        self._options = options
        market_random = generator(options.market_seed, 1)
        self._width = options.bidders or 12
        bids = options.bids_per_auction or min(5.0, self._width)
        require(
            bids <= self._width,
            f"--bids-per-auction {bids:g} is more than the number of bidders, {self._width:,}",
            "A bidder bids at most once in an auction. Lower it, or raise --bidders.",
        )
        self._strength = market_random.normal(0.0, 0.4, self._width)
        self._sigma = market_random.uniform(0.2, 0.9, self._width)
        self._bid_chance = _bid_chances(market_random.lognormal(0.0, 0.5, self._width), bids)
        self._level = market_random.normal(0.0, 0.5, options.slots)
        traffic = market_random.lognormal(0.0, 0.8, options.slots)
        self._traffic = traffic / traffic.sum()
        self._slots = numbered_names("slot", options.slots)
        self._bidders = numbered_names("dsp", self._width)

    def draw(self, random: np.random.Generator, first: int, count: int) -> pl.DataFrame:
        slot = random.choice(len(self._traffic), count, p=self._traffic)
        country, country_effect = _pick(random, _COUNTRIES, count)
        device, device_effect = _pick(random, _DEVICES, count)
        viewability = np.round(random.beta(4, 2, count), 2)
        ids = np.arange(first, first + count)
        second = ((ids - 1) * (_WEEK / self._options.auctions)).astype(np.int64)
        level = self._level[slot] + country_effect + device_effect + 1.2 * (viewability - 0.67)
        level += 0.1 * np.sin(2 * np.pi * second / DAY) + random.normal(0.0, 0.25, count)

        joins = random.random((count, self._width), np.float32) < self._bid_chance
        unsold = np.count_nonzero(joins, axis=1) == 0
        joins[unsold, 0] = True
        auction, bidder = np.nonzero(joins)
        noise = self._sigma[bidder] * random.standard_normal(len(bidder))
        bid = np.maximum(np.round(np.exp(level[auction] + self._strength[bidder] + noise), 2), 0.01)
        auctions = pl.DataFrame(
            {
                "auction_id": ids,
                "time": times(second),
                "slot": self._slots[slot],
                "country": country,
                "device": device,
                "viewability": viewability,
            }
        )
        return with_bids(auctions[auction], self._bidders[bidder], bid, ~unsold[auction])


def _bid_chances(propensity: Floats, bids_per_auction: float) -> Floats:
    """Return each bidder's chance of bidding in an auction.

    The chances are proportional to `propensity`, capped at 1, and add up to `bids_per_auction`.
    """
    chance = np.ones(len(propensity))
    if bids_per_auction < len(propensity):
        chance = propensity
        for _ in range(50):
            chance = np.minimum(chance * bids_per_auction / chance.sum(), 1.0)
    return chance


def _pick(
    random: np.random.Generator, kinds: dict[str, tuple[float, float]], count: int
) -> tuple[pl.Series, Floats]:
    """Draw names from `kinds`, a map to (chance, effect on log price), with their effects."""
    shares, effects = np.array(list(kinds.values())).T
    picked = random.choice(len(kinds), count, p=shares)
    return pl.Series(list(kinds))[picked], effects[picked]
