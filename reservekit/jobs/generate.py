"""`generate`."""

from collections.abc import Iterator

import polars as pl

from reservekit.artifacts.report.document import heading, released
from reservekit.artifacts.saved.envelope import Document
from reservekit.core.progress import announce
from reservekit.core.reports.files import GenerateReport
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.writing import GenerateOptions
from reservekit.jobs.result import Result, Stream
from reservekit.synthetic.scenarios import synthetic_batches


@job(GenerateOptions)
def generate(market: GenerateOptions) -> Result:
    """A synthetic log with one row a bid. `generate_batches` makes one too large to hold."""
    return _generated(market).collect()


@job(GenerateOptions)
def generate_batches(market: GenerateOptions) -> Stream:
    """`generate`, a batch of whole auctions at a time."""
    return _generated(market)


def _generated(market: GenerateOptions) -> Stream:
    made, rows = synthetic_batches(market), 0

    def batches() -> Iterator[pl.DataFrame]:
        nonlocal rows
        for batch in made:
            rows += batch.height
            announce("Generating", batch["auction_id"][-1] / market.auctions)
            yield batch

    def report() -> Document:
        report: GenerateReport = {
            **heading("generate", {"scenario": market.scenario, **market.values()}, ()),
            "output": {"synthetic": True, "rows": rows, "auctions": market.auctions},
        }
        return released(report)

    return Stream(batches(), report)
