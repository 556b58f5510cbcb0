"""`generate`."""

from collections.abc import Iterator
from typing import TypedDict, Unpack

import polars as pl

from reservekit.artifacts.report.document import Report, build_report
from reservekit.core.progress import announce
from reservekit.jobs.options.signature import options_from, settings_of
from reservekit.jobs.result import Result, Stream
from reservekit.synthetic.options import MarketOptions
from reservekit.synthetic.scenarios import synthetic_batches


class MarketKeywords(TypedDict, total=False):
    auctions: int
    bidders: int
    slots: int
    bids_per_auction: float
    features: int
    noise: float
    mu: float
    sigma: float
    correlation: float
    seed: int
    market_seed: int


def generate(scenario: str = "exchange", **options: Unpack[MarketKeywords]) -> Result:
    """A synthetic log with one row a bid. `generate_batches` makes one too large to hold."""
    return generate_batches(scenario, **options).collect()


def generate_batches(scenario: str = "exchange", **options: Unpack[MarketKeywords]) -> Stream:
    """`generate`, a batch of whole auctions at a time."""
    market = options_from(MarketOptions, options)
    made, rows = synthetic_batches(scenario, market), 0

    def batches() -> Iterator[pl.DataFrame]:
        nonlocal rows
        for batch in made:
            rows += batch.height
            announce("Generating", batch["auction_id"][-1] / market.auctions)
            yield batch

    def report() -> Report:
        output = {"synthetic": True, "rows": rows, "auctions": market.auctions}
        return build_report(
            "generate", {"scenario": scenario, **settings_of(market)}, {"output": output}
        )

    return Stream(batches(), report)
