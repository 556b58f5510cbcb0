"""The settings of `simulate-fpa`: the simulated bidders, the schedule and the defaults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from reservekit.core.errors import require, require_choice
from reservekit.jobs.options.signature import options_from
from reservekit.jobs.steps.first_price import (
    LearnerKeywords,
    LearnerOptions,
    flag,
)
from reservekit.logs.options import LogOptions
from reservekit.solvers.first_price.simulate.base_bids import BaseBids
from reservekit.solvers.first_price.simulate.bidders import RESPONSES, Bidders
from reservekit.solvers.first_price.simulate.simulation import (
    Schedule,
)

_MOST_SAMPLES = 20_000_000
_MOST_STEPS = 20_000_000
_PARAMETERS = {
    "perfect": ("shading",),
    "epsilon": ("shading", "epsilon"),
    "equilibrium": ("bidders",),
    "mixture": ("shading", "unresponsive"),
    "none": (),
}


class SimulateKeywords(LearnerKeywords, total=False):
    response: str
    shading: float
    epsilon: float | None
    unresponsive: float
    bidders: int
    rounds: int
    samples: int
    trials: int


@dataclass(frozen=True)
class SimulateOptions:
    response: str = "perfect"
    shading: float = Bidders.shading
    epsilon: float | None = None
    unresponsive: float = Bidders.unresponsive
    bidders: int = Bidders.bidders
    rounds: int = Schedule.rounds
    samples: int = Schedule.samples
    trials: int = Schedule.trials

    def __post_init__(self) -> None:
        require_choice("--response", self.response, RESPONSES)
        require(1e-6 <= self.shading <= 1, "--shading must be above 0 and at most 1")
        require(0 <= (self.epsilon or 0) <= 1e50, "--epsilon must be a price of 0 or more")
        require(0 <= self.unresponsive <= 1, "--unresponsive must be from 0 to 1")
        require(2 <= self.bidders <= 1000, "--bidders must be from 2 to 1000")
        require(2 <= self.samples <= _MOST_SAMPLES, f"--samples must be from 2 to {_MOST_SAMPLES}")
        require(self.samples % 2 == 0, "--samples must be even, as two probes share it equally")
        require(min(self.rounds, self.trials) >= 1, "--rounds and --trials must be 1 or more")
        require(
            self.rounds * self.trials <= _MOST_STEPS,
            f"--rounds times --trials can be at most {_MOST_STEPS}",
        )

    @property
    def unused(self) -> list[str]:
        """The parameters that this response does not read."""
        every = {name for names in _PARAMETERS.values() for name in names}
        return sorted(every - set(_PARAMETERS[self.response]))

    def facing(self, base: BaseBids) -> Bidders:
        epsilon = Bidders.epsilon * base.unit if self.epsilon is None else self.epsilon
        return Bidders(base, self.response, self.shading, epsilon, self.unresponsive, self.bidders)


def simulated_learner(options: Mapping[str, Any], paper_unit: float | None) -> LearnerOptions:
    """The paper's demand models forget nothing, and with no log its limits apply."""
    learning = options_from(LearnerOptions, options, LogOptions, SimulateOptions)
    if learning.algorithm != "auto" and options.get("half_life") is None:
        learning = replace(learning, half_life=math.inf)
    if paper_unit is None:
        return learning
    least, most = paper_unit / 10, paper_unit * 5
    if options.get("min_reserve") is None and least < learning.max_reserve:
        learning = replace(learning, min_reserve=least)
    if options.get("max_reserve") is None and most > learning.min_reserve:
        learning = replace(learning, max_reserve=most)
    return learning


def require_no_reading(options: LogOptions) -> None:
    for each in fields(options):
        if each.name in ("by", "where", "trim", "sample") or each.name.endswith("_col"):
            require(getattr(options, each.name) == each.default, f"{flag(each.name)} needs a log")
