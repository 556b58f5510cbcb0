"""The options that `simulate-fpa` and `tune-fpa` share."""

import click

from reservekit.cli.options import outputs as options
from reservekit.cli.options.declare import Option, choice, number, only, section

_ALGORITHMS = (
    "auto",
    "naive",
    "bid-truncation",
    "quantile-truncation",
    "demand-bid-truncation",
    "demand-quantile-truncation",
)

LEARNER = section(
    "Learner",
    Option(
        "--algorithm",
        f"auto, the default, or one of Feng et al.'s: {', '.join(_ALGORITHMS[1:])}.",
        type=click.Choice(_ALGORITHMS),
        metavar="NAME",
    ),
    number("--half-life", "ROUNDS", "How fast old rounds fade; inf keeps them. Default 20."),
    number("--seller-value", "V", "What an unsold item is worth. Default 0."),
)
PAPER = section(
    "Feng et al.'s algorithms",
    number("--step-size", "X", "The learning rate, for prices near 1. Default 0.05."),
    number("--perturbation", "F", "Probes lie this share under and over the reserve. Default 0.1."),
    number("--quantile", "F", "Where quantile truncation cuts. Default 0.8."),
    choice(
        "--demand-model", "logistic|network", "For the two demand algorithms. Default logistic."
    ),
)
LIMITS = [
    *only(options.GUARDRAILS, "min_reserve", "max_reserve", "tick", "ladder"),
    *section(
        "Guardrails",
        number("--max-change", "F", "Move no reserve by more than this share in one round."),
    ),
]
