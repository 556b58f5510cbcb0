"""Section 8 of Derakhshan, Golrezaei and Paes Leme (2022), on synthetic logs.

    python -m benchmarks.eager_replication

For each correlation there are 50 instances: two lognormal bidders with sigma 0.1 and means 0 and
mu, with mu uniform on [0, 1]. Each is fitted on 100 auctions and 30 even prices, and then run on
100 fresh sets of 100 auctions.
"""

import numpy as np
import polars as pl

import reservekit
from benchmarks import timing
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable

INSTANCES, AUCTIONS, TEST_SETS, PRICES = 50, 100, 100, 30


def instance(correlation: float, mu: float, seed: int) -> dict[str, np.ndarray]:
    def drawn(auctions: int, seed: int) -> pl.DataFrame:
        market = {"mu": mu, "correlation": correlation, "auctions": auctions, "seed": seed}
        return reservekit.generate("correlated", **market).table

    training, fresh = drawn(AUCTIONS, 2 * seed), drawn(AUCTIONS * TEST_SETS, 2 * seed + 1)
    published = {"holdout": 0, "polish": False, "pooling": "none"}
    prices = np.linspace(0, training["bid"].max(), PRICES)
    lp = reservekit.optimize_eager_lp(
        training, method="lp", grid=PRICES, grid_spacing="even", draws=200, **published
    )
    greedy = reservekit.optimize_eager_lp(training, method="greedy", ladder=prices, **published)
    auto = reservekit.optimize_eager_lp(training, holdout=0, pooling="none")
    auctions = Fitting.start(
        "optimize-eager-lp", FitOptions(fresh), Needs(bidders=True, all_bids=True)
    ).log.collect()

    def on_test_sets(result: reservekit.Result) -> np.ndarray:
        outcome = ReserveTable(result.table, "eager").bind(auctions.names)(auctions)
        return outcome.revenue(0.0).reshape(TEST_SETS, AUCTIONS).sum(axis=1)

    value, to_beat = lp.report["lp"]["value"], on_test_sets(greedy)
    return {
        "best": lp.report["revenue"]["optimized"] / value,
        "mean": lp.report["lp"]["mean_draw_revenue"] / value,
        "greedy": greedy.report["revenue"]["optimized"] / value,
        "gain": on_test_sets(lp) / to_beat - 1,
        "auto": auto.report["revenue"]["certified_ratio"],
        "auto gain": on_test_sets(auto) / to_beat - 1,
    }


# Each line: its label, the paper's figure, the measure, its quantile and its format.
LINES = [
    ("Pro-LPR / LP, best draw: worst", "0.98", "best", 0, ".3f"),
    ("Pro-LPR / LP, best draw: median", "1", "best", 0.5, ".3f"),
    ("Pro-LPR / LP, mean draw: worst", "0.98", "mean", 0, ".3f"),
    ("Greedy / LP: worst", "about 0.82", "greedy", 0, ".3f"),
    ("Greedy / LP: best", "under 1", "greedy", 1, ".3f"),
    ("Test gain over greedy: median", "6% to 7%", "gain", 0.5, ".1%"),
    ("Test gain over greedy: lower quartile", "2% to 3%", "gain", 0.25, ".1%"),
    ("`auto`, certified ratio: worst", "", "auto", 0, ".3f"),
    ("`auto`, test gain over greedy: median", "", "auto gain", 0.5, ".1%"),
]


def main() -> None:
    correlations = (-0.2, 0.0, 0.2)
    means = np.random.default_rng(0).random((len(correlations), INSTANCES))
    found = [
        [instance(w, mu, INSTANCES * group + at) for at, mu in enumerate(means[group])]
        for group, w in enumerate(correlations)
    ]
    rows = [
        [label, paper, *(format(np.quantile([r[key] for r in runs], q), form) for runs in found)]
        for label, paper, key, q, form in LINES
    ]
    timing.print_table(["", "Paper", *(f"w = {w:g}" for w in correlations)], rows)


if __name__ == "__main__":
    main()
