"""The options that mean the same in every command."""

import click

from reservekit.cli.options.declare import (
    FILE,
    Option,
    choice,
    column,
    count,
    count_or_auto,
    file_option,
    number,
    section,
)


def logs(required: bool = True) -> list[click.Argument]:
    name = "LOG..." if required else "[LOG...]"
    return [click.Argument(["logs"], nargs=-1, required=required, type=FILE, metavar=name)]


def _prices(text: object) -> tuple[float, ...]:
    parts = text if isinstance(text, list | tuple) else str(text).split(",")
    try:
        return tuple(float(part) for part in parts)
    except (TypeError, ValueError):
        raise ValueError("expected prices with commas between them, as in 0.5,1,2.5") from None


COLUMNS = section(
    "Columns",
    column("--by", "Segment by this column; repeatable.", multiple=True),
    column(
        "--auction-col", "The auction key; repeat for a composite one. Default auction_id.", True
    ),
    column("--bidder-col", "The bidder, or the winner in a top-two log. Default bidder."),
    column("--bid-col", "The bid; repeat for one column a bidder. Default bid.", multiple=True),
    column("--top-col", "The top bid, with one row an auction. Default top_bid."),
    column("--second-col", "The second bid, with one row an auction. Default second_bid."),
    column("--weight-col", "The auction's weight, for a sampled log."),
    column("--floor-col", "The floor in force when the auction ran."),
    column("--time-col", "When it ran; the held-out auctions are then the latest."),
)
SELECTION = section(
    "Choosing auctions",
    Option("--where", "Keep only the rows that match, as logged.", metavar="SQL"),
    number("--price-scale", "X", "Multiply prices, for micros or cents."),
    number("--trim", "F", "Drop this share of each segment's auctions: the highest top bids."),
    number("--sample", "F", "Use this share of the auctions, kept whole."),
    count("--seed", "Fixes every random choice. Default 0."),
)
DIALECT = section(
    "Reading text (each is guessed unless given)",
    Option("--encoding", "Such as utf-8, utf-16 or cp1252.", metavar="NAME"),
    Option("--delimiter", "One character, or tab.", metavar="CHAR"),
    Option("--decimal", "The decimal mark.", metavar=".|,"),
    count("--skip-rows", "Lines above the header."),
    Option("--time-format", "Such as '%d/%m/%Y %H:%M'.", metavar="FORMAT"),
)
BAD_ROWS = section(
    "Bad rows",
    choice(
        "--on-bad-rows", "error|skip", "Stop at a bad row, or count it and go on. Default error."
    ),
    file_option("--rejects", "List the skipped rows here."),
)
ENGINE = section(
    "Scale",
    Option(
        "--memory-limit", "Such as 2GB. Default 60% of the machine or container.", metavar="SIZE"
    ),
    Option("--temp-dir", "Where larger logs spill.", metavar="DIR", type=FILE),
    choice("--engine", "local|spark", "Where the log is read. Default local."),
    Option("--spark-master", "Spark's master. Default Spark's own.", metavar="URL"),
    Option("--spark-conf", "A Spark setting; repeatable.", metavar="KEY=VALUE", multiple=True),
)
READING = [*COLUMNS, *SELECTION, *DIALECT, *BAD_ROWS, *ENGINE]

FITTING = section(
    "Fitting",
    number("--seller-value", "V", "What an unsold item is worth. Default 0."),
    number("--holdout", "F", "Share held out to measure lift; 0 turns it off. Default 0.2."),
    count_or_auto(
        "--min-auctions",
        "Rows with less evidence use their fallback; auto cross-validates. Default 1.",
    ),
)
GUARDRAILS = section(
    "Guardrails",
    number("--min-reserve", "P", "No reserve under this."),
    number("--max-reserve", "P", "No reserve over this."),
    number("--tick", "P", "Reserves are multiples of this."),
    Option("--ladder", "Reserves come from this list.", type=_prices, metavar="P,P,..."),
    number("--min-sell-through", "F", "Sell at least this share of the auctions."),
    file_option("--previous", "The table now in use."),
    number("--max-change", "F", "Move no reserve by more than this share of its previous one."),
    number("--shrink", "F", "Multiply the reserves by this, such as 0.95."),
    number(
        "--require-lift",
        "X",
        "Exit 4 and write no table unless the held-out lift's interval lies above X, such as 0.01; "
        "against --previous if given.",
    ),
)
RESERVES = [
    file_option("--reserves", "The table or model.", required=True),
    choice("--mechanism", "single|lazy|eager", "Supply or override the table's rule."),
]
OUTPUT = section(
    "Output",
    file_option("-o --output", "The table: .csv, .parquet or .json. Default standard output."),
    file_option("--report", "The JSON report; - for standard output."),
)
MODEL = section("Output", file_option("--model", "Save the policy here, as JSON."))
HTML = section("Output", file_option("--html", "A self-contained page with the charts."))
