"""A scenario's log, in batches."""

from collections.abc import Iterator
from functools import partial

import polars as pl

from reservekit.core.arrays import generator
from reservekit.synthetic import papers
from reservekit.synthetic.exchange import Exchange
from reservekit.synthetic.hard_markets import HardMarket
from reservekit.synthetic.options import HARD_SCENARIOS, MarketOptions

_PAPERS = {
    "uniform": papers.uniform,
    "lognormal": papers.lognormal,
    "asymmetric": papers.asymmetric,
    "correlated": papers.correlated,
    "linear": papers.linear,
    "bimodal": papers.bimodal,
}
_CELLS_A_BATCH = 5_000_000


def synthetic_batches(options: MarketOptions) -> Iterator[pl.DataFrame]:
    """Whole auctions with ids from 1, in order."""
    scenario = options.scenario
    if scenario in HARD_SCENARIOS:
        draw = getattr(HardMarket(options), scenario)
    elif scenario == "exchange":
        draw = Exchange(options).draw
    else:
        draw = partial(_PAPERS[scenario], options)
    size = min(100_000, _CELLS_A_BATCH // max(options.bidders or 1, options.features))
    random = generator(options.seed, 2)
    return (
        draw(random, done + 1, min(size, options.auctions - done))
        for done in range(0, options.auctions, size)
    )
