"""Synthetic markets that break what the papers assume, one assumption each.

Six unequal lognormal bidders each bid with a chance of 0.35, and their bids share the auction's
price level. The markets differ in what sets that level.
"""

from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, generator
from reservekit.synthetic.columns import DAY, numbered_names, times, with_bids
from reservekit.synthetic.options import MarketOptions

Random = np.random.Generator

_TURNOUT = 0.35
_SLOTS_A_SITE = 10
_USERS_A_PAGE = 4
_FIXED_PRICES = np.array([0.0, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0])


class HardMarket:
    """A method named for a market draws `count` of its auctions, from id `first`.

    A bidder's `strength` and `spread` are the mean and the deviation of its log bid at level 0.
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
        """Those of `thin`. A log `level` has a part for the site, the slot and the two together."""
        options, world = self._options, generator(self._options.market_seed, 5)
        size = options.sites * _SLOTS_A_SITE
        site, slot = np.divmod(np.arange(size), _SLOTS_A_SITE)
        level = world.normal(0, 0.7, options.sites)[site] + world.normal(0, 0.2, size)
        level += world.normal(0, 0.4, _SLOTS_A_SITE)[slot]
        spread = world.normal(0, 0.3, options.sites)[site] + world.normal(0, 0.15, size)
        traffic = 1 / (1 + world.permutation(size))
        return pl.DataFrame(
            {
                "site": numbered_names("site", options.sites)[site],
                "slot": numbered_names("slot", _SLOTS_A_SITE)[slot],
                "level": level * (0.0 if options.differ == "none" else self._sigma(1.0)),
                "spread": np.exp(spread * (options.differ == "spread")),
                "traffic": traffic / traffic.sum(),
            }
        )

    def thin(self, random: Random, first: int, count: int) -> pl.DataFrame:
        """Sites of ten slots, with Zipf traffic."""
        traffic = self.segments["traffic"].to_numpy()
        own = self.segments[random.choice(len(traffic), count, p=traffic)]
        bids = self._bids(random, own["level"].to_numpy(), own["spread"].to_numpy())
        if self._options.fixed_prices:
            bids = _FIXED_PRICES[np.searchsorted(_FIXED_PRICES, bids, side="right") - 1]
        return self._log(first, bids, site=own["site"], slot=own["slot"])

    def users(self, random: Random, first: int, count: int) -> pl.DataFrame:
        """Each user has a level, and stays on one page. Another seed brings other users."""
        options = self._options
        level = generator(options.seed, 6).normal(0, self._sigma(1.0), options.users)
        user = random.integers(options.users, size=count)
        pages = numbered_names("page", -(-options.users // _USERS_A_PAGE))
        names = f"{options.seed}_" + numbered_names("user", options.users)
        bids = self._bids(random, level[user])
        return self._log(first, bids, page=pages[user // _USERS_A_PAGE], user_id=names[user])

    def days(self, random: Random, first: int, count: int) -> pl.DataFrame:
        """Each day has a level. Another seed brings other days."""
        options = self._options
        level = generator(options.seed, 6).normal(0, self._sigma(0.25), options.days)
        second = (first - 1 + np.arange(count)) * (options.days * DAY / options.auctions)
        time = times(second.astype(np.int64))
        return self._log(first, self._bids(random, level[(second // DAY).astype(int)]), time=time)

    def pareto(self, random: Random, first: int, count: int) -> pl.DataFrame:
        """The bids themselves are Pareto from 1 up, and independent."""
        shape = (count, len(self.bidders))
        bids = np.exp(random.exponential(1 / self._options.tail_index, shape))
        return self._log(first, self._made(random, bids))

    def jackpot(self, random: Random, first: int, count: int) -> pl.DataFrame:
        """Each auction's level is Pareto, so a few auctions hold much of the revenue."""
        level = random.exponential(1 / self._options.tail_index, count)
        return self._log(first, self._bids(random, level))

    def floors(self, random: Random, first: int, count: int) -> pl.DataFrame:
        """3% of auctions have no floor, 12% a low one and 85% one too high. Lower bids are lost."""
        floor = random.choice([np.nan, 0.5, 1.6], count, p=[0.03, 0.12, 0.85])
        bids = self._bids(random, np.zeros(count))
        bids[bids < floor[:, None]] = 0.0
        return self._log(first, bids, floor=pl.Series(floor, nan_to_null=True))

    def _sigma(self, usual: float) -> float:
        return usual if self._options.sigma is None else self._options.sigma

    def _bids(self, random: Random, level: Floats, spread: Floats | None = None) -> Floats:
        """A column for each bidder, with 0 for no bid. `level` is a logarithm."""
        shape = (len(level), len(self.strength))
        noise = self.spread * random.standard_normal(shape)
        noise *= 1.0 if spread is None else spread[:, None]
        return self._made(random, np.exp(level[:, None] + self.strength + noise))

    def _made(self, random: Random, bids: Floats) -> Floats:
        return np.where(random.random(bids.shape) < self.turnout, np.round(bids, 4), 0.0)

    def _log(self, first: int, bids: Floats, **columns: pl.Series) -> pl.DataFrame:
        """One row a bid, and one with no bid for an auction that has none."""
        has_row = bids > 0
        has_row[~has_row.any(axis=1), 0] = True
        auction, bidder = np.nonzero(has_row)
        auctions = pl.DataFrame({"auction_id": first + np.arange(len(bids)), **columns})
        bid = bids[auction, bidder]
        return with_bids(auctions[auction], self.bidders[bidder], bid, bid > 0)
