"""How many auctions a reserve needs.

With --auctions or --epsilon, a bound that holds in any market. With a LOG, how soon a reserve
fitted on auctions like these beats having none, which is usually far sooner.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.formatting import amount
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE, output
from reservekit.core.errors import require
from reservekit.jobs.options.replaying import SampleSizeOptions

if TYPE_CHECKING:
    from reservekit.cli.run.runner import Run
    from reservekit.core.reports.planning import SampleSizeReport


def _run(run: "Run") -> None:
    require("logs" in run.keywords or "curve" not in run.paths, "--curve needs a log")
    run.job()


def _lines(report: "SampleSizeReport") -> Iterator[str]:
    if learning := report.get("learning"):
        median, most, even = (
            f"more than {learning['length']:,}" if count is None else f"{count:,}"
            for count in (learning["needed_q50"], learning["needed_q95"], learning["break_even"])
        )
        yield (
            f"Auctions until a fitted reserve first beats none: {median} in half of the sequences, "
            f"{most} in 95%"
        )
        yield f"Auctions until it stays ahead on average: {even}"
    bound = report["bound"]
    yield (
        f"Worst case: with probability {100 * (1 - bound['delta']):.10g}%, a reserve fitted on "
        f"{bound['auctions']:,} auctions earns within {amount(bound['epsilon'])} an auction of the "
        f"best, if no bid is over {amount(bound['max_value'])}"
    )


command = Command(
    "sample-size",
    SampleSizeOptions,
    TABLE,
    output("--curve", "Write revenue against the number of auctions fitted on."),
    HTML,
    help=__doc__,
    example="reservekit sample-size --auctions 5000 --delta 0.05 --max-value 20\n"
    "reservekit sample-size bids.parquet --by slot --curve learning.csv",
    lines=_lines,
    run=_run,
)
