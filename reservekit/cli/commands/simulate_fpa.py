from collections.abc import Iterator
from typing import Any

import reservekit
from reservekit.cli import learner_options
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import choice, count, file_option, number, section, without


@declare.command(
    "simulate-fpa",
    options.logs(required=False),
    [
        count("--rounds", "Default 200."),
        count("--samples", "Auctions a round, over both probes. Default 100."),
        count("--trials", "Independent runs. Default 50."),
        number("--initial-reserve", "P", "Default the median top bid, or 0.5 with no log."),
    ],
    section(
        "Simulated bidders",
        choice(
            "--response",
            "perfect|epsilon|equilibrium|mixture|none",
            "How bids react to a reserve. Default perfect.",
        ),
        number("--shading", "F", "The bid as a share of the value, with no reserve. Default 0.4."),
        number(
            "--epsilon",
            "P",
            "In epsilon, raised bids pass the reserve by up to this. Default a tenth of the "
            "median top bid, or 0.05 with no log.",
        ),
        number("--unresponsive", "F", "In mixture, the share that never reacts. Default 0.1."),
        count("--bidders", "In equilibrium, how many compete. Default 2."),
    ),
    learner_options.LEARNER,
    learner_options.PAPER,
    learner_options.LIMITS,
    options.OUTPUT,
    section("Output", file_option("--trace", "Each round's means over trials, with 95% bands.")),
    options.HTML,
    without(options.READING, "floor_col", "time_col"),
    example="reservekit simulate-fpa --response mixture --rounds 50 --trace trace.csv\n"
    "reservekit simulate-fpa bids.parquet --by slot --shading 0.6 -o floors.csv",
)
def command(**given: Any) -> None:
    """Learn a first-price reserve against simulated bidders.

    Their bids with no reserve are the log's top bids, segment by segment. With no log they are
    uniform on [0, 1] and reserves stay from 0.1 to 5, as in Feng et al. The result rests on the
    assumed --response; tune-fpa runs the same learners on live traffic.
    """
    from reservekit.cli.run.runner import run_job

    run_job(reservekit.simulate_fpa, given, _lines)


def _lines(report: dict[str, Any]) -> Iterator[str]:
    from reservekit.artifacts.report.formatting import amount

    learning, settings = report["learning"], report["settings"]
    whole = " for the whole log" if len(learning["reserves"]) > 1 else ""
    yield (
        f"Learned reserve{whole}: {amount(learning['reserve'])}, and the best is "
        f"{amount(learning['best_reserve'])}"
    )
    if learning["share_of_best"] is not None:
        yield (
            f"Share of the best revenue over {settings['rounds']:,} rounds: "
            f"{learning['share_of_best']:.1%} at the chosen reserve, "
            f"{learning['served_share_of_best']:.1%} at the probes served, "
            f"{learning['final_share_of_best']:.1%} at the end"
        )
