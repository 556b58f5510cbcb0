from typing import Any

import reservekit
from reservekit.cli.confidence import CONFIDENCE, confidence_lines
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import choice


@declare.command(
    "optimize-lazy",
    options.logs(),
    [choice("--method", "optimal|monopoly", "Or each bidder's monopoly price. Default optimal.")],
    options.OUTPUT,
    options.HTML,
    options.FITTING,
    CONFIDENCE,
    options.GUARDRAILS,
    options.READING,
    example="reservekit optimize-lazy bids.parquet --by slot --min-auctions auto -o floors.csv",
)
def command(**given: Any) -> None:
    """One reserve for each bidder, applied after the winner is chosen.

    The highest bidder wins if it meets its own reserve, and otherwise nothing is sold. The result
    is the exact optimum.
    """
    from reservekit.cli.run.runner import run_fit

    run_fit(reservekit.optimize_lazy, given, confidence_lines)
