"""A learner against simulated bidders, for many trials at once."""

from dataclasses import dataclass

import numpy as np

from reservekit.market.arrays import Floats
from reservekit.solvers.first_price.bidders import Bidders
from reservekit.solvers.first_price.learner import Learner
from reservekit.solvers.first_price.sample import Sample

_MOST_DRAWS = 1_000_000
_MOST_TRIALS = 1_000


@dataclass(frozen=True)
class Schedule:
    """`samples` is the auctions in a round, half at each probe."""

    rounds: int = 200
    samples: int = 100
    trials: int = 50


@dataclass(frozen=True, eq=False)
class Simulated:
    """`reserve` is (rounds + 1, trials), from the initial reserve to the learned one.

    `revenue` is what an auction is expected to earn at each of those. `served` is (rounds,
    trials), and is the same at the probes.
    """

    reserve: Floats
    revenue: Floats
    served: Floats
    best_reserve: float
    best_revenue: float

    @property
    def share_of_best(self) -> float:
        return float(self.revenue[:-1].mean() / (self.best_revenue or np.nan))

    @property
    def served_share_of_best(self) -> float:
        return float(self.served.mean() / (self.best_revenue or np.nan))


def simulate(
    bidders: Bidders,
    learner: Learner,
    schedule: Schedule,
    initial_reserve: float,
    random: np.random.Generator,
) -> Simulated:
    """The learner sees the floors and the prices paid, and nothing else of the bidders."""
    at_once = max(min(_MOST_DRAWS // schedule.samples, _MOST_TRIALS), 1)
    reserve = np.empty((schedule.rounds + 1, schedule.trials))
    probes = np.empty((schedule.rounds, schedule.trials, 2))
    for first in range(0, schedule.trials, at_once):
        count = min(at_once, schedule.trials - first)
        trials = slice(first, first + count)
        lanes = learner.start(np.full(count, initial_reserve), np.full(count, bidders.base.unit))
        reserve[0, trials] = lanes.reserve
        for number in range(schedule.rounds):
            probes[number, trials] = floors = learner.probes(lanes)
            paid = bidders.paid(floors[..., None], (count, 2, schedule.samples // 2), random)
            lanes = learner.step(lanes, Sample.of_draws(floors, paid))
            reserve[number + 1, trials] = lanes.reserve
    value = learner.seller_value
    best = bidders.best_reserve(learner.window, learner.limits, value)
    return Simulated(
        reserve=reserve,
        revenue=bidders.revenue(reserve, value),
        served=bidders.revenue(probes, value).mean(axis=-1),
        best_reserve=best,
        best_revenue=float(bidders.revenue(np.array([best]), value)[0]),
    )
