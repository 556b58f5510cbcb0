"""Marginal revenue curves and the optimal auction they define.

Each bidder's curve comes from the top two bids of the auctions that it won. The highest
marginal revenue above the seller value wins, and pays its least winning bid. No auction earns
more if bidders are independent. Give the --model to evaluate.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.formatting import lift
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, MODEL, TABLE
from reservekit.jobs.options.fitting import MyersonOptions

if TYPE_CHECKING:
    from reservekit.core.reports.fitting import MyersonReport


def _lines(report: "MyersonReport") -> Iterator[str]:
    single = report["single_reserve"]
    shown, where = (single["holdout"], "held out") if single["holdout"] else (single, "on this log")
    if shown["lift"] is not None:
        yield f"A single reserve's lift, {where}: {lift(shown['lift'])}"
    if shown["myerson_lift"] is not None:
        over = lift(shown["myerson_lift"], shown.get("myerson_lift_ci95"))
        yield f"Myerson's auction over a single reserve, {where}: {over}"


command = Command(
    "optimize-myerson",
    MyersonOptions,
    TABLE,
    MODEL,
    HTML,
    help=__doc__,
    example="reservekit optimize-myerson bids.parquet -o curves.csv --model myerson.json",
    lines=_lines,
)
