"""Section 7 of Muñoz Medina and Vassilvitskii, on synthetic logs.

    python -m benchmarks.features_replication [--replicas N] [--scenario linear|bimodal]

Each replica fits on 16,000 auctions and is tested on 16,000 fresh ones. Offset and RIC-h get the
paper's predictor, least squares on the ten features. The default gets only the features.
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


def replica(scenario: str, noise: float, seed: int) -> dict[str, float]:
    """Each method's test revenue as a share of the mean bid."""
    training, test = (
        reservekit.generate(scenario, auctions=AUCTIONS, noise=noise, seed=2 * seed + part).table
        for part in (0, 1)
    )
    weights = np.linalg.lstsq(with_intercept(training), training["bid"].to_numpy())[0]
    training, test = (
        log.with_columns(least_squares=pl.Series(with_intercept(log) @ weights))
        for log in (training, test)
    )
    fits = {"Single": reservekit.optimize_single(training, holdout=0)}
    for name, options in {**PAPERS, "Default": {"feature": FEATURES}}.items():
        fits[name] = reservekit.cluster_reserves(training, holdout=0, **options)
    return {
        name: reservekit.evaluate(test, fit).report["revenue"]["optimized"] / test["bid"].sum()
        for name, fit in fits.items()
    }


def with_intercept(log: pl.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(log.height), log.select(FEATURES).to_numpy()])


def cell(scenario: str, noise: float, replicas: int) -> list[str]:
    shares = pl.DataFrame([replica(scenario, noise, seed) for seed in range(replicas)])
    mean = shares.mean().row(0, named=True)
    lead = mean["Default"] / max(mean[name] for name in PAPERS) - 1
    spread = max(column.std() or 0.0 for column in shares)
    figures = [f"{share:.4f}" for share in mean.values()]
    verdict = f"{lead:+.2%}" + (" (MISSED)" if lead < -0.005 else "")
    return [scenario, f"{noise:g}", *figures, verdict, f"{spread:.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicas", type=int, default=20)
    parser.add_argument("--scenario", choices=("linear", "bimodal"), action="append")
    parser.add_argument("--noise", type=float, action="append")
    asked = parser.parse_args()
    header = ["Scenario", "Noise", "Single", *PAPERS, "Default", "Against the best", "Largest SD"]
    cells = [(s, n) for s in asked.scenario or ("linear", "bimodal") for n in asked.noise or NOISES]
    print_table(header, [])
    for scenario, noise in cells:
        print("| " + " | ".join(cell(scenario, noise, asked.replicas)) + " |", flush=True)


if __name__ == "__main__":
    main()
