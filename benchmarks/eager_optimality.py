"""Each method against brute force, on random logs of 5 bidders and 6 to 14 auctions.

python -m benchmarks.eager_optimality
"""

import numpy as np

from benchmarks import timing
from tests.solvers.eager.oracles import optimize, optimum, random_sales

LOGS = 300
SEARCHES = {
    "`auto`": {},
    "`dual`": {"method": "dual"},
    "`lp --no-polish`": {"method": "lp", "polish": False},
    "`greedy --no-polish`": {"method": "greedy", "polish": False},
}


def main() -> None:
    logs = [random_sales(seed, "abcde", (6, 14)) for seed in range(1000, 1000 + LOGS)]
    best = np.array([optimum(sales) for sales in logs])
    rows = []
    for name, options in SEARCHES.items():
        revenues = [optimize(sales, **options).report["revenue"] for sales in logs]
        earned, bound = (
            np.array([revenue[key] for revenue in revenues]) / best
            for key in ("optimized", "upper_bound")
        )
        found = f"{(earned >= 1 - 1e-12).sum()} of {LOGS}"
        rows.append([name, found, f"{earned.min():.3f}", f"{bound.min():.3f} to {bound.max():.3f}"])
    timing.print_table(["Method", "Optimum found", "Worst / optimum", "Bound / optimum"], rows)


if __name__ == "__main__":
    main()
