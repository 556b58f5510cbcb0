"""Replay a log under a reserve table or model.

The table gives revenue, sell-through, welfare and the share of auctions that met a fallback:
in total, by segment and by bidder.
"""

from typing import TYPE_CHECKING

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE
from reservekit.jobs.options.replaying import EvaluateOptions

if TYPE_CHECKING:
    from reservekit.core.reports.files import EvaluateReport


def _lines(report: "EvaluateReport") -> list[str]:
    return [f"Met a fallback or no row: {report['fallback_share']:.1%} of auctions"]


command = Command(
    "evaluate",
    EvaluateOptions,
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit evaluate today.parquet --reserves floors.csv --report report.json",
    lines=_lines,
)
