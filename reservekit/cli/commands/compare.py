"""Fit every policy the log supports and rank them on held-out auctions.

It recommends the simplest policy that no other clearly beats, which may be no reserve, and
gives the command that fits it. The table is the ranking.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE
from reservekit.jobs.options.fitting import CompareOptions

if TYPE_CHECKING:
    from reservekit.core.reports.fitting import CompareReport


def _lines(report: "CompareReport") -> Iterator[str]:
    from reservekit.artifacts.report.verdicts import NEW_RULE, best_floors, cost_of_switching
    from reservekit.core.warnings import Code

    reasons: dict[str, list[str]] = {}
    for each in report["skipped"]:
        reasons.setdefault(each["reason"], []).append(each["policy"])
    for reason, names in reasons.items():
        yield f"Skipped {', '.join(names)}: {reason}"
    chosen = report["recommended"]
    title = chosen["title"] + ("" if chosen["is_floors"] else f", which {NEW_RULE}")
    if cost := cost_of_switching(report["holdout"], chosen["title"]):
        yield f"The table in use is not beaten: {cost}."
    untested = str(Code.UNTESTED) in chosen["warnings"]
    ready = not (cost or untested)
    yield f"{'Recommended' if ready else 'Best of those tried'}: {title}. {chosen['reason']}"
    if untested:
        yield "Do not ship it yet: its fit on the whole log is untested. See the warnings."
    if chosen["command"]:
        yield f"To fit it: {chosen['command']}"
    if sentence := best_floors(report):
        yield sentence
        if (floors := report["recommended_floors"]) and floors["command"]:
            yield f"To fit those floors: {floors['command']}"


command = Command(
    "compare",
    CompareOptions,
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit compare bids.parquet --by slot --feature country --html compare.html",
    lines=_lines,
)
