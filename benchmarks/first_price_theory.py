"""Feng et al. beyond Table 1: the choice of quantile, the schedules, and demand from past rounds.

python -m benchmarks.first_price_theory
"""

import math
from unittest import mock

import numpy as np

import reservekit
from benchmarks import timing
from reservekit.market.limits import Limits
from reservekit.solvers.first_price.learners import paper
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.state import Sample
from reservekit.solvers.first_price.options import (
    DEMAND_MODELS,
    RESPONSES,
    BidderOptions,
    LearnerOptions,
    Schedule,
)
from reservekit.solvers.first_price.simulation import (
    Bidders,
    SimulatedMarket,
    UniformBids,
    simulate,
)

FLOORS = np.array([0.72, 0.88])
MODELLED = "demand-quantile-truncation"
# Each corollary's algorithm and market, its rounds T and its distance between the probes, for N
# auctions at each probe. The paper leaves the demand model's error open, and here it is N^-1/2.
COROLLARIES = {
    "3.1": ("naive", "perfect", lambda n: n ** (1 / 2), lambda n: n ** (-1 / 8)),
    "4.1": ("demand-bid-truncation", "perfect", lambda n: n ** (2 / 3), lambda n: n ** (-1 / 4)),
    "C.1": (MODELLED, "equilibrium", lambda n: n ** (2 / 3), lambda n: (n**-0.5 + 0.2) ** 0.5),
}
TRUE_SLOPE = {
    "perfect": lambda r: np.where(r < 1, 0.2 * r, 1 - 0.8 * r) * (r < 2.5),
    "equilibrium": lambda r: r * (1 - r) * (r < 2),
}


def market(response):
    return Bidders(
        UniformBids(2 if response == "equilibrium" else 1), BidderOptions(response=response)
    )


def sampled(response, auctions, repeats):
    floors, shape = np.tile(FLOORS, (repeats, 1)), (repeats, 2, auctions)
    paid = market(response).paid(floors[..., None], shape, np.random.default_rng(0))
    return Sample.of_draws(floors, paid)


def exact_bounds(quantile, auctions):
    """In equilibrium, where the value is the higher of two that are uniform on [0, 2]."""
    value, gap = 2 * quantile**0.5, np.diff(FLOORS)[0]
    bids = (FLOORS**2 + value**2) / (2 * value)
    bias = (1 - quantile) * np.diff(bids)[0] / gap
    return bias, ((bids - FLOORS) ** 2).sum() / (auctions * gap**2)


def trade_off(auctions=50):
    bidders, sample = market("equilibrium"), sampled("equilibrium", auctions, 20_000)
    parts = bidders.revenue(FLOORS) - FLOORS * bidders.sell_through(FLOORS)
    truth, chosen = np.diff(parts)[0] / np.diff(FLOORS)[0], paper.best_quantile(sample)

    def row(name, quantile, bounds):
        error = paper.quantile_truncated_slope(sample, quantile) - truth
        figures = [f"{each:.3f}" for each in (abs(error.mean()), error.var(), (error**2).mean())]
        return [name, figures[0], bounds[0], figures[1], bounds[1], figures[2]]

    for quantile in (0.3, 0.5, 0.8, 0.95, 1.0):
        yield row(quantile, quantile, [f"{each:.3f}" for each in exact_bounds(quantile, auctions)])
    yield row(f"chosen, {chosen.mean():.2f} on average", chosen, ["", ""])


def shares(rounds, **options):
    """Percent of the best revenue at the probes, and half the width of its 95% interval."""
    for response in RESPONSES:
        report = reservekit.simulate_fpa(response=response, rounds=rounds, **options).report
        low, high = report["learning"]["served_share_of_best_ci95"]
        yield f"{50 * (low + high):.1f} ± {50 * (high - low):.1f}"


def convergence(corollary, budget, schedule="theorem", trials=20):
    """The rounds, the distance, the mean squared true slope, and the last share of the best.

    The theorem bounds the least squared slope by way of this mean.
    """
    algorithm, response, rounds_of, gap_of = COROLLARIES[corollary]
    rounds, gap = round(rounds_of(budget)), gap_of(budget)
    own = {} if schedule == "constant" else {"schedule": schedule, "perturbation": gap}
    options = LearnerOptions(algorithm=algorithm, half_life=math.inf, **own)
    (run,) = simulate(
        [SimulatedMarket(market(response), 0.5, np.random.default_rng(0))],
        Learner(options, limits=Limits(0.1, 5.0)),
        Schedule(rounds=rounds, samples=2 * round(budget / rounds), trials=trials),
    )
    squared = (TRUE_SLOPE[response](run.reserve[:-1]) ** 2).mean()
    return rounds, gap, squared, run.revenue[-1].mean() / run.best_revenue


def true_demand(response):
    """A context in which the demand model has no error, as no real one can."""
    sold = market(response).sell_through
    return mock.patch.object(paper, "logistic_demand", lambda _, prices: sold(prices))


def corollaries():
    for name, (algorithm, response, *_) in COROLLARIES.items():
        for budget in (10**4, 10**5, 10**6):
            rounds, gap, squared, share = convergence(name, budget)
            *_, plain_squared, plain_share = convergence(name, budget, "constant")
            with true_demand(response):
                ideal = "" if algorithm == "naive" else f"{convergence(name, budget)[2]:.4f}"
            slopes = f"{squared:.4f} ({plain_squared:.4f})"
            ends = f"{100 * share:.1f} ({100 * plain_share:.1f})"
            yield [name, f"{budget:,}", f"{rounds:,}", f"{gap:.2f}", slopes, ideal, ends]


def main():
    header = ["Quantile", "Bias", "Its bound", "Variance", "Its bound", "Mean squared error"]
    timing.print_table(header, trade_off())
    cuts = {"0.8": {}, "1": {"quantile": 1}, "chosen": {"choose_quantile": True}}
    timing.print_table(
        ["Quantile", *RESPONSES],
        ([name, *shares(200, algorithm=MODELLED, **cut)] for name, cut in cuts.items()),
    )
    timing.print_table(
        ["Algorithm", "Schedule", *RESPONSES],
        (
            [algorithm, schedule, *shares(200, algorithm=algorithm, schedule=schedule)]
            for algorithm in ("naive", MODELLED)
            for schedule in ("constant", "theorem", "decaying")
        ),
    )
    header = ["Corollary", "N", "Rounds", "Distance", "Mean squared slope", "With true demand"]
    timing.print_table([*header, "Share at the end"], corollaries())
    demands = {"as observed in the round": {"algorithm": "quantile-truncation"}}
    demands |= {name: {"algorithm": MODELLED, "demand_model": name} for name in DEMAND_MODELS}
    timing.print_table(
        ["Demand", *RESPONSES], ([name, *shares(50, **own)] for name, own in demands.items())
    )


if __name__ == "__main__":
    main()
