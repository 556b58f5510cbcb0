"""Table 1 of Feng et al., `auto` on the same markets, and the time against a plain loop.

python -m benchmarks.first_price_table [--no-loop]
"""

import math
import sys
import time

from numpy.random import default_rng

import reservekit
from benchmarks import timing
from benchmarks.first_price_loop import plain_share
from reservekit.market.limits import Limits
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.options import (
    PAPER_ALGORITHMS,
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

# Percent of the best revenue over the first 50 rounds, for algorithms (I) to (V).
PAPER = {
    "perfect": (86.7, 86.5, 87.1, 88.9, 89.4),
    "equilibrium": (95.5, 90.1, 96.3, 93.5, 96.4),
    "epsilon": (86.4, 83.0, 86.6, 85.1, 87.1),
    "mixture": (90.5, 90.3, 90.8, 90.8, 91.0),
}
SCHEDULE = {"rounds": 50, "samples": 100, "trials": 50}
SEEDS = range(5)


def learning(response, algorithm, seed=0):
    result = reservekit.simulate_fpa(response=response, algorithm=algorithm, seed=seed, **SCHEDULE)
    return result.report["learning"]


def our_shares(algorithm):
    """One column of the table. Its four markets run together, as a log's segments do."""
    markets = [
        SimulatedMarket(
            Bidders(UniformBids(2 if each == "equilibrium" else 1), BidderOptions(response=each)),
            0.5,
            default_rng(0),
        )
        for each in PAPER
    ]
    learner = Learner(
        LearnerOptions(algorithm=algorithm, half_life=math.inf), limits=Limits(0.1, 5.0)
    )
    runs = simulate(markets, learner, Schedule(**SCHEDULE))
    return [run.figures()["share_of_best"] for run in runs]


def plain_shares(algorithm):
    return [plain_share(each, algorithm, **SCHEDULE) for each in PAPER]


def table_one(shares):
    """The twenty cells in percent, and the seconds that they took."""
    start = time.perf_counter()
    columns = [shares(name) for name in PAPER_ALGORITHMS]
    cells = {each: [100 * column[at] for column in columns] for at, each in enumerate(PAPER)}
    return cells, time.perf_counter() - start


def widest_gap(cells, others):
    return max(abs(a - b) for each in PAPER for a, b in zip(cells[each], others[each], strict=True))


def main():
    timing.print_machine()
    cells, seconds = sorted((table_one(our_shares) for _ in range(3)), key=lambda run: run[1])[1]
    timing.print_table(
        ["Response", *PAPER_ALGORITHMS],
        [
            [each, *(f"{a:.1f} ({b:.1f})" for a, b in zip(cells[each], PAPER[each], strict=True))]
            for each in PAPER
        ],
    )
    print(f"Widest gap to the paper, in points: {widest_gap(cells, PAPER):.2f}\n")

    rows = []
    for response in (*PAPER, "none"):
        runs = [learning(response, "auto", seed) for seed in SEEDS]
        served = [100 * run["served_share_of_best"] for run in runs]
        rival = max(learning(response, name)["served_share_of_best"] for name in PAPER_ALGORITHMS)
        figures = [100 * runs[0]["share_of_best"], served[0], min(served), 100 * rival]
        rows.append([response, *(f"{each:.1f}" for each in figures)])
    header = ["auto, chosen", "auto, served", "Worst of 5 seeds", "Best of the five, served"]
    timing.print_table(["Response", *header], rows)

    if "--no-loop" not in sys.argv:
        plain, loop_seconds = table_one(plain_shares)
        print(f"Table 1: {seconds:.2f} s, and {loop_seconds:.1f} s in a plain loop")
        print(f"Ratio: {seconds / loop_seconds:.2f}")
        print(f"Widest gap to the plain loop, in points: {widest_gap(cells, plain):.1f}")


if __name__ == "__main__":
    main()
