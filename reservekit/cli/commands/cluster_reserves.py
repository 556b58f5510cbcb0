"""Reserves from auction features or a bid prediction.

Predicts each auction's top bid, and turns the prediction into a reserve. The table describes
the clusters; --model saves what apply and evaluate need. Columns of --by are features too.

\b
ric     clusters of predictions, each with its best reserve (RIC-h)
offset  the prediction less the best constant
lines   clusters, each with its best line in the prediction
dc      a reserve linear in the features (Mohri and Munoz Medina)
auto    the best on validation data, or a single reserve if none is clearly better
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from reservekit.artifacts.report.formatting import amount, lift
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, MODEL, TABLE
from reservekit.jobs.options.fitting import ClusterOptions

if TYPE_CHECKING:
    from reservekit.cli.run.runner import Run
    from reservekit.core.reports.features import ClusterReport


def _run(run: "Run") -> None:
    run.lines = partial(_lines, saved="model" in run.paths)
    run.job()


def _lines(report: "ClusterReport", saved: bool) -> Iterator[str]:
    policy, predictor = report["policy"], report["predictor"]
    held = report["holdout"]
    if held and (paired := held["against_single"]) and paired["lift"] is not None:
        yield f"Held out, against a single reserve: {lift(paired['lift'], paired['lift_ci95'])}"
    if held and held["method"] != policy["method"]:
        yield f"The held-out figures are of a fit that chose another method: {held['method']}"
    if policy["method"] == "single":
        yield f"Chose a single reserve of {amount(policy['single_reserve'])}"
    else:
        clusters = f" with {policy['clusters']} clusters" if policy["clusters"] > 1 else ""
        fit = predictor["r_squared"]
        explained = "" if fit is None else f" (R squared {fit:.3f})"
        yield f"Method: {policy['method']}{clusters}. Predictor: {predictor['kind']}{explained}"
    tried = [
        f"{name} {lift(method['lift_over_single'])}"
        for name, method in report["validation"]["methods"].items()
        if name != "single" and method["lift_over_single"] is not None
    ]
    if tried:
        yield f"Validation, against a single reserve: {', '.join(tried)}"
    if not saved:
        yield "To use these reserves with apply or evaluate, save them with --model FILE"


command = Command(
    "cluster-reserves",
    ClusterOptions,
    TABLE,
    MODEL,
    HTML,
    help=__doc__,
    example="reservekit cluster-reserves bids.parquet --feature slot --feature viewability \\\n"
    "    --model model.json -o clusters.csv",
    run=_run,
)
