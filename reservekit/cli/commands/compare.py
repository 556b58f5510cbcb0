from collections.abc import Iterator
from typing import Any

import click

import reservekit
from reservekit.cli import declare, options
from reservekit.cli.declare import Option, column, number, without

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
    from reservekit.cli.running import run_fit

    run_fit(reservekit.compare, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    reasons: dict[str, list[str]] = {}
    for each in report["skipped"]:
        reasons.setdefault(each["reason"], []).append(each["policy"])
    for reason, names in reasons.items():
        yield f"Skipped {', '.join(names)}: {reason}"
    chosen = report["recommended"]
    yield f"Recommended: {chosen['title']}. {chosen['reason']}"
    if chosen["command"]:
        yield f"To fit it: {chosen['command']}"
