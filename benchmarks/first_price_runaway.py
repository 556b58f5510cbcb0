"""What the live tuner loses on synthetic markets whose bidders ignore floors.

python -m benchmarks.first_price_runaway
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

import reservekit
from benchmarks import timing

SEEDS, FEWER_SEEDS = 30, 10


@dataclass(frozen=True)
class Market:
    """A top bid is lognormal, with an effect for each key. The start is a multiple of `scale`."""

    keys: tuple[int, ...] = (40, 25, 3)
    auctions: int = 100_000
    rounds: int = 10
    spread: float = 0.9
    effect: float = 0.7
    scale: float = 1.0
    start: float = 0.05
    control_share: float = 0.1
    logs_losers: bool = False
    freaks: float = 0.0  # The share of bids that are a hundred times too high.


MARKETS = {
    "3,000 segments": Market(),
    "No control": Market(control_share=0.0),
    "Prices in micros, and losing bids logged": Market(scale=1e6, logs_losers=True),
    "A start at a third of the median bid": Market(start=0.3),
    "A start at the median bid": Market(start=1.0),
    "20 segments, started at 0.6 of it": Market(keys=(20,), start=0.6),
    "A start at three times the median bid": Market(start=3.0),
    "Widely spread bids": Market(spread=1.5),
    "Close bids": Market(spread=0.4),
    "A freak bid in every thousand": Market(freaks=0.001),
    "A tenth of the traffic": Market(auctions=10_000, rounds=20),
    "20 segments": Market(keys=(20,), auctions=20_000, rounds=20),
    "20 segments that are alike": Market(keys=(20,), effect=0.0, start=0.2),
    "One segment": Market(keys=(1,), effect=0.0, auctions=20_000),
    "300 thin segments that are alike": Market(keys=(300,), effect=0.0, auctions=10_000),
}


def nights(market, seed):
    """Each round's result, and its probes' true lift over the start on the same auctions."""
    random = np.random.default_rng(seed)
    sizes = {f"key{at}": size for at, size in enumerate(market.keys)}
    effects = {key: random.normal(0, market.effect, size) for key, size in sizes.items()}
    start, count = market.start * market.scale, market.auctions
    result = reservekit.tune_fpa(
        by=list(sizes), initial_reserve=start, control_share=market.control_share
    )
    for _ in range(market.rounds):
        codes = {key: _zipf(random, size, count) for key, size in sizes.items()}
        level = sum(effects[key][code] for key, code in codes.items())
        top = market.scale * random.lognormal(level, market.spread, count)
        top *= (random.random(count) < 0.9) * np.where(random.random(count) < market.freaks, 100, 1)
        shares = dict(result.table.select("arm", "share").unique(maintain_order=True).iter_rows())
        log = pl.DataFrame(codes).cast(pl.String)
        log = log.with_columns(
            top_bid=top, arm=pl.Series(shares.keys()).gather(_draw(random, shares.values(), count))
        )
        log = _served(log, result.table)
        paid, at_start = (
            log.filter(pl.col("arm") != "control", pl.col("top_bid") >= floor)["top_bid"].sum()
            for floor in (pl.col("reserve"), start)
        )
        if not market.logs_losers:
            log = log.with_columns(pl.when(pl.col("top_bid") >= pl.col("reserve")).then("top_bid"))
        result = reservekit.tune_fpa(log, state=result, floor_col="reserve", arm_col="arm")
        yield result, paid / at_start - 1


def _draw(random, weights, count):
    weights = np.array(list(weights))
    return random.choice(len(weights), count, p=weights / weights.sum())


def _zipf(random, size, count):
    return _draw(random, np.arange(1, size + 1) ** -1.2, count)


def _served(log, arms):
    tables = arms.drop("share", "round").partition_by("arm", as_dict=True, include_key=False)
    parts = log.partition_by("arm", as_dict=True)
    return pl.concat(reservekit.apply(parts[arm], reserves=tables[arm]).table for arm in parts)


def row(name, seeds):
    lifts, braked = [], 0
    for seed in range(seeds):
        results, own = zip(*nights(MARKETS[name], seed), strict=True)
        lifts.append(own)
        braked += any(w["code"] == "losing" for each in results for w in each.report["warnings"])
    lifts = np.array(lifts)
    figures = (lifts.min(), lifts.mean(), lifts[:, -1].mean())
    return [name, *(f"{each:+.1%}" for each in figures), f"{braked} of {seeds}"]


def main():
    timing.print_machine()
    print("The probes' true lift over the starting floors.\n")
    rows = (row(name, FEWER_SEEDS if at else SEEDS) for at, name in enumerate(MARKETS))
    timing.print_table(["Market", "Worst round", "Mean", "Last round", "Braked"], rows)


if __name__ == "__main__":
    main()
