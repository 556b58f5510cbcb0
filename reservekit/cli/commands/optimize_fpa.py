"""Floors to start a first-price experiment from.

They are estimated from a log that ran with no floor. By default they are the best that lose at
most 1% if no bidder reacts, and --response assumes a reaction instead. The summary gives the lift
under each. Pass the table to tune-fpa --reserves, which measures the real response.
"""

from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE
from reservekit.jobs.options.first_price import StartOptions

command = Command(
    "optimize-fpa",
    StartOptions,
    TABLE,
    HTML,
    help=__doc__,
    example="reservekit optimize-fpa events.jsonl --by adUnitCode -o start.csv\n"
    "reservekit optimize-fpa bids.parquet --response perfect --shading 0.6 -o start.csv",
)
