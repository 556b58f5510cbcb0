"""cluster-reserves with trees on a million synthetic auctions with 20 features.

    python -m benchmarks.features_scale [mixed|linear] [--auctions N] [--holdout F]

`mixed` has numbers, categories of up to 50,000 levels, interactions and second bids. `linear` is
the paper's scenario, where the trees find nothing and stop at once, so training is at its
shortest. Times add up the main fit and the one behind the held-out figure.
"""

import argparse
import json
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl

import reservekit
from benchmarks.timing import WORK, measure, print_machine, print_table
from reservekit.artifacts.report.document import json_bytes
from reservekit.core.progress import listening
from reservekit.solvers.contextual.training import TRAINING

FEATURES = [f"x{number}" for number in range(1, 21)]


def mixed_log(auctions: int) -> pl.DataFrame:
    random = np.random.default_rng(0)
    numbers = random.normal(size=(16, auctions))
    worth = 0.1 * numbers[:8].sum(axis=0) + 0.4 * np.tanh(numbers[8] * numbers[9])
    worth += 0.5 * (numbers[10] > 1) + 0.3 * np.sin(2 * numbers[11])
    columns = [pl.Series(each) for each in numbers]
    for levels in (3, 40, 1_000, 50_000):
        codes = (levels * random.random(auctions) ** 2).astype(np.int64)
        worth += random.normal(0, 0.3, levels)[codes]
        columns.append("level_" + pl.Series(codes).cast(pl.String))
    top = np.exp(worth + random.normal(0, 0.3, auctions))
    return pl.DataFrame(dict(zip(FEATURES, columns, strict=True))).with_columns(
        auction_id=pl.int_range(auctions),
        top_bid=top.round(4),
        second_bid=(top * random.random(auctions) ** 2).round(4),
    )


def timed_fit(log: Path, figures: Path, holdout: float) -> None:
    """Runs in a process of its own, and writes down the seconds spent in each phase."""
    seconds: Counter[str] = Counter()
    phase, since = "reading", time.perf_counter()

    def enter(stage: str, done: float | None = None) -> None:
        nonlocal phase, since
        seconds[phase] += time.perf_counter() - since
        if stage == TRAINING or phase != "reading":
            phase = "training" if stage == TRAINING else "after"
        since = time.perf_counter()

    import lightgbm  # noqa: F401  (its import is not training)

    with listening(enter):
        result = reservekit.cluster_reserves(
            log, feature=FEATURES, predictor="trees", holdout=holdout
        )
        json_bytes(result.model, indent=None)
    enter("Done")
    figures.write_text(json.dumps({**seconds, "report": result.report}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", default=["mixed", "linear"])
    parser.add_argument("--auctions", type=int, default=1_000_000)
    parser.add_argument("--holdout", type=float, default=0.2)
    parser.add_argument("--child", nargs=2, type=Path, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.child:
        timed_fit(*asked.child, asked.holdout)
        return
    WORK.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in asked.logs:
        log, figures = WORK / f"features-{name}-{asked.auctions}.parquet", WORK / "features.json"
        if not log.exists() and name == "mixed":
            mixed_log(asked.auctions).write_parquet(log)
        elif not log.exists():
            reservekit.generate(name, auctions=asked.auctions, features=20).table.write_parquet(log)
        child = [sys.executable, "-m", __spec__.name, "--holdout", str(asked.holdout), "--child"]
        cost = measure([*child, str(log), str(figures)])
        found = json.loads(figures.read_text())
        rows.append(
            [
                name,
                f"{found['report']['policy']['method']}, {found['report']['predictor']['trees']}",
                *(f"{found[phase]:.1f}" for phase in ("reading", "training", "after")),
                f"{found['after'] / found['training']:.2f}",
                f"{cost.megabytes / 1000:.2f}",
            ]
        )
    print_machine()
    header = ["Log", "Method, trees", "Reading, s", "Training, s", "After, s", "After / training"]
    print_table([*header, "Peak GB"], rows)


if __name__ == "__main__":
    main()
