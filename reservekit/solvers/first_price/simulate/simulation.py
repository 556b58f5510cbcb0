"""Runs a first-price learner against simulated bidders, for many independent trials at once."""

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
_MOST_TRIALS = 250


@dataclass(frozen=True, eq=False)
class Simulated:
    """The reserves that a learner chose in one market, and their expected revenue per auction."""

    reserve: Floats  # (rounds + 1, trials), from the initial reserve to the learned one.
    revenue: Floats  # The revenue at each of those reserves.
    served: Floats  # (rounds, trials): the mean revenue at the two probes.
    best_reserve: float
    best_revenue: float
    change_needed: Floats  # `Learner.change_needed` for each trial, after the last round.
    quantile: Floats | None  # (rounds, trials), if the learner chose a quantile in each round.


@dataclass(frozen=True, eq=False)
class SimulatedMarket:
    """One market to simulate, with its own random generator so that others cannot affect it."""

    bidders: Bidders
    initial_reserve: float
    random: np.random.Generator


def markets_at_once(schedule: Schedule) -> int:
    """Return how many markets to simulate in one batch of arrays."""
    return max(_trials_at_once(schedule) // schedule.trials, 1)


def simulate(
    markets: Sequence[SimulatedMarket], learner: Learner, schedule: Schedule
) -> list[Simulated]:
    """Run the learner in each market. It sees only the floors and the prices paid, as a seller."""
    reserve = np.empty((len(markets), schedule.rounds + 1, schedule.trials))
    probes = np.empty((len(markets), schedule.rounds, schedule.trials, 2))
    needed = np.empty((len(markets), schedule.trials))
    chooses = learner.options.chooses_quantile
    cuts = np.empty((len(markets), schedule.rounds * chooses, schedule.trials))
    starts = np.array([(market.initial_reserve, market.bidders.base.unit) for market in markets])
    for first in range(0, schedule.trials, _trials_at_once(schedule)):
        count = min(_trials_at_once(schedule), schedule.trials - first)
        trials, shape = slice(first, first + count), (count, 2, schedule.samples // 2)
        states = learner.start(*starts.repeat(count, axis=0).T)
        reserve[:, 0, trials] = states.reserve.reshape(-1, count)
        for number in range(schedule.rounds):
            floors = learner.probes(states)
            probes[:, number, trials] = by_market = floors.reshape(-1, count, 2)
            paid = [
                market.bidders.paid(own[..., None], shape, market.random)
                for market, own in zip(markets, by_market, strict=True)
            ]
            sample = Sample.of_draws(floors, np.concatenate(paid))
            if chooses:
                cuts[:, number, trials] = best_quantile(sample).reshape(-1, count)
            states = learner.step(states, sample, number=number + 1, rounds=schedule.rounds)
            reserve[:, number + 1, trials] = states.reserve.reshape(-1, count)
        needed[:, trials] = learner.change_needed(states).reshape(-1, count)
    runs, value = [], learner.seller_value
    for at, bidders in enumerate(market.bidders for market in markets):
        best = bidders.best_reserve(learner.window, learner.limits, value)
        run = Simulated(
            reserve=reserve[at],
            revenue=bidders.revenue(reserve[at], value),
            served=bidders.revenue(probes[at], value).mean(axis=-1),
            best_reserve=best,
            best_revenue=float(bidders.revenue(np.array([best]), value)[0]),
            change_needed=needed[at],
            quantile=cuts[at] if chooses else None,
        )
        runs.append(run)
    return runs


def _trials_at_once(schedule: Schedule) -> int:
    return max(min(_MOST_DRAWS // schedule.samples, _MOST_TRIALS), 1)
