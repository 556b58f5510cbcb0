from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import column, number, only, section


@declare.command(
    "apply",
    options.logs(),
    only(options.RESERVES, "reserves"),
    options.OUTPUT,
    section(
        "Columns",
        column("--bidder-col", "The bidder, for a table by bidder. Default bidder."),
        column("--reserve-col", "The name of the new column. Default reserve."),
        number("--price-scale", "X", "Multiply a model's prediction column. Must be the fit's."),
    ),
    only(options.SELECTION, "where"),
    options.DIALECT,
    options.BAD_ROWS,
    only(options.ENGINE, "temp_dir"),
    example="reservekit apply requests.parquet --reserves model.json -o priced.parquet",
)
def command(**given: Any) -> None:
    """Write the reserve for each auction or row of a file.

    The file needs the table's keys or the model's features, and no bids. Its rows are written in
    order and as they were, with a reserve column added. It is streamed, so it may be of any size.
    """
    from reservekit.cli.run.runner import run_job

    run_job(reservekit.apply_batches, given, _lines)


def _lines(report: dict[str, Any]) -> list[str]:
    rows, fallback = report["output"]["rows"], report["output"]["fallback_rows"]
    return [f"Gave {rows:,} rows a reserve; {fallback:,} met a fallback or no row"]
