"""How often `compare` and `--require-lift 0` find a gain in markets that have none.

    python -m benchmarks.false_wins hopeless|flat [SEEDS]

In both synthetic markets each bidder's virtual value is nowhere negative, so the best auction
has no reserve, and any lift is chance.
"""

import sys
from collections import Counter

import numpy as np
import polars as pl

import reservekit


def market(bids, **columns):
    """A log from a row of bids for each auction, and columns with a value for each auction."""
    auction, bidder = np.divmod(np.arange(bids.size), bids.shape[1])
    return pl.DataFrame(
        {"auction_id": auction, "bidder": [f"b{at}" for at in bidder], "bid": bids.ravel()}
        | {name: np.asarray(values)[auction] for name, values in columns.items()}
    )


def hopeless(seed, auctions=400):
    """Four bidders uniform on [1, 2]. The slot and the feature say nothing of the bids."""
    random = np.random.default_rng(seed)
    return _with_noise(random, 1 + random.random((auctions, 4)))


def flat(seed, auctions=400):
    """Two bidders with 1 + Exp(1). Revenue falls slowly with the reserve, so chance can win."""
    random = np.random.default_rng(seed)
    return _with_noise(random, 1 + random.exponential(size=(auctions, 2)))


def _with_noise(random, bids):
    return market(bids, slot=random.integers(0, 3, len(bids)), noise=random.random(len(bids)))


def refuses(optimize, log):
    try:
        optimize(log, by="slot", require_lift=0)
    except reservekit.GuardrailError:
        return True
    return False


def main(name, seeds="40"):
    draw, counts = {"hopeless": hopeless, "flat": flat}[name], Counter()
    for seed in range(int(seeds)):
        log = draw(seed)
        report = reservekit.compare(log, by="slot", feature="noise").report
        assert not report["skipped"]
        counts["compare recommends none"] += report["recommended"]["policy"] == "none"
        counts["none earns the most"] += report["policies"][0]["policy"] == "none"
        for optimize in (reservekit.optimize_single, reservekit.optimize_lazy):
            counts[f"{optimize.__name__} refuses"] += refuses(optimize, log)
    for outcome, count in counts.items():
        print(f"{outcome}: {count} of {seeds}")


if __name__ == "__main__":
    main(*sys.argv[1:])
