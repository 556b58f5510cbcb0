"""How much noise the keys take out of a live lift, and how often its running total holds the truth.

The markets are synthetic. The estimator was tuned on seeds under 100, and this reports on others.
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

from benchmarks import timing
from benchmarks.open_market import FIRST_DAY, KEYS, Market
from reservekit.core.arrays import factorize, mix_bits
from reservekit.live.measurement.days import LiveSettings, measure_days
from reservekit.live.measurement.lifts import UNIT_BUCKETS
from reservekit.live.measurement.records import running_total, summed
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.auctions import NO_NAMES, Auctions, Names
from reservekit.market.log import MemoryLog
from reservekit.market.policies.policy import Needs

FIRST_SEED, CONTROL_SHARE, MULTIPLE = 100, 0.1, 0.8
RUNS, NIGHTS = 200, 10

NOISE = {
    # The auctions in a day, the number of days in each market, the keys, and the market's settings.
    "100,000 auctions a day": (100_000, 8, KEYS, {}),
    "20,000 auctions a day": (20_000, 20, KEYS, {}),
    "100,000, from 20,000 users": (100_000, 4, KEYS, {"users": 20_000}),
    "100,000, with heavy tails": (100_000, 4, KEYS, {"tail": 2.5}),
    "500 auctions a day": (500, 60, KEYS, {}),
    "500, and one key": (500, 60, KEYS[-1:], {}),
}
COVERAGE = {
    # The auctions in a day, the floor as a multiple of the level, and the market's settings.
    "3,000 auctions a day": (3_000, MULTIPLE, {}),
    "Users who keep their arm": (3_000, MULTIPLE, {"users": 2_000}),
    "Heavy tails": (3_000, MULTIPLE, {"tail": 2.5}),
    "500 auctions a day": (500, MULTIPLE, {}),
    "A true lift of 0": (3_000, 1e-6, {}),
}


@cache
def _any_reading():
    market, random = Market(0), np.random.default_rng(0)
    log = market.log(market.traffic(100, random), np.zeros(100), ["control"] * 100)
    return read_log(log, LogOptions.of({}), Needs(served_floors=True, paid=True), "first-price")


def served_day(market, auctions, multiple, seed, day):
    """Return a day's traffic, its control, each auction's revenue, and the true gain and baseline.

    The truth is what the auctions with floors would have earned without them.
    """
    traffic = market.traffic(auctions, np.random.default_rng([seed, day]))
    control = market.in_control(traffic, CONTROL_SHARE, seed)
    floors = multiple * traffic.level * ~control
    paid, without = (market.revenue(traffic, each) for each in (floors, floors * 0))
    return traffic, control, paid, np.array([(paid - without).sum(), without[~control].sum()])


def record_of(market, traffic, control, paid, keys):
    """Measure a day as `monitor` does, but skip writing and reading a log."""
    codes = np.unravel_index(traffic.cell, market.shape)
    shape = [count if key in keys else 1 for key, count in zip(KEYS, market.shape, strict=True)]
    cell = np.ravel_multi_index([c % n for c, n in zip(codes, shape, strict=True)], shape)
    cells, segment = factorize(cell)
    values = dict(zip(KEYS, np.unravel_index(cells, shape), strict=True))
    names = Names(pl.DataFrame({key: values[key] for key in keys}), NO_NAMES.bidders)
    batch = Auctions(
        names=names,
        logged_key=pl.Series(segment, dtype=pl.Int64),
        digest=mix_bits(traffic.user.astype(np.uint64)),
        segment=segment.astype(np.int64),
        winner=np.full(len(paid), -1),
        top=paid,
        second=paid * 0,
        time=FIRST_DAY + traffic.second * 1.0,
        logged_paid=paid,
        arm=pl.Series(["floors", "control"]).gather(control.astype(np.int64)),
    )
    log, reading = MemoryLog(batch), _any_reading()
    log.rule, log.has_times = reading.log.rule, True
    return measure_days(replace(reading, log=log), LiveSettings()).records[0]


def given_levels(level, traffic, control, paid):
    """Return the lift and its variance when `level` is the prediction, by the textbook formulas.

    Users are grouped as reservekit groups them, so that the two variances err alike.
    """
    rates = [paid[side].sum() / level[side].sum() for side in (control, ~control)]
    variance, bucket = 0.0, mix_bits(mix_bits(traffic.user.astype(np.uint64))) % UNIT_BUCKETS
    for side, rate in zip((control, ~control), rates, strict=True):
        residuals = (
            np.bincount(bucket[side].astype(int), (paid - rate * level)[side]) / paid[side].sum()
        )
        variance += residuals @ residuals
    return rates[1] / rates[0] - 1, variance * (rates[1] / rates[0]) ** 2


def noise(market, auctions, days, keys, seed):
    """Return each day's error and stated variance: ours, with true levels, and with none."""
    found = []
    for day in range(days):
        traffic, control, paid, (gain, baseline) = served_day(market, auctions, MULTIPLE, seed, day)
        ratio = record_of(market, traffic, control, paid, keys).ratio
        others = (
            given_levels(each, traffic, control, paid) for each in (traffic.level, paid * 0 + 1)
        )
        lifts, variances = np.array([(ratio.value - 1, ratio.variance), *others]).T
        found.append([lifts - gain / baseline, variances])
    return np.array(found)


def holds(market, auctions, multiple, seed, nights=NIGHTS):
    """Return whether the running total held the true lift on every night."""
    total, truth = summed([]), np.zeros(2)
    for day in range(nights):
        traffic, control, paid, own = served_day(market, auctions, multiple, seed, day)
        total, truth = summed([total, record_of(market, traffic, control, paid, KEYS)]), truth + own
        low, high = running_total([total], "each")["lift_ci95"]
        if not low <= truth[0] / truth[1] <= high:
            return False
    return True


def main(first_seed=FIRST_SEED):
    timing.print_machine()
    rows = []
    for name, (auctions, days, keys, settings) in NOISE.items():
        seeds = range(first_seed, first_seed + 8)
        runs = np.array([noise(Market(n, **settings), auctions, days, keys, n) for n in seeds])
        stated = runs[:, :, 1].mean(axis=1)
        seen = (np.square(runs[:, :, 0]).mean(axis=1) / stated[:, 2:]).mean(axis=0)
        ratios = stated[:, :1] / stated[:, 1:]
        by_market = [f"{each.mean():.2f} ({each.max():.2f})" for each in ratios.T]
        rows.append([name, *by_market, *(f"{seen[0] / other:.2f}" for other in seen[1:])])
    print("The lift's variance in eight markets: the mean, and in brackets the worst.\n")
    over = ["over true levels", "over unadjusted"]
    timing.print_table(["Days", *(f"{a}, {b}" for a in ("Stated", "Seen") for b in over)], rows)

    rows = []
    for name, (auctions, multiple, settings) in COVERAGE.items():
        seeds = range(first_seed, first_seed + RUNS)
        held = sum(holds(Market(n, **settings), auctions, multiple, n) for n in seeds)
        rows.append([name, f"{held} of {RUNS}"])
    print(f"Runs of {NIGHTS} nights, each in a market of its own.\n")
    timing.print_table(["Days", "Held on every night"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
