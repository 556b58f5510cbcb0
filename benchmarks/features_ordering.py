"""What decides whether RIC-h or DC leads on the synthetic `bimodal` market at low noise.

    python -m benchmarks.features_ordering [--replicas N] [--sigma X] [--noise X]

Section 7 of Muñoz Medina and Vassilvitskii has RIC-h ahead there, with up to 24 clusters. Each
column beside the product's own two tests one cause for another order:

- Plain RIC-h follows the paper's recipe, and shares no code with the product.
- Plain DC starts from zero, and has no intercept and no sweep.
- Sum is the best offset from the sum of the features: a linear reserve that needs no DC at all.

The rows vary the spread of the features, which sets how many bids jump to 40.
"""

import argparse

import numpy as np
import polars as pl

import reservekit
from benchmarks.features_replication import FEATURES, PAPERS, draw, share_earned
from benchmarks.timing import print_table
from reservekit.solvers.contextual.dc import GAMMAS, fit_dc

SIGMAS = (0.5, 0.6, 0.7071)
BUCKETS, HIGHEST = 1_000, 50
CLUSTER_COUNTS = range(2, 25, 2)


def share(reserve: np.ndarray, log: pl.DataFrame) -> float:
    bid = log["bid"].to_numpy()
    return float(reserve[reserve <= bid].sum() / bid.sum())


def plain_ric(training: pl.DataFrame, holdout: pl.DataFrame, test: pl.DataFrame) -> float:
    """Even buckets of predictions on [0, 50], and the number of clusters that the holdout likes."""

    def bucket(log: pl.DataFrame) -> np.ndarray:
        scaled = log["least_squares"].to_numpy() * BUCKETS / HIGHEST
        return scaled.astype(int).clip(0, BUCKETS - 1)

    own, bid = bucket(training), training["bid"].to_numpy()
    sizes = np.bincount(own, minlength=BUCKETS)
    sums = [np.append(0, np.cumsum(sizes * np.arange(BUCKETS) ** power)) for power in range(3)]
    count, first, second = (each - each[:, None] for each in sums)
    cost = np.where(count > 0, np.sqrt(np.abs(count * second - first**2)), np.inf)
    best, steps, rules = cost[0], [], []
    for clusters in range(2, CLUSTER_COUNTS[-1] + 1):
        totals = best[:, None] + cost
        best, steps = totals.min(axis=0), [totals.argmin(axis=0), *steps]
        if clusters in CLUSTER_COUNTS:
            cuts = [BUCKETS]
            for step in steps:
                cuts.append(step[cuts[-1]])
            cluster = np.searchsorted(cuts[:0:-1], np.arange(BUCKETS), side="right")
            prices = [monopoly_price(bid[cluster[own] == each]) for each in range(clusters)]
            rules.append(np.array(prices)[cluster])
    chosen = max(rules, key=lambda rule: share(rule[bucket(holdout)], holdout))
    return share(chosen[bucket(test)], test)


def monopoly_price(bids: np.ndarray) -> float:
    falling = np.sort(bids)[::-1]
    return falling[np.argmax(falling * np.arange(1, len(bids) + 1))]


def plain_dc(training: pl.DataFrame, holdout: pl.DataFrame, test: pl.DataFrame) -> float:
    own, held, fresh = (log.select(FEATURES).to_numpy() for log in (training, holdout, test))
    bid, start = training["bid"].to_numpy(), np.zeros(len(FEATURES))
    fits = [fit_dc(own, bid, 0 * bid, np.ones(len(bid)), start, gamma) for gamma in GAMMAS]
    return share(fresh @ max(fits, key=lambda weights: share(held @ weights, holdout)), test)


def replica(noise: float, sigma: float, seed: int) -> dict[str, float]:
    """The training and test logs are those of `features_replication`."""
    logs = draw("bimodal", noise, sigma, [2 * seed, 10**6 + seed, 2 * seed + 1])
    training, holdout, test = (log.with_columns(sum=pl.sum_horizontal(FEATURES)) for log in logs)

    def product(options: dict[str, object]) -> float:
        return share_earned(reservekit.cluster_reserves(training, holdout=0, **options), test)

    return {
        "Bids that jump": (test["bid"] > 30).mean(),
        "RIC-h, 24 clusters": product(PAPERS["RIC-h, 24 clusters"]),
        "Plain RIC-h": plain_ric(training, holdout, test),
        "DC": product(PAPERS["DC"]),
        "Plain DC": plain_dc(training, holdout, test),
        "Sum": product({"prediction_col": "sum", "method": "offset"}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicas", type=int, default=10)
    parser.add_argument("--sigma", type=float, action="append")
    parser.add_argument("--noise", type=float, action="append")
    asked = parser.parse_args()
    rows = []
    for noise in asked.noise or (0.01, 0.1):
        for sigma in asked.sigma or SIGMAS:
            runs = pl.DataFrame([replica(noise, sigma, seed) for seed in range(asked.replicas)])
            jump, *shares = runs.mean().row(0)
            leads = (runs["RIC-h, 24 clusters"] > runs["DC"]).sum()
            figures = [f"{jump:.1%}", *(f"{each:.4f}" for each in shares)]
            rows.append([f"{noise:g}", f"{sigma:g}", *figures, f"{leads} of {runs.height}"])
    print_table(["Noise", "Sigma", *runs.columns, "RIC-h leads DC"], rows)


if __name__ == "__main__":
    main()
