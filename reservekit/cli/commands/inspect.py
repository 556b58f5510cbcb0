from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options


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
    from reservekit.cli.run.runner import run_job

    run_job(reservekit.inspect, given)
