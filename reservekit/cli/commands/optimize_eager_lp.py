"""One reserve for each bidder, applied before the winner is chosen.

Bids under their own reserve are removed, and the rest meet in a second-price auction. The
report proves how near the result is to the best: no reserves at any prices earn more on this
log than revenue.upper_bound.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.formatting import amount
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import ARMS, HTML, TABLE
from reservekit.jobs.options.fitting import EagerOptions

if TYPE_CHECKING:
    from reservekit.core.reports.fitting import EagerReport


def _lines(report: "EagerReport") -> Iterator[str]:
    revenue = report["revenue"]
    ratio = math.floor(revenue["certified_ratio"] * 1e4) / 1e4
    yield (
        f"Upper bound: no eager reserves earn over {amount(revenue['upper_bound'])} on this log; "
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


command = Command(
    "optimize-eager-lp",
    EagerOptions,
    TABLE,
    HTML,
    ARMS,
    help=__doc__,
    example="reservekit optimize-eager-lp bids.parquet --by slot -o floors.csv --report run.json",
    lines=_lines,
)
