from typing import Any

import reservekit
from reservekit.cli import declare, options


@declare.command(
    "inspect",
    options.logs(),
    options.OUTPUT,
    options.READING,
    example="reservekit inspect export.csv",
)
def command(**given: Any) -> None:
    """Say how a log is read.

    Shows the dialect, the columns, counts, bid quantiles and warnings, and the options that would
    pin each guess.
    """
    from reservekit.cli.running import run_job

    run_job(reservekit.inspect, given)
