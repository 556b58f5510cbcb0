"""A learner against simulated bidders, for many trials at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.paper import best_quantile
from reservekit.solvers.first_price.learners.state import Sample
from reservekit.solvers.first_price.options import Schedule
from reservekit.solvers.first_price.simulate.bidders import Bidders

_MOST_DRAWS = 1_000_000
_MOST_LANES = 250


@dataclass(frozen=True, eq=False)
class Simulated:
    """`reserve` is (rounds + 1, trials), from the initial reserve to the learned one.

    `revenue` is what an auction is expected to earn at each of those. `served` is (rounds,
    trials), and is the same at the probes. `change_needed` has, for each trial that `max_change`
    holds fast at the end, the one that would free it, and 0 for the others. `quantile` is (rounds,
    trials), if the learner chose one in each round.
    """

    reserve: Floats
    revenue: Floats
    served: Floats
    best_reserve: float
    best_revenue: float
    change_needed: Floats
    quantile: Floats | None

    @property
    def share_of_best(self) -> float:
        return float(self.revenue[:-1].mean() / (self.best_revenue or np.nan))

    @property
    def served_share_of_best(self) -> float:
        return float(self.served.mean() / (self.best_revenue or np.nan))


@dataclass(frozen=True, eq=False)
class SimulatedMarket:
    """Bidders with their own stream of chance, so that no other market can change their result."""

    bidders: Bidders
    initial_reserve: float
    random: np.random.Generator


def markets_at_once(schedule: Schedule) -> int:
    """How many markets are worth simulating together."""
    return max(_lanes_at_once(schedule) // schedule.trials, 1)


def simulate(
    markets: Sequence[SimulatedMarket], learner: Learner, schedule: Schedule
) -> list[Simulated]:
    """The learner sees the floors and the prices paid, and nothing else of the bidders."""
    reserve = np.empty((len(markets), schedule.rounds + 1, schedule.trials))
    probes = np.empty((len(markets), schedule.rounds, schedule.trials, 2))
    needed = np.empty((len(markets), schedule.trials))
    chooses = learner.options.chooses_quantile
    cuts = np.empty((len(markets), schedule.rounds * chooses, schedule.trials))
    starts = np.array([(market.initial_reserve, market.bidders.base.unit) for market in markets])
    for first in range(0, schedule.trials, _lanes_at_once(schedule)):
        count = min(_lanes_at_once(schedule), schedule.trials - first)
        trials, shape = slice(first, first + count), (count, 2, schedule.samples // 2)
        lanes = learner.start(*starts.repeat(count, axis=0).T)
        reserve[:, 0, trials] = lanes.reserve.reshape(-1, count)
        for number in range(schedule.rounds):
            floors = learner.probes(lanes)
            probes[:, number, trials] = by_market = floors.reshape(-1, count, 2)
            paid = [
                market.bidders.paid(own[..., None], shape, market.random)
                for market, own in zip(markets, by_market, strict=True)
            ]
            sample = Sample.of_draws(floors, np.concatenate(paid))
            if chooses:
                cuts[:, number, trials] = best_quantile(sample).reshape(-1, count)
            lanes = learner.step(lanes, sample, number=number + 1, rounds=schedule.rounds)
            reserve[:, number + 1, trials] = lanes.reserve.reshape(-1, count)
        needed[:, trials] = learner.change_needed(lanes).reshape(-1, count)
    return [
        _scored(market.bidders, learner, reserve[at], probes[at], needed[at], cuts[at])
        for at, market in enumerate(markets)
    ]


def _lanes_at_once(schedule: Schedule) -> int:
    return max(min(_MOST_DRAWS // schedule.samples, _MOST_LANES), 1)


def _scored(
    bidders: Bidders,
    learner: Learner,
    reserve: Floats,
    probes: Floats,
    needed: Floats,
    cuts: Floats,
) -> Simulated:
    value = learner.seller_value
    best = bidders.best_reserve(learner.window, learner.limits, value)
    return Simulated(
        reserve=reserve,
        revenue=bidders.revenue(reserve, value),
        served=bidders.revenue(probes, value).mean(axis=-1),
        best_reserve=best,
        best_revenue=float(bidders.revenue(np.array([best]), value)[0]),
        change_needed=needed,
        quantile=cuts if cuts.size else None,
    )
