from collections.abc import Iterator
from typing import Any

import reservekit
from reservekit.artifacts.report.formatting import lift
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import count_or_auto, section, without


@declare.command(
    "optimize-myerson",
    options.logs(),
    options.OUTPUT,
    options.MODEL,
    options.HTML,
    without(options.FITTING, "min_auctions"),
    section(
        "Fitting",
        count_or_auto(
            "--min-auctions",
            "Bidders with fewer wins share a pooled curve; auto cross-validates. Default 30.",
        ),
    ),
    options.GUARDRAILS,
    options.READING,
    example="reservekit optimize-myerson bids.parquet -o curves.csv --model myerson.json",
)
def command(**given: Any) -> None:
    """Marginal revenue curves and the optimal auction they define.

    Each bidder's curve comes from the top two bids of the auctions that it won. The highest
    marginal revenue above the seller value wins, and pays its least winning bid. No auction earns
    more if bidders are independent. Give the --model to evaluate.
    """
    from reservekit.cli.run.runner import run_fit

    run_fit(reservekit.optimize_myerson, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    single = report["single_reserve"]
    shown, where = (single["holdout"], "held out") if single["holdout"] else (single, "on this log")
    if shown["lift"] is not None:
        yield f"A single reserve's lift, {where}: {lift(shown['lift'])}"
    if shown["myerson_lift"] is not None:
        over = lift(shown["myerson_lift"], shown.get("myerson_lift_ci95"))
        yield f"Myerson's auction over a single reserve, {where}: {over}"
