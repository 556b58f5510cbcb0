"""Floors to start a first-price experiment from.

They are estimated from a log that ran with no floor, and rest on the assumed --response of
bidders. The summary always gives the loss if they do not react. Pass the table to tune-fpa
--reserves, which measures the real response.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.assumptions import IF_BIDDERS
from reservekit.artifacts.report.formatting import lift
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE
from reservekit.jobs.options.first_price import StartOptions

if TYPE_CHECKING:
    from reservekit.core.reports.first_price import StartReport


def _lines(report: "StartReport") -> Iterator[str]:
    for response, value in report["lift_by_response"].items():
        assumed = ", as assumed" if response == report["assumed"]["response"] else ""
        yield f"If bidders {IF_BIDDERS[response]} ({response}{assumed}): {lift(value)}"


command = Command(
    "optimize-fpa",
    StartOptions,
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit optimize-fpa events.jsonl --by adUnitCode -o start.csv\n"
    "reservekit optimize-fpa bids.parquet --response perfect --shading 0.6 -o start.csv",
    lines=_lines,
)
