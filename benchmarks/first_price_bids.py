"""`auto` against the paper's five on lognormal bids, and on a log of your own.

python -m benchmarks.first_price_bids [LOG BID_COLUMN [WHERE]]
"""

import sys

import numpy as np
import polars as pl

import reservekit
from benchmarks import timing
from reservekit.solvers.first_price.options import ALGORITHMS, PAPER_ALGORITHMS

STARTS = (0.25, 1.0, 4.0)


def compared(name, log, **reading):
    """Served shares under perfect response, from multiples of the median top bid."""

    def learning(**options):
        return reservekit.simulate_fpa(log, rounds=50, **reading, **options).report["learning"]

    median = learning(trials=1, algorithm="naive")["reserves"][0]["initial_reserve"]
    for start in STARTS:
        served = {
            each: 100
            * learning(algorithm=each, initial_reserve=start * median)["served_share_of_best"]
            for each in ALGORITHMS
        }
        rival = max(PAPER_ALGORITHMS, key=served.get)
        yield [name, f"{start:g}", f"{served['auto']:.2f}", f"{served[rival]:.2f}", rival]


def main():
    rows = []
    for sigma in (0.5, 1.0):
        log = pl.DataFrame({"top_bid": np.random.default_rng(0).lognormal(0, sigma, 20_000)})
        rows += compared(f"synthetic lognormal, sigma {sigma:g}", log)
    if len(sys.argv) > 2:
        path, column, *where = sys.argv[1:]
        rows += compared("the log", path, bid_col=column, where=next(iter(where), None))
    timing.print_table(["Bids", "Start / median", "auto", "Best of the five", "Which"], rows)


if __name__ == "__main__":
    main()
