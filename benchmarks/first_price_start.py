"""The floors of `optimize-fpa` on synthetic auctions in equilibrium, against the true best.

python -m benchmarks.first_price_start
"""

import numpy as np

import reservekit
from benchmarks import timing
from tests.support.equilibrium import equilibrium_log, true_lifts

AUCTIONS, SEEDS = 40_000, 10
MARKETS = [
    *(("uniform", bidders, 0) for bidders in (2, 3, 4, 6)),
    ("lognormal", 2, 0),
    ("exponential", 4, 0),
    ("uniform", 2, 0.5),
    ("lognormal", 2, 0.5),
]


def row(values, bidders, level_sigma):
    logs = (
        equilibrium_log(values, bidders, AUCTIONS, np.random.default_rng(seed), level_sigma)
        for seed in range(SEEDS)
    )
    results = [reservekit.optimize_fpa(log, response="equilibrium") for log in logs]
    floors, tried = [result.table["reserve"].item() for result in results], np.arange(1, 150) / 100
    lifts = true_lifts(values, bidders, tried, level_sigma)
    said = {
        name: np.mean([result.report["lift_by_response"][name] for result in results])
        for name in ("equilibrium", "none")
    }
    return [
        f"{values}, {bidders} bidders" + ", levels differ" * bool(level_sigma),
        0.5 if values == "uniform" and not level_sigma else tried[lifts.argmax()],
        f"{min(floors):.3f} to {max(floors):.3f}",
        f"{lifts.max():+.1%}",
        f"{true_lifts(values, bidders, floors, level_sigma).mean():+.1%}",
        *(f"{lift:+.1%}" for lift in said.values()),
    ]


def main():
    timing.print_machine()
    header = ["Values", "Best floor", "Found", "Best lift", "Earned", "Reported", "Under `none`"]
    timing.print_table(header, (row(*market) for market in MARKETS))


if __name__ == "__main__":
    main()
