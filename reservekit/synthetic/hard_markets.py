"""Synthetic markets that each break one assumption that research on reserve prices makes.

Six unequal lognormal bidders each bid with a chance of 0.35. All bids in an auction share one price
multiplier, and the markets differ in what sets it.
"""

from functools import cached_property

import numpy as np
import polars as pl
from numpy.random import Generator

from reservekit.core.arrays import Floats, generator
from reservekit.synthetic.columns import DAY, bid_rows, numbered_names, times
from reservekit.synthetic.options import MarketOptions

_TURNOUT = 0.35
_SLOTS_PER_SITE = 10
_USERS_PER_PAGE = 4
_FIXED_PRICES = np.array([0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0])


class HardMarket:
    """Draws auctions that break textbook assumptions, with one method per scenario.

    Each draws `count` auctions, with ids from `first`. `strength` and `spread` are the mean and
    standard deviation of each bidder's log bid, and `turnout` is a bidder's chance of bidding.
    """

    def __init__(self, options: MarketOptions) -> None:
        self._options, world = options, generator(options.market_seed, 4)
        bidders = options.bidders or 6
        self.strength = world.normal(0.0, 0.3, bidders)
        self.spread = world.uniform(0.3, 0.7, bidders)
        self.bidders = numbered_names("dsp", bidders)
        self.turnout = min((options.bids_per_auction or _TURNOUT * bidders) / bidders, 1.0)

    @cached_property
    def segments(self) -> pl.DataFrame:
        """A table of many small segments, with each one's mean log price, spread and traffic."""
        options, world = self._options, generator(self._options.market_seed, 5)
        size = options.sites * _SLOTS_PER_SITE
        site, slot = np.divmod(np.arange(size), _SLOTS_PER_SITE)
        level = world.normal(0, 0.7, options.sites)[site] + world.normal(0, 0.2, size)
        level += world.normal(0, 0.4, _SLOTS_PER_SITE)[slot]
        spread = world.normal(0, 0.3, options.sites)[site] + world.normal(0, 0.15, size)
        traffic = 1 / (1 + world.permutation(size))
        return pl.DataFrame(
            {
                "site": numbered_names("site", options.sites)[site],
                "slot": numbered_names("slot", _SLOTS_PER_SITE)[slot],
                "level": level * (0.0 if options.differ == "none" else options.sigma_or(1.0)),
                "spread": np.exp(spread * (options.differ == "spread")),
                "traffic": traffic / traffic.sum(),
            }
        )

    def thin(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw auctions from many small segments: sites of ten slots, with Zipf traffic."""
        traffic = self.segments["traffic"].to_numpy()
        own = self.segments[random.choice(len(traffic), count, p=traffic)]
        bids = self._bids(random, own["level"].to_numpy(), own["spread"].to_numpy())
        if self._options.fixed_prices:
            bids = _FIXED_PRICES[np.searchsorted(_FIXED_PRICES, bids, side="right") - 1]
        return self._log(first, bids, site=own["site"], slot=own["slot"])

    def users(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw auctions in which some users attract higher bids. Each seed has its own users."""
        options = self._options
        level = generator(options.seed, 6).normal(0, options.sigma_or(1.0), options.users)
        user = random.integers(options.users, size=count)
        pages = numbered_names("page", -(-options.users // _USERS_PER_PAGE))
        names = f"{options.seed}_" + numbered_names("user", options.users)
        bids = self._bids(random, level[user])
        return self._log(first, bids, page=pages[user // _USERS_PER_PAGE], user_id=names[user])

    def days(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw auctions in which all bids rise or fall by the day, differently for each seed."""
        options = self._options
        level = generator(options.seed, 6).normal(0, options.sigma_or(0.25), options.days)
        second = (first - 1 + np.arange(count)) * (options.days * DAY / options.auctions)
        time = times(second.astype(np.int64))
        return self._log(first, self._bids(random, level[(second // DAY).astype(int)]), time=time)

    def pareto(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw independent bids from a Pareto distribution that starts at 1."""
        shape = (count, len(self.bidders))
        bids = np.exp(random.exponential(1 / self._options.tail_index, shape))
        return self._log(first, self._drop_absent(random, bids))

    def jackpot(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw auctions whose bids share a Pareto multiplier, so a few hold much of the revenue."""
        level = random.exponential(1 / self._options.tail_index, count)
        return self._log(first, self._bids(random, level))

    def floors(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw auctions with random, mostly too high floors. Bids under a floor are left out."""
        floor = random.choice([np.nan, 0.5, 1.6], count, p=[0.03, 0.12, 0.85])
        bids = self._bids(random, np.zeros(count))
        bids[bids < floor[:, None]] = 0.0
        return self._log(first, bids, floor=pl.Series(floor, nan_to_null=True))

    def _bids(self, random: Generator, level: Floats, spread: Floats | None = None) -> Floats:
        """Draw an (auctions, bidders) matrix of bids around `exp(level)`, with 0 for no bid."""
        shape = (len(level), len(self.strength))
        noise = self.spread * random.standard_normal(shape)
        noise *= 1.0 if spread is None else spread[:, None]
        return self._drop_absent(random, np.exp(level[:, None] + self.strength + noise))

    def _drop_absent(self, random: Generator, bids: Floats) -> Floats:
        return np.where(random.random(bids.shape) < self.turnout, np.round(bids, 4), 0.0)

    def _log(self, first: int, bids: Floats, **columns: pl.Series) -> pl.DataFrame:
        auctions = pl.DataFrame({"auction_id": first + np.arange(len(bids)), **columns})
        return bid_rows(auctions, self.bidders, bids)
