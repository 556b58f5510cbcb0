from functools import partial
from typing import Any

import reservekit
from reservekit.cli.confidence import CONFIDENCE, confidence_lines
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import file_option


@declare.command(
    "optimize-single",
    options.logs(),
    [file_option("--curve", "Write revenue and sell-through against the reserve.")],
    options.OUTPUT,
    options.HTML,
    options.FITTING,
    CONFIDENCE,
    options.GUARDRAILS,
    options.READING,
    example="reservekit optimize-single bids.parquet --by slot -o floors.csv --report report.json",
)
def command(**given: Any) -> None:
    """One reserve for each segment.

    The exact optimum for a second-price auction, from each auction's top two bids. LOG is a file,
    folder or glob of Parquet, CSV or JSON Lines, or - for standard input.
    """
    from reservekit.cli.run.runner import run_fit

    run_fit(
        partial(reservekit.optimize_single, curve=given["curve"] is not None),
        given,
        confidence_lines,
    )
