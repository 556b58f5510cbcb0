"""The options of the first-price learners, and of the simulated bidders that they are tried on."""

from reservekit.core.errors import require
from reservekit.core.options import (
    POSITIVE,
    PRICE,
    UP_TO_ONE,
    Check,
    Options,
    Section,
    between,
    option,
    whole,
)

PAPER_ALGORITHMS = (
    "naive",
    "bid-truncation",
    "quantile-truncation",
    "demand-bid-truncation",
    "demand-quantile-truncation",
)
ALGORITHMS = ("auto", *PAPER_ALGORITHMS)
RESPONSES = {
    "perfect": ("shading",),
    "epsilon": ("shading", "epsilon"),
    "equilibrium": ("bidders",),
    "mixture": ("shading", "unresponsive"),
    "none": (),
}
"""Each way in which simulated bidders may respond to a floor, and the options that it uses."""

START_RESPONSES = ("equilibrium", "perfect", "none")
CAUTIOUS, CAUTIOUS_LOSS = "cautious", 0.01
"""The `--response` that assumes no bidder reacts, and the share of revenue its floors may lose."""

MARKETS = ("long-tail", "two-peaks", "weekends", "fallbacks", "steady", "leaving", "sagging")

LIVE_SCHEDULES = ("constant", "decaying")
DEMAND_MODELS = ("logistic", "network", "past-logistic", "past-network")

_MOST_STEPS = 20_000_000
_HALF_LIFE = Check(lambda rounds: rounds >= 0.1, "0.1 rounds or more")
_PERTURBATION = Check(lambda share: 0.01 <= share < 1, "at least 0.01 and under 1")
_SHADING = UP_TO_ONE._replace(holds=lambda share: 1e-6 <= share <= 1)

learner, paper = Section("Learner"), Section("Feng et al.'s algorithms")
simulated = Section("Simulated bidders")


class LearnerOptions(Options):
    algorithm: str = learner(
        "auto",
        "NAME",
        f"auto, or one of Feng et al.'s: {', '.join(PAPER_ALGORITHMS)}.",
        choices=ALGORITHMS,
    )
    half_life: float = learner(
        20.0, "ROUNDS", "How fast old rounds fade; inf keeps them.", _HALF_LIFE
    )
    step_size: float = paper(0.05, "X", "The learning rate, for prices near 1.", POSITIVE)
    perturbation: float = paper(
        0.1, "F", "Probes lie this share under and over the reserve.", _PERTURBATION
    )
    schedule: str = paper(
        "constant",
        "NAME",
        "constant, theorem or decaying. The last two keep the probes one distance apart, and "
        "multiply --step-size by 20 over the square root of --rounds, or of the round's number.",
        choices=(*LIVE_SCHEDULES, "theorem"),
    )
    quantile: float = paper(0.8, "F", "Where quantile truncation cuts.", UP_TO_ONE)
    choose_quantile: bool = paper(
        False, "", "Cut in each round where the bound on bias and variance is least."
    )
    demand_model: str = paper(
        "logistic",
        "NAME",
        "For the two demand algorithms: logistic or network. past-logistic and past-network leave "
        "the latest round out of the fit.",
        choices=DEMAND_MODELS,
    )

    @property
    def models_demand(self) -> bool:
        return self.algorithm.startswith("demand")

    @property
    def algorithm_flags(self) -> str:
        """The flags that chose the algorithm, as text for a warning about unused options."""
        return f"--algorithm {self.algorithm}" + " --choose-quantile" * self.chooses_quantile

    @property
    def chooses_quantile(self) -> bool:
        return self.choose_quantile and "quantile" in self.algorithm

    @property
    def unused_by_algorithm(self) -> list[str]:
        is_auto = self.algorithm == "auto"
        reads = {
            "half_life": is_auto or self.models_demand,
            "step_size": not is_auto,
            "perturbation": not is_auto,
            "schedule": not is_auto,
            "quantile": "quantile" in self.algorithm and not self.choose_quantile,
            "choose_quantile": "quantile" in self.algorithm,
            "demand_model": self.models_demand,
        }
        return [name for name, read in reads.items() if not read]


class BidderOptions(Options):
    response: str = simulated("perfect", "", "How bids react to a reserve.", choices=[*RESPONSES])
    shading: float = simulated(0.4, "F", "The bid over the value, with no reserve.", _SHADING)
    epsilon: float | None = simulated(
        None,
        "P",
        "In epsilon, raised bids pass the reserve by up to this. Default a tenth of the median top "
        "bid, or 0.05 with no log.",
        PRICE,
    )
    unresponsive: float = simulated(
        0.1, "F", "In mixture, the share that never reacts.", between(0, 1)
    )
    bidders: int = simulated(2, "N", "In equilibrium, how many compete.", between(2, 1000))

    @property
    def unused_by_response(self) -> list[str]:
        return sorted(BidderOptions.declared.keys() - {"response", *RESPONSES[self.response]})

    @property
    def response_parameters(self) -> dict[str, float | None]:
        """The settings that apply to the chosen bidder response, including any it implies."""
        implied = {"shading": 1 - 1 / self.bidders} if self.response == "equilibrium" else {}
        return {**implied, **{name: getattr(self, name) for name in RESPONSES[self.response]}}


class ResponseOptions(Options):
    response: str = option(
        CAUTIOUS,
        "",
        "How bids are assumed to react to a floor. cautious gives the best floors that lose at "
        "most 1% if none does.",
        choices=(CAUTIOUS, *START_RESPONSES),
    )
    shading: float = option(0.4, "F", "In perfect, the bid over the value.", _SHADING)
    bidders: int | None = option(
        None,
        "N",
        "In equilibrium, how many compete. Default what the second bids show, or 2 with none.",
        between(2, 1000),
    )


class Schedule(Options):
    rounds: int = option(200, "N", "How many times the learner moves.", whole(1))
    samples: int = option(100, "N", "Auctions a round, over both probes.", whole(2, _MOST_STEPS))
    trials: int = option(50, "N", "Independent runs.", whole(1))

    def check_together(self) -> None:
        super().check_together()
        require(self.samples % 2 == 0, "--samples must be even, as two probes share it equally")
        require(
            self.rounds * self.trials <= _MOST_STEPS,
            f"--rounds times --trials can be at most {_MOST_STEPS}",
        )
