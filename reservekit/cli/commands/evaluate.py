from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import number, only


@declare.command(
    "evaluate",
    options.logs(),
    options.RESERVES,
    only(options.FITTING, "seller_value"),
    [
        number(
            "--holdout",
            "F",
            "Also replay the auctions that a fit with this share holds out. They are a fair test "
            "only of reserves fitted without them.",
        )
    ],
    options.OUTPUT,
    options.HTML,
    options.READING,
    example="reservekit evaluate today.parquet --reserves floors.csv --report report.json",
)
def command(**given: Any) -> None:
    """Replay a log under a reserve table or model.

    The table gives revenue, sell-through, welfare and the share of auctions that met a fallback:
    in total, by segment and by bidder.
    """
    from reservekit.cli.run.runner import run_job

    run_job(reservekit.evaluate, given, _lines)


def _lines(report: dict[str, Any]) -> list[str]:
    return [f"Met a fallback or no row: {report['fallback_share']:.1%} of auctions"]
