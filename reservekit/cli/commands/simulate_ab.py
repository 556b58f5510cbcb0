from collections.abc import Iterator
from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import count, number, only, section


@declare.command(
    "simulate-ab",
    options.logs(),
    options.RESERVES,
    section(
        "The test",
        count("--groups", "Random groups of bidders to average over, at least. Default 40."),
        number("--treated-share", "F", "Share of auctions in the test arm. Default 0.5."),
        number("--alpha", "F", "The test's two-sided significance level. Default 0.05."),
        number("--power", "F", "The chance that the test should detect the lift. Default 0.8."),
    ),
    only(options.FITTING, "seller_value"),
    options.OUTPUT,
    options.HTML,
    options.READING,
    example="reservekit simulate-ab today.parquet --reserves floors.csv -o rollout.csv",
)
def command(**given: Any) -> None:
    """Revenue as reserves are rolled out to more bidders or traffic.

    The table gives lazy and eager revenue for each number of treated bidders. The summary says how
    many auctions a test split by auction needs. Use a log that the reserves were not fitted on.
    """
    from reservekit.cli.run.runner import run_job

    run_job(reservekit.simulate_ab, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    for rule in ("lazy", "eager"):
        if (found := (report["rollout"] or {}).get(rule)) and found["lift"] is not None:
            yield f"Full rollout, {rule}: {found['lift']:+.2%}"
    split = report["auction_split"]
    if split["auctions_needed"] is not None:
        change = (
            "gain" if report["revenue"]["optimized"] > report["revenue"]["baseline"] else "loss"
        )
        yield (
            f"A test on {100 * split['treated_share']:g}% of auctions needs "
            f"{split['auctions_needed']:,} in all to detect this {change} "
            f"{100 * split['power']:g}% of the time"
        )
    if split["detected"] is not None and split["auctions_needed"] is not None:
        yield f"On this log, {split['detected']:.0%} of random splits by auction detect it"
