"""How often cluster-reserves credits features that are pure noise, on synthetic logs.

    python -m benchmarks.features_noise [--logs N] [--auctions N]

A claim is a report with no `no-feature-lift` warning.
"""

import argparse

import numpy as np
import polars as pl

import reservekit
from benchmarks.timing import print_table


def noise_log(seed: int, auctions: int) -> pl.DataFrame:
    """Two lognormal bidders, five number features, and categories of 5 and 500 levels."""
    random = np.random.default_rng(seed)
    second, top = np.sort(random.lognormal(0, 1, (2, auctions)), axis=0).round(2)
    features = {f"x{number}": random.normal(size=auctions) for number in range(5)}
    features |= {
        f"c{n}": np.char.add("v", random.integers(0, n, auctions).astype(str)) for n in (5, 500)
    }
    return pl.DataFrame({"top_bid": top, "second_bid": second, **features})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=40)
    parser.add_argument("--auctions", type=int, default=2_000)
    asked = parser.parse_args()
    singles = claims = 0
    for seed in range(asked.logs):
        log = noise_log(seed, asked.auctions)
        report = reservekit.cluster_reserves(log, feature=log.columns[2:]).report
        singles += report["policy"]["method"] == "single"
        claims += all(warning["code"] != "no-feature-lift" for warning in report["warnings"])
    print_table(["Logs", "Chose a single reserve", "Claims"], [[asked.logs, singles, claims]])


if __name__ == "__main__":
    main()
