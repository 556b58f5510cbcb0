"""Say how a log is read.

Shows the dialect, the columns, counts, bid quantiles and warnings, and the options that would
pin each guess.
"""

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import TABLE
from reservekit.jobs.options.replaying import InspectOptions

command = Command(
    "inspect", InspectOptions, TABLE, help=__doc__, example="reservekit inspect export.csv"
)
