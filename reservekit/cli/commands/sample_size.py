from collections.abc import Iterator
from typing import Any

import reservekit
from reservekit.artifacts.report.formatting import amount
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import count, file_option, number, section
from reservekit.core.errors import require


@declare.command(
    "sample-size",
    options.logs(required=False),
    section(
        "The worst-case bound",
        count("--auctions", "Give the most that a fit on this many falls short, an auction."),
        number("--epsilon", "P", "Give the auctions needed to fall short by at most this price."),
        number("--delta", "F", "The chance that the bound fails. Default 0.05."),
        number("--max-value", "P", "No bid is higher. Default the log's highest bid, or else 1."),
    ),
    section(
        "The learning curve of a log",
        count("--sequences", "Sequences of auctions to draw. Default 1000."),
        count("--length", "Auctions in a sequence. Default 250."),
        count("--max-segments", "Study this many of the largest segments. Default 100."),
        number("--seller-value", "V", "What an unsold item is worth. Default 0."),
        file_option("--curve", "Write revenue against the number of auctions fitted on."),
    ),
    options.OUTPUT,
    options.HTML,
    options.READING,
    example="reservekit sample-size --auctions 5000 --delta 0.05 --max-value 20\n"
    "reservekit sample-size bids.parquet --by slot --curve learning.csv",
)
def command(**given: Any) -> None:
    """How many auctions a reserve needs.

    With --auctions or --epsilon, a bound that holds in any market. With a LOG, how soon a reserve
    fitted on auctions like these beats having none, which is usually far sooner.
    """
    from reservekit.cli.run.runner import run_job

    require(bool(given["logs"]) or given["curve"] is None, "--curve needs a log")
    run_job(reservekit.sample_size, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    if learning := report.get("learning"):
        median, most, even = (
            f"more than {learning['length']:,}" if learning[name] is None else f"{learning[name]:,}"
            for name in ("needed_q50", "needed_q95", "break_even")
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
