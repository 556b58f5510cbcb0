"""Learn a first-price reserve against simulated bidders.

Their bids with no reserve are the log's top bids, segment by segment. With no log they are
uniform on [0, 1] and reserves stay from 0.1 to 5, as in Feng et al. The result rests on the
assumed --response; tune-fpa runs the same learners on live traffic.

With --market, tune-fpa itself is rehearsed on a synthetic publisher.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from reservekit.artifacts.report.assumptions import (
    lifts_in_words,
    rehearsal_in_words,
    response_in_words,
)
from reservekit.artifacts.report.formatting import amount
from reservekit.cli.options.declare import Command
from reservekit.cli.options.outputs import HTML, TABLE, output
from reservekit.jobs.options.first_price import SimulateOptions

if TYPE_CHECKING:
    from reservekit.core.reports.first_price import SimulationReport


def _lines(report: "SimulationReport") -> Iterator[str]:
    learning, settings = report["learning"], report["settings"]
    if market := learning["market"]:
        yield from rehearsal_in_words(market)
        return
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
    if lifts := report["lift_by_response"]:
        response = learning["response"]
        yield f"Assumed response: {response_in_words(response, learning['response_parameters'])}"
        yield lifts_in_words(response, lifts)


command = Command(
    "simulate-fpa",
    SimulateOptions,
    TABLE,
    output("--trace", "Each round's means over trials, with 95% bands."),
    HTML,
    help=__doc__,
    example="reservekit simulate-fpa --response mixture --rounds 50 --trace trace.csv\n"
    "reservekit simulate-fpa bids.parquet --by slot --shading 0.6 -o floors.csv\n"
    "reservekit simulate-fpa --market leaving --html rehearsal.html",
    lines=_lines,
)
