import math
from collections.abc import Iterator
from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import Option, choice, count, number, section

_SEARCH = section(
    "Search",
    choice(
        "--method",
        "auto|lp|dual|greedy|lazy|monopoly",
        "lp rounds the Profile-LP; dual rounds the bound, at any size; the last three are "
        "baselines. Default auto, the best of all that the log's size allows.",
    ),
    count("--grid", "Prices for each bidder in the LP. Default 30."),
    choice(
        "--grid-spacing",
        "quantile|even",
        "The bidder's own bids, or even steps up to the segment's highest. Default quantile.",
    ),
    count("--draws", "Roundings to try. Default 200, or fewer on a large log."),
    Option(
        "--polish/--no-polish",
        "Improve the method's reserves by exact best responses. Default on.",
        default=None,
    ),
    number("--time-limit", "SECONDS", "Stop with the best table so far; the bound still holds."),
)


@declare.command(
    "optimize-eager-lp",
    options.logs(),
    _SEARCH,
    options.OUTPUT,
    options.HTML,
    options.FITTING,
    options.GUARDRAILS,
    options.READING,
    example="reservekit optimize-eager-lp bids.parquet --by slot -o floors.csv --report run.json",
)
def command(**given: Any) -> None:
    """One reserve for each bidder, applied before the winner is chosen.

    Bids under their own reserve are removed, and the rest meet in a second-price auction. The
    report proves how near the result is to the best: no reserves at any prices earn more on this
    log than revenue.upper_bound.
    """
    from reservekit.cli.run.runner import run_fit

    run_fit(reservekit.optimize_eager_lp, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    from reservekit.artifacts.report.formatting import amount

    revenue = report["revenue"]
    ratio = math.floor(revenue["certified_ratio"] * 1e4) / 1e4
    yield (
        f"Upper bound: no eager reserves earn over {amount(revenue['upper_bound'])} on this log; "
        f"these earn {ratio:.2%} of that"
    )
    if lp := report.get("lp"):
        yield (
            f"LP on {lp['grid']} prices: {amount(lp['value'])}; its {lp['draws']:,} roundings "
            f"earn {amount(lp['mean_draw_revenue'])} on average"
        )
    earned = ", ".join(f"{name} {amount(value)}" for name, value in report["baselines"].items())
    yield f"Baselines, applied eagerly: {earned}"
