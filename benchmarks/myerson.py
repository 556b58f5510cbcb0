"""Coey et al., section 5.2: Myerson's auction, fitted on a log and run on fresh auctions.

python -m benchmarks.myerson [--fits 10] [--fresh 100000]
"""

import argparse

import numpy as np

import reservekit
from benchmarks.timing import print_table
from tests.support.myerson_truth import true_revenue

SETTINGS = ((300, 0.0), (1_000, 0.0), (10_000, 0.0), (10_000, 1.5))


def row(auctions, seller_value, fresh, fits):
    count, truth = fresh["auction_id"].n_unique(), true_revenue(fresh, seller_value)
    earned = []
    for seed in range(1, fits + 1):
        log = reservekit.generate("asymmetric", auctions=auctions, seed=seed).table
        reports = [
            reservekit.evaluate(
                fresh, job(log, seller_value=seller_value, holdout=0), seller_value=seller_value
            ).report["revenue"]
            for job in (reservekit.optimize_single, reservekit.optimize_myerson)
        ]
        earned.append([reports[0]["baseline"], *(report["optimized"] for report in reports)])
    earned = np.array(earned)
    return [
        f"{auctions:,}",
        f"{seller_value:g}",
        *(f"{total / count:.3f}" for total in (*earned.mean(axis=0), truth)),
        f"{earned[:, 2].mean() / truth:.2%}",
        f"{earned[:, 2].min() / truth:.2%}",
        f"{(earned[:, 2] > earned[:, 1]).sum()} of {fits}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=10)
    parser.add_argument("--fresh", type=int, default=100_000)
    asked = parser.parse_args()
    fresh = reservekit.generate("asymmetric", auctions=asked.fresh, seed=0).table
    header = ["Fitted on", "Seller value", "No reserve", "Single", "Fitted Myerson", "True Myerson"]
    print_table(
        [*header, "Share of true", "Worst fit", "Beats single"],
        (row(*setting, fresh, asked.fits) for setting in SETTINGS),
    )


if __name__ == "__main__":
    main()
