"""A `tune-fpa` step on 20,000 segments against `optimize-single` on the same synthetic log.

python -m benchmarks.first_price_step
"""

import numpy as np
import polars as pl

import reservekit
from benchmarks import timing
from reservekit.artifacts.report.document import json_bytes

SEGMENTS, WARM_ROUNDS = 20_000, 3


def served(arms, auctions, random):
    """A period's log, with one row an auction and prices in cents."""
    slot = random.integers(0, SEGMENTS, auctions)
    row = random.choice(3, auctions, p=arms["share"][:3].to_numpy())
    # The fallback comes first, and is all that a new experiment has.
    floor = arms["reserve"].to_numpy()[row + 3 * (slot + 1) * (arms.height > 3)]
    base = np.round(random.lognormal(slot / SEGMENTS, 0.6), 2)
    bid = np.where(base / 0.4 >= floor, np.maximum(base, floor), np.nan)
    names = pl.Series([f"slot_{each:05}" for each in range(SEGMENTS)])
    columns = {"slot": names.gather(slot), "bid": pl.Series(bid, nan_to_null=True), "floor": floor}
    return pl.DataFrame(columns).with_row_index("auction_id")


def main():
    timing.print_machine()
    timing.WORK.mkdir(parents=True, exist_ok=True)
    log, state = timing.WORK / "first-price.parquet", timing.WORK / "first-price-state.json"
    random, rows = np.random.default_rng(0), []
    result = reservekit.tune_fpa(initial_reserve=1.5, by="slot", control_share=0.1)
    for _ in range(WARM_ROUNDS):
        period = served(result.table, 1_000_000, random)
        result = reservekit.tune_fpa(period, state=result, floor_col="floor")
    reading = (log, "--by", "slot", "--floor-col", "floor", "-q", "-o", timing.WORK / "floors.csv")
    exact = ("--pooling", "none", "--auction-type", "second-price")
    for auctions in (200_000, 1_000_000, 5_000_000):
        served(result.table, auctions, random).write_parquet(log)
        runs = []
        for _ in range(5):
            state.write_bytes(json_bytes(result.model, indent=None))
            step = timing.measure(timing.reservekit("tune-fpa", *reading, "--state", state))
            single = timing.measure(timing.reservekit("optimize-single", *reading, *exact))
            runs.append((step.seconds, single.seconds))
        step, single = np.median(runs, axis=0)
        ratio = f"{step / single:.2f}"
        rows.append([f"{auctions:,}", f"{step:.2f} s", f"{single:.2f} s", ratio])
    timing.print_table(["Auctions", "tune-fpa", "optimize-single", "Ratio"], rows)
    print(f"State: {state.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
