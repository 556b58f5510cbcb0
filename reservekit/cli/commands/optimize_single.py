"""One reserve for each segment.

The exact optimum for a second-price auction, from each auction's top two bids. LOG is a file,
folder or glob of Parquet, CSV, JSON, Avro, Excel or zip files, or - for standard input.
"""

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import ARMS, HTML, TABLE, output
from reservekit.jobs.options.fitting import SingleOptions

command = Command(
    "optimize-single",
    SingleOptions,
    TABLE,
    output("--curve", "Write revenue and sell-through against the reserve."),
    HTML,
    ARMS,
    help=__doc__,
    example="reservekit optimize-single bids.parquet --by slot -o floors.csv --report report.json",
)
