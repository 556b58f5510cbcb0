"""Section 7 of Muñoz Medina and Vassilvitskii, on synthetic logs.

    python -m benchmarks.features_replication [--replicas N] [--scenario linear|bimodal] [--sigma X]

Each replica fits on 16,000 auctions and is tested on 16,000 fresh ones. Offset and RIC-h get the
paper's predictor, least squares on the ten features. The default gets only the features.

The paper spreads its features by a "variance" sigma of 0.5. `--sigma` is their standard deviation
in logarithms: 0.5 follows the paper's symbol, and 0.7071 its word.
"""

import argparse

import numpy as np
import polars as pl

import reservekit
from benchmarks.timing import print_table

AUCTIONS = 16_000
NOISES = (0.01, 0.1, 1.0, 2.0, 4.0)
FEATURES = [f"x{number}" for number in range(1, 11)]
PAPERS = {
    "Offset": {"prediction_col": "least_squares", "method": "offset"},
    "DC": {"feature": FEATURES, "method": "dc"},
    "RIC-h, 24 clusters": {"prediction_col": "least_squares", "method": "ric", "clusters": 24},
    "RIC-h": {"prediction_col": "least_squares", "method": "ric"},
}


def draw(scenario: str, noise: float, sigma: float, seeds: list[int]) -> list[pl.DataFrame]:
    """A log for each seed, with the predictions of least squares on the first."""
    logs = [
        reservekit.generate(scenario, auctions=AUCTIONS, noise=noise, sigma=sigma, seed=seed).table
        for seed in seeds
    ]
    weights = np.linalg.lstsq(with_intercept(logs[0]), logs[0]["bid"].to_numpy())[0]
    return [log.with_columns(least_squares=with_intercept(log) @ weights) for log in logs]


def share_earned(fit: reservekit.Result, test: pl.DataFrame) -> float:
    return reservekit.evaluate(test, fit).report["revenue"]["optimized"] / test["bid"].sum()


def replica(scenario: str, noise: float, sigma: float, seed: int) -> dict[str, float]:
    """Each method's test revenue as a share of the mean bid."""
    training, test = draw(scenario, noise, sigma, [2 * seed, 2 * seed + 1])
    fits = {"Single": reservekit.optimize_single(training, holdout=0)}
    for name, options in {**PAPERS, "Default": {"feature": FEATURES}}.items():
        fits[name] = reservekit.cluster_reserves(training, holdout=0, **options)
    return {name: share_earned(fit, test) for name, fit in fits.items()}


def with_intercept(log: pl.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(log.height), log.select(FEATURES).to_numpy()])


def cell(scenario: str, noise: float, sigma: float, replicas: int) -> list[str]:
    shares = pl.DataFrame([replica(scenario, noise, sigma, seed) for seed in range(replicas)])
    mean = shares.mean().row(0, named=True)
    lead = mean["Default"] / max(mean[name] for name in PAPERS) - 1
    spread = max(column.std() or 0.0 for column in shares)
    figures = [f"{share:.4f}" for share in mean.values()]
    return [scenario, f"{noise:g}", *figures, f"{lead:+.2%}", f"{spread:.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicas", type=int, default=20)
    parser.add_argument("--scenario", choices=("linear", "bimodal"), action="append")
    parser.add_argument("--noise", type=float, action="append")
    parser.add_argument("--sigma", type=float, default=0.5)
    asked = parser.parse_args()
    header = ["Scenario", "Noise", "Single", *PAPERS, "Default", "Against the best", "Largest SD"]
    cells = [(s, n) for s in asked.scenario or ("linear", "bimodal") for n in asked.noise or NOISES]
    print_table(header, [])
    for scenario, noise in cells:
        print(
            "| " + " | ".join(cell(scenario, noise, asked.sigma, asked.replicas)) + " |", flush=True
        )


if __name__ == "__main__":
    main()
