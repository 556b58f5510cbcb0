"""Say what a log means, and how it is read.

Shows whose log it is, what winners pay, which bids were in the running, its floors and currency,
and whether unsold auctions are there. Then come the dialect, columns, counts and bid quantiles,
the options that would pin each guess, and the command to run next.
"""

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import TABLE
from reservekit.jobs.options.replaying import InspectOptions

command = Command(
    "inspect", InspectOptions, TABLE, help=__doc__, example="reservekit inspect export.csv"
)
