from typing import Any

import reservekit
from reservekit.cli.options import declare
from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import choice, count, number


@declare.command(
    "generate",
    [
        choice(
            "--scenario",
            "exchange|uniform|lognormal|asymmetric|correlated|linear|bimodal",
            "Default exchange.",
        ),
        count("--auctions", "Default 10000."),
        count("--bidders", "Default 12 in exchange, 3 in asymmetric, 2 in uniform and lognormal."),
        count("--slots", "Ad slots in exchange. Default 20."),
        number("--bids-per-auction", "X", "The mean in exchange, at most --bidders. Default 5."),
        count("--features", "Features in linear and bimodal. Default 10."),
        number("--noise", "X", "Standard deviation in linear and bimodal. Default 0.1."),
        number(
            "--mu", "X", "Mean log bid in lognormal (0), and of the second in correlated (0.5)."
        ),
        number(
            "--sigma", "X", "Its spread in lognormal (0.5), asymmetric (0.25), correlated (0.1)."
        ),
        number("--correlation", "X", "Of the log bids in correlated. Default 0."),
        count("--seed", "Another seed gives fresh auctions from the same market. Default 0."),
        count("--market-seed", "Another gives exchange other slots and bidders. Default 0."),
    ],
    options.OUTPUT,
    example="reservekit generate --auctions 1000000 --bidders 50 --slots 200 -o bids.parquet",
)
def command(**given: Any) -> None:
    """Write a synthetic log of any size.

    \b
    exchange    an ad exchange with slots, unequal bidders, features and times
    uniform     independent bids on [0, 1]
    lognormal   independent lognormal bids
    asymmetric  Coey et al., section 5.2
    correlated  Derakhshan et al., section 8
    linear      Munoz Medina and Vassilvitskii, section 7
    bimodal     the same section's second scenario
    """
    from reservekit.cli.run.runner import run_job

    run_job(reservekit.generate_batches, given, _lines)


def _lines(report: dict[str, Any]) -> list[str]:
    return [f"Generated {report['output']['rows']:,} rows of a synthetic log"]
