"""The own lines of `compare` and of the second-price optimisers."""

import math
from collections.abc import Iterator

from reservekit.artifacts.report.formatting import amount, as_price, as_total, lift
from reservekit.artifacts.report.verdicts import NO_FLOORS, ceiling, cost_of_switching
from reservekit.core.reports.fitting import ClusterReport, CompareReport, EagerReport, MyersonReport
from reservekit.core.warnings import Code


def compare_lead(report: CompareReport) -> Iterator[str]:
    if (floors := report["recommended_floors"]) is None:
        yield NO_FLOORS
        return
    cost = cost_of_switching(floors["holdout"], floors["title"])
    untested = str(Code.UNTESTED) in floors["warnings"]
    label = "Best of those tried" if cost or untested else "Recommended"
    yield f"{label}: {floors['title']}. {floors['reason']}"
    if cost:
        yield f"The table in use is not beaten: {cost}."
    if untested:
        yield "Do not ship it yet: its fit on the whole log is untested. See the warnings."
    if floors["command"]:
        yield f"To fit it: {floors['command']}"


def compare_lines(report: CompareReport) -> Iterator[str]:
    if sentence := ceiling(report):
        yield sentence
    if report["recommended_floors"] is None and (command := report["recommended"]["command"]):
        yield f"To fit it: {command}"
    reasons: dict[str, list[str]] = {}
    for each in report["skipped"]:
        reasons.setdefault(each["reason"], []).append(each["policy"])
    for reason, names in reasons.items():
        yield f"Skipped {', '.join(names)}: {reason}"


def eager_lines(report: EagerReport) -> Iterator[str]:
    revenue = report["revenue"]
    ratio = math.floor(revenue["certified_ratio"] * 1e4) / 1e4
    most = as_total(revenue["upper_bound"], report)
    yield (
        f"Upper bound: no eager reserves earn over {most} on this log; "
        f"these earn {ratio:.2%} of that"
    )
    if lp := report.get("lp"):
        yield (
            f"LP on {lp['grid']} prices: {amount(lp['value'])}; its {lp['draws']:,} roundings "
            f"earn {amount(lp['mean_draw_revenue'])} on average"
        )
    earned = ", ".join(f"{name} {amount(value)}" for name, value in report["baselines"].items())
    if earned:
        yield f"Baselines, applied eagerly: {earned}"


def myerson_lines(report: MyersonReport) -> Iterator[str]:
    single = report["single_reserve"]
    shown, where = (single["holdout"], "held out") if single["holdout"] else (single, "on this log")
    if shown["lift"] is not None:
        yield f"A single reserve's lift, {where}: {lift(shown['lift'])}"
    if shown["myerson_lift"] is not None:
        over = lift(shown["myerson_lift"], shown.get("myerson_lift_ci95"))
        yield f"Myerson's auction over a single reserve, {where}: {over}"


def cluster_lines(report: ClusterReport) -> Iterator[str]:
    policy, predictor = report["policy"], report["predictor"]
    held = report["holdout"]
    if held and (paired := held["against_single"]) and paired["lift"] is not None:
        yield f"Held out, against a single reserve: {lift(paired['lift'], paired['lift_ci95'])}"
    if held and held["method"] != policy["method"]:
        yield f"The held-out figures are of a fit that chose another method: {held['method']}"
    if policy["method"] == "single":
        yield f"Chose a single reserve of {as_price(policy['single_reserve'], report)}"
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
