"""The job `generate`, which makes a synthetic log."""

from collections.abc import Iterator

import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.saved.envelope import Document
from reservekit.core.reports.files import GenerateReport
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import GenerateOptions
from reservekit.jobs.result import Result, Stream
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.logs.options import LogOptions
from reservekit.synthetic.live_markets import CURRENCIES, Floors
from reservekit.synthetic.scenarios import synthetic_batches


@job(GenerateOptions)
def generate(market: GenerateOptions) -> Result:
    """Generate a synthetic bid log. For one too large for memory, use `generate_batches`.

    Returns
    -------
    Result
        `table` is the log, with one row per bid. In the scenario `prebid`, a row is the
        `auctionEnd` event of one page. `report["output"]` counts the rows and the auctions.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("marketplace", auctions=1000).table
    >>> log.columns
    ['auction_id', 'time', 'category', 'currency', 'bidder', 'bid']
    """
    return _generated(market).collect()


@job(GenerateOptions)
def generate_batches(market: GenerateOptions) -> Stream:
    """Generate a synthetic bid log in batches. No auction is split between two batches.

    Returns
    -------
    Stream
        `batches` yields the log as polars frames. Call `report()` after the last of them.

    Examples
    --------
    >>> import reservekit
    >>> stream = reservekit.generate_batches("uniform", auctions=150_000, bidders=2)
    >>> [batch.height for batch in stream.batches]
    [200000, 100000]
    """
    return _generated(market)


def _generated(market: GenerateOptions) -> Stream:
    settings, served, notices = {"scenario": market.scenario, **market.values()}, None, []
    if market.reserves is not None:
        loaded = load_reserves(market.reserves, LogOptions(), arms=True)
        loaded.require_currency(CURRENCIES[market.scenario])
        served = Floors(loaded.table("generate"), loaded.skipped or {})
        notices = list(loaded.notices)
        settings["reserves"] = loaded.name
    if market.date:
        settings["date"] = str(market.day)
    made, rows = synthetic_batches(market, served), 0

    def batches() -> Iterator[pl.DataFrame]:
        nonlocal rows
        for batch in made:
            rows += batch.height
            yield batch

    def report() -> Document:
        report: GenerateReport = {
            **heading("generate", settings, notices),
            "output": {"synthetic": True, "rows": rows, "auctions": market.auctions},
        }
        return public_report(report)

    return Stream(batches(), report)
