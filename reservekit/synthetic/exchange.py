"""A synthetic ad exchange.

A bid is lognormal around the product of its slot's level, the effects of the auction's country,
device, viewability and hour, a shock that all of the auction's bidders share, and the bidder's
own strength. Bidders differ in how often they bid and how widely their bids spread. Prices are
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
        world = generator(options.market_seed, 1)
        self.width = options.bidders or 12
        bids = options.bids_per_auction or min(5.0, self.width)
        require(
            bids <= self.width,
            f"--bids-per-auction {bids:g} is more than the number of bidders, {self.width:,}",
            "A bidder bids at most once in an auction. Lower it, or raise --bidders.",
        )
        self._strength = world.normal(0.0, 0.4, self.width)
        self._spread = world.uniform(0.2, 0.9, self.width)
        self._turnout = _turnout(world.lognormal(0.0, 0.5, self.width), bids)
        self._level = world.normal(0.0, 0.5, options.slots)
        traffic = world.lognormal(0.0, 0.8, options.slots)
        self._traffic = traffic / traffic.sum()
        self._slots = numbered_names("slot", options.slots)
        self._bidders = numbered_names("dsp", self.width)

    def draw(self, random: np.random.Generator, first: int, count: int) -> pl.DataFrame:
        slot = random.choice(len(self._traffic), count, p=self._traffic)
        country, country_effect = _pick(random, _COUNTRIES, count)
        device, device_effect = _pick(random, _DEVICES, count)
        viewability = np.round(random.beta(4, 2, count), 2)
        ids = np.arange(first, first + count)
        second = ((ids - 1) * (_WEEK / self._options.auctions)).astype(np.int64)
        level = self._level[slot] + country_effect + device_effect + 1.2 * (viewability - 0.67)
        level += 0.1 * np.sin(2 * np.pi * second / DAY) + random.normal(0.0, 0.25, count)

        joins = random.random((count, self.width), np.float32) < self._turnout
        unsold = np.count_nonzero(joins, axis=1) == 0
        joins[unsold, 0] = True
        auction, bidder = np.nonzero(joins)
        noise = self._spread[bidder] * random.standard_normal(len(bidder))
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


def _turnout(appetite: Floats, bids_per_auction: float) -> Floats:
    """Each bidder's chance of bidding: as its appetite, at most 1, and adding up to the mean."""
    chance = np.ones(len(appetite))
    if bids_per_auction < len(appetite):
        chance = appetite
        for _ in range(50):
            chance = np.minimum(chance * bids_per_auction / chance.sum(), 1.0)
    return chance


def _pick(
    random: np.random.Generator, kinds: dict[str, tuple[float, float]], count: int
) -> tuple[pl.Series, Floats]:
    """Names drawn by their shares, and their effects on the log of the price."""
    shares, effects = np.array(list(kinds.values())).T
    picked = random.choice(len(kinds), count, p=shares)
    return pl.Series(list(kinds))[picked], effects[picked]
