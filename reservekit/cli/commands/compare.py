"""Fit every policy the log supports and rank them on held-out auctions.

It recommends the simplest floors that no others clearly beat, which may be no reserve, and
gives the command that fits them. Myerson's auction is shown as the ceiling. The table is the
ranking.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE
from reservekit.jobs.options.fitting import CompareOptions

if TYPE_CHECKING:
    import polars as pl

    from reservekit.core.reports.fitting import CompareReport


def _lead(report: "CompareReport") -> Iterator[str]:
    from reservekit.artifacts.report.verdicts import NO_FLOORS, cost_of_switching
    from reservekit.core.warnings import Code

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


def _lines(report: "CompareReport") -> Iterator[str]:
    from reservekit.artifacts.report.verdicts import ceiling

    if sentence := ceiling(report):
        yield sentence
    if report["recommended_floors"] is None and (command := report["recommended"]["command"]):
        yield f"To fit it: {command}"
    reasons: dict[str, list[str]] = {}
    for each in report["skipped"]:
        reasons.setdefault(each["reason"], []).append(each["policy"])
    for reason, names in reasons.items():
        yield f"Skipped {', '.join(names)}: {reason}"


def _shown(table: "pl.DataFrame") -> "pl.DataFrame":
    """One column says what to ship, and comes early enough for any terminal."""
    import polars as pl

    revenue = pl.col("revenue")
    is_ceiling = (pl.col("policy") == "myerson") & (
        revenue > revenue.filter("recommended_floors").sum()
    )
    verdict = (
        pl.when("recommended_floors").then(pl.lit("yes")).when(is_ceiling).then(pl.lit("ceiling"))
    )
    first = ["policy", "recommended", "lift", "lift_low", "lift_high"]
    shown = table.with_columns(recommended=verdict).drop("recommended_floors")
    return shown.select(*first, pl.exclude(first))


command = Command(
    "compare",
    CompareOptions,
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit compare bids.parquet --by slot --feature country --html compare.html",
    lines=_lines,
    lead=_lead,
    shown=_shown,
)
