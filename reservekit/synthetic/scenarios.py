"""Generates synthetic logs in batches, and defines the markets taken from research papers."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.random import Generator

from reservekit.core.arrays import Floats, generator
from reservekit.core.progress import announce
from reservekit.synthetic.columns import numbered_names
from reservekit.synthetic.exchange import Exchange
from reservekit.synthetic.hard_markets import HardMarket
from reservekit.synthetic.live_markets import Floors, LiveMarket
from reservekit.synthetic.options import HARD_SCENARIOS, LIVE_SCENARIOS, MarketOptions

_CELLS_PER_BATCH = 5_000_000


def synthetic_batches(
    options: MarketOptions, served: Floors | None = None
) -> Iterator[pl.DataFrame]:
    """Return a synthetic log as batches of whole auctions, numbered in order from 1.

    `served` is the floors to apply. Only the `prebid` and `marketplace` scenarios use it.
    """
    scenario, random = options.scenario, generator(options.seed, 2)
    if scenario in LIVE_SCENARIOS:
        draw = getattr(LiveMarket(options, served), scenario)
        random = generator(options.seed, 2, options.day.toordinal())
    elif scenario in HARD_SCENARIOS:
        draw = getattr(HardMarket(options), scenario)
    elif scenario == "exchange":
        draw = Exchange(options).draw
    else:
        draw = getattr(_PaperMarket(options), scenario)
    size = min(100_000, _CELLS_PER_BATCH // max(options.bidders or 1, options.features))

    def batch(done: int) -> pl.DataFrame:
        announce("Generating", done / options.auctions)
        return draw(random, done + 1, min(size, options.auctions - done))

    return map(batch, range(0, options.auctions, size))


class _PaperMarket:
    """Markets from research papers. Each method draws `count` auctions, with ids from `first`."""

    def __init__(self, options: MarketOptions) -> None:
        self._options = options

    def uniform(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        return _bid_log(first, random.random((count, self._options.bidders or 2)))

    def lognormal(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        mu, sigma = self._options.mu or 0, self._options.sigma_or(0.5)
        return _bid_log(first, random.lognormal(mu, sigma, (count, self._options.bidders or 2)))

    def asymmetric(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw lognormal bids whose mu differs by bidder (Coey et al., section 5.2)."""
        mu, sigma = np.linspace(0.5, 1.0, self._options.bidders or 3), self._options.sigma_or(0.25)
        return _bid_log(first, random.lognormal(mu, sigma, (count, len(mu))))

    def correlated(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw two jointly lognormal bids per auction (Derakhshan et al., section 8)."""
        options = self._options
        shared, own = random.standard_normal((2, count))
        second = options.correlation * shared + np.sqrt(1 - options.correlation**2) * own
        means = [0, 0.5 if options.mu is None else options.mu]
        logs = options.sigma_or(0.1) * np.column_stack([shared, second]) + means
        return _bid_log(first, np.exp(logs))

    def linear(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw one bid per auction: the sum of the auction's features, plus noise.

        This is section 7 of Muñoz Medina and Vassilvitskii. Each feature is an even mixture of
        lognormals with mu 0 and 1. To match that paper's stated variance of 0.5, pass
        `sigma=0.7071`.
        """
        options, shape = self._options, (count, self._options.features)
        features = random.lognormal(random.integers(0, 2, shape), options.sigma_or(0.5))
        bid = np.maximum(features.sum(axis=1) + random.normal(0, options.noise, count), 0)
        columns = {f"x{number}": column for number, column in enumerate(features.T, 1)}
        return _bid_log(first, bid[:, None]).with_columns(**columns)

    def bimodal(self, random: Generator, first: int, count: int) -> pl.DataFrame:
        """Draw bids that are sums of features, and replace each one over 30 by 40 plus noise."""
        log = self.linear(random, first, count)
        high = np.maximum(40 + random.normal(0, self._options.noise, count), 0)
        return log.with_columns(bid=np.where(log["bid"] > 30, high, log["bid"]))


def _bid_log(first: int, bids: Floats) -> pl.DataFrame:
    """Return a log with one row per bid, from an (auctions, bidders) matrix of bids."""
    auction, bidder = np.divmod(np.arange(bids.size), bids.shape[1])
    names = numbered_names("bidder", bids.shape[1])[bidder]
    return pl.DataFrame({"auction_id": first + auction, "bidder": names, "bid": bids.ravel()})
