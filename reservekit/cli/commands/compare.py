from collections.abc import Iterator
from typing import Any

import click

import reservekit
from reservekit.artifacts.report.verdicts import NEW_RULE, best_floors, cost_of_switching
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import Option, column, number, without

_POLICIES = ("single", "segment", "monopoly", "lazy", "eager", "myerson", "features")


@declare.command(
    "compare",
    options.logs(),
    [
        column("--feature", "Also try reserves predicted from this column; repeatable.", True),
        column("--category", "A feature whose numbers are only labels; repeatable.", True),
        Option(
            "--policy",
            f"Try only these and no reserve; repeatable. From {', '.join(_POLICIES)}.",
            type=click.Choice(("none", *_POLICIES)),
            metavar="NAME",
            multiple=True,
        ),
    ],
    options.OUTPUT,
    options.HTML,
    without(options.FITTING, "holdout"),
    declare.section("Fitting", number("--holdout", "F", "Share held out to rank on. Default 0.2.")),
    without(options.GUARDRAILS, "max_change", "require_lift"),
    options.READING,
    example="reservekit compare bids.parquet --by slot --feature country --html compare.html",
)
def command(**given: Any) -> None:
    """Fit every policy the log supports and rank them on held-out auctions.

    It recommends the simplest policy that no other clearly beats, which may be no reserve, and
    gives the command that fits it. The table is the ranking.
    """
    from reservekit.cli.run.runner import run_fit

    run_fit(reservekit.compare, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    reasons: dict[str, list[str]] = {}
    for each in report["skipped"]:
        reasons.setdefault(each["reason"], []).append(each["policy"])
    for reason, names in reasons.items():
        yield f"Skipped {', '.join(names)}: {reason}"
    chosen = report["recommended"]
    title = chosen["title"] + ("" if chosen["is_floors"] else f", which {NEW_RULE}")
    if cost := cost_of_switching(report["holdout"], chosen["title"]):
        yield f"The table in use is not beaten: {cost}."
    ready = not cost and "untested" not in chosen["warnings"]
    yield f"{'Recommended' if ready else 'Best of those tried'}: {title}. {chosen['reason']}"
    if "untested" in chosen["warnings"]:
        yield "Do not ship it yet: its fit on the whole log is untested. See the warnings."
    if chosen["command"]:
        yield f"To fit it: {chosen['command']}"
    if sentence := best_floors(report):
        yield sentence
        if command := (report["recommended_floors"] or {}).get("command"):
            yield f"To fit those floors: {command}"
