"""One reserve for each bidder, applied after the winner is chosen.

The highest bidder wins if it meets its own reserve, and otherwise nothing is sold. The result
is the exact optimum.
"""

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import ARMS, HTML, TABLE
from reservekit.jobs.options.fitting import LazyOptions

command = Command(
    "optimize-lazy",
    LazyOptions,
    TABLE,
    HTML,
    ARMS,
    help=__doc__,
    example="reservekit optimize-lazy bids.parquet --by slot --min-auctions auto -o floors.csv",
)
