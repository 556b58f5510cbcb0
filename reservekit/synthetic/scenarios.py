"""Generating a scenario's synthetic log in batches, and the scenarios taken from the papers."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, generator
from reservekit.core.progress import announce
from reservekit.synthetic.columns import one_row_a_bid
from reservekit.synthetic.exchange import Exchange
from reservekit.synthetic.hard_markets import HardMarket
from reservekit.synthetic.live_markets import Floors, LiveMarket
from reservekit.synthetic.options import HARD_SCENARIOS, LIVE_SCENARIOS, MarketOptions

Random = np.random.Generator


def uniform(options: MarketOptions, random: Random, first: int, count: int) -> pl.DataFrame:
    """Independent bids on [0, 1]; two bidders unless told."""
    return one_row_a_bid(first, random.random((count, options.bidders or 2)))


def lognormal(options: MarketOptions, random: Random, first: int, count: int) -> pl.DataFrame:
    """Independent, equal bidders; two, with mu 0 and sigma 0.5, unless told."""
    shape = (count, options.bidders or 2)
    return one_row_a_bid(
        first, random.lognormal(_given(options.mu, 0), _given(options.sigma, 0.5), shape)
    )


def asymmetric(options: MarketOptions, random: Random, first: int, count: int) -> pl.DataFrame:
    """Coey et al., section 5.2: three lognormal bidders with mu 0.5, 0.75 and 1, sigma 0.25."""
    mu = np.linspace(0.5, 1.0, options.bidders or 3)
    return one_row_a_bid(first, random.lognormal(mu, _given(options.sigma, 0.25), (count, len(mu))))


def correlated(options: MarketOptions, random: Random, first: int, count: int) -> pl.DataFrame:
    """Derakhshan et al., section 8: two jointly lognormal bidders, with means 0 and mu in logs."""
    shared, own = random.standard_normal((2, count))
    second = options.correlation * shared + np.sqrt(1 - options.correlation**2) * own
    logs = _given(options.sigma, 0.1) * np.column_stack([shared, second]) + [
        0,
        _given(options.mu, 0.5),
    ]
    return one_row_a_bid(first, np.exp(logs))


def linear(options: MarketOptions, random: Random, first: int, count: int) -> pl.DataFrame:
    """Muñoz Medina and Vassilvitskii, section 7: one bid, the sum of the features plus noise."""
    features, bid = _sum_of_features(options, random, count)
    return _with_features(first, bid, features)


def bimodal(options: MarketOptions, random: Random, first: int, count: int) -> pl.DataFrame:
    """As `linear`, but a bid over 30 is replaced by 40 plus fresh noise."""
    features, bid = _sum_of_features(options, random, count)
    high = np.maximum(40 + random.normal(0, options.noise, count), 0)
    return _with_features(first, np.where(bid > 30, high, bid), features)


def _sum_of_features(options: MarketOptions, random: Random, count: int) -> tuple[Floats, Floats]:
    """Each feature is an even mixture of lognormals with mu 0 and 1, and sigma 0.5 unless told.

    The paper calls its sigma of 0.5 a variance. Taken at its word, sigma here is 0.7071.
    """
    shape = (count, options.features)
    features = random.lognormal(random.integers(0, 2, shape), _given(options.sigma, 0.5))
    return features, np.maximum(features.sum(axis=1) + random.normal(0, options.noise, count), 0)


def _with_features(first: int, bid: Floats, features: Floats) -> pl.DataFrame:
    columns = {f"x{number}": column for number, column in enumerate(features.T, 1)}
    return one_row_a_bid(first, bid[:, None]).with_columns(**columns)


def _given(value: float | None, default: float) -> float:
    return default if value is None else value


_PAPERS = {
    "uniform": uniform,
    "lognormal": lognormal,
    "asymmetric": asymmetric,
    "correlated": correlated,
    "linear": linear,
    "bimodal": bimodal,
}
_CELLS_A_BATCH = 5_000_000


def synthetic_batches(
    options: MarketOptions, served: Floors | None = None
) -> Iterator[pl.DataFrame]:
    """Whole auctions, numbered from 1, in order. A live market runs under the `served` floors."""
    scenario, random = options.scenario, generator(options.seed, 2)
    if scenario in LIVE_SCENARIOS:
        draw = getattr(LiveMarket(options, served), scenario)
        random = generator(options.seed, 2, options.day.toordinal())
    elif scenario in HARD_SCENARIOS:
        draw = getattr(HardMarket(options), scenario)
    elif scenario == "exchange":
        draw = Exchange(options).draw
    else:
        draw = partial(_PAPERS[scenario], options)
    size = min(100_000, _CELLS_A_BATCH // max(options.bidders or 1, options.features))

    def batch(done: int) -> pl.DataFrame:
        announce("Generating", done / options.auctions)
        return draw(random, done + 1, min(size, options.auctions - done))

    return map(batch, range(0, options.auctions, size))
