from collections.abc import Iterator
from functools import partial
from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import choice, column, count_or_auto


@declare.command(
    "cluster-reserves",
    options.logs(),
    [
        column("--feature", "A number or category known before the auction; repeatable.", True),
        column("--category", "A feature whose numbers are only labels; repeatable.", True),
        column("--prediction-col", "Your own prediction of the top bid, in place of features."),
        choice("--predictor", "auto|linear|trees", "What to train. Default auto, the best."),
        choice("--method", "auto|ric|offset|lines|dc", "How to price. Default auto, the best."),
        count_or_auto("--clusters", "For ric and lines. Default auto, chosen on validation data."),
    ],
    options.OUTPUT,
    options.MODEL,
    options.HTML,
    options.FITTING,
    options.GUARDRAILS,
    options.READING,
    example="reservekit cluster-reserves bids.parquet --feature slot --feature viewability \\\n"
    "    --model model.json -o clusters.csv",
)
def command(**given: Any) -> None:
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
    from reservekit.cli.run.runner import run_fit

    run_fit(reservekit.cluster_reserves, given, partial(_lines, saved=given["model"] is not None))


def _lines(report: dict[str, Any], saved: bool) -> Iterator[str]:
    from reservekit.artifacts.report.formatting import amount, lift

    policy, predictor = report["policy"], report["predictor"]
    held = report["holdout"] or {}
    if (paired := held.get("against_single")) and paired["lift"] is not None:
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
