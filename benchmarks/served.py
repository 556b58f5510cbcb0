"""Whether the default fit's interval covers what the table that it writes goes on to earn.

    python -m benchmarks.served [--logs 200] [--first 0] [--only words of the rows' names]

Every log is synthetic, with floors, repeat users, days that differ and thin segments, and is fitted
with no option but `--by`. The truth is the written table's lift over the logged floors on fresh
auctions, each with a new user and a new day. It is looked up and replayed here, with none of the
product's code, and takes the place of the logged floors unless it says that it goes on top of them.

`Width` is the interval's mean width over that of the narrowest one that would have covered 95% of
the truths. A table is useless if it earns no more than the logged floors. `Wrong passes` is the
share of all logs whose table is useless and clears `--require-lift 0`.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import polars as pl

import reservekit
from benchmarks.timing import print_machine, print_table

FRESH, SEATS, START = 200_000, 5, 1_767_225_600


@dataclass(frozen=True)
class Market:
    """`floor` is the typical logged floor over its segment's level. The spreads are of logarithms.

    Users stay in one segment unless they `roam`, and come on any day unless they are `sessions`.
    `activity` is the spread of how often they come. `memory` ties each day's level to the last.
    """

    auctions: int = 6000
    segments: int = 200
    days: int = 14
    floor: float = 0.5
    bids: str = "lognormal"
    visits: int = 10
    users: float = 0.5
    day: float = 0.15
    level: float = 0.5
    activity: float = 0.0
    memory: float = 0.0
    roam: bool = False
    sessions: bool = False


MARKETS = {
    "Low floors": Market(),
    "Good floors": Market(floor=0.9),
    "High floors": Market(floor=1.4),
    "Uniform bids, 7 days": Market(4000, 100, 7, 0.3, "uniform", users=0.3),
    "Sessions, 10 days": Market(8000, 400, 10, 0.4, visits=5, day=0.2, sessions=True),
    "Gamma bids, roaming users": Market(5000, 150, 21, 0.3, "gamma", 20, 0.4, 0.1, roam=True),
    "Busy users, 28 days": Market(10_000, 600, 28, 0.4, level=0.8, activity=1.0, memory=0.5),
    "Wild days": Market(12_000, 300, 14, 0.4, users=0.3, day=0.3),
    "5 days": Market(5000, 250, 5, 0.4, visits=4),
    "3 days": Market(8000, 200, 3, 0.4, users=0.3),
    "2 days": Market(6000, 150, 2, 0.4, users=0.3),
    "Small, high floors": Market(1500, 80, 7, 1.1, "gamma", 5),
    "Large": Market(60_000, 2000),
}


class World:
    """One market's segments, from which logs and fresh auctions are drawn."""

    def __init__(self, market, seed):
        self.market, self.random = market, np.random.default_rng([seed, market.auctions])
        self.level = self.random.normal(0, market.level, market.segments)
        self.traffic = self._shares(1.0, market.segments)
        guess = self.level + self.random.normal(0, 0.3, market.segments)
        self.floors = np.round(market.floor * np.exp(guess), 2)

    def _shares(self, spread, count):
        weights = self.random.lognormal(0, spread, count)
        return weights / weights.sum()

    def _segments(self, count):
        return self.random.choice(self.market.segments, count, p=self.traffic)

    def _bids(self, level):
        """The highest first, with 0 for an empty seat."""
        random, shape = self.random, (len(level), SEATS)
        own = {
            "lognormal": lambda: random.lognormal(0, 0.6, shape),
            "uniform": lambda: random.uniform(0, 2, shape),
            "gamma": lambda: random.gamma(3, 1 / 3, shape),
        }[self.market.bids]()
        present = np.arange(SEATS) < random.integers(1, SEATS, len(level))[:, None]
        return -np.sort(-np.round(np.exp(level)[:, None] * own, 2) * present)

    def log(self):
        """One row a bid. Bids under the floor are not logged, and an unsold auction has none."""
        market, random, count = self.market, self.random, self.market.auctions
        users = count // market.visits
        user = random.choice(users, count, p=self._shares(market.activity, users))
        segment = self._segments(count) if market.roam else self._segments(users)[user]
        time = random.uniform(0, market.days, count)
        if market.sessions:
            time = random.uniform(0, market.days - 0.02, users)[user] + time * 0.02 / market.days
        days = random.normal(0, market.day, market.days)
        for at in range(1, market.days):
            days[at] = market.memory * days[at - 1] + np.sqrt(1 - market.memory**2) * days[at]
        shock = random.normal(0, market.users, users)[user] + days[time.astype(int)]
        bids, floor = self._bids(self.level[segment] + shock), self.floors[segment]
        is_logged = (bids >= floor[:, None]) & (bids > 0)
        auction, seat = np.nonzero(is_logged | (np.arange(SEATS) == 0))
        return pl.DataFrame(
            {
                "auction_id": auction,
                "timestamp": pl.from_epoch(pl.Series(START + (time * 86_400).astype(int)[auction])),
                "user_id": "u" + pl.Series(user[auction]).cast(pl.String),
                "segment": "s" + pl.Series(segment[auction]).cast(pl.String),
                "floor": floor[auction],
                "bid": pl.Series(np.where(is_logged, bids, np.nan)[auction, seat]).fill_nan(None),
            }
        )

    def served(self, table):
        """Each segment's reserve. One with no row gets that of `*`."""
        rows = dict(table.select("segment", "reserve").rows())
        return np.array([rows.get(f"s{at}", rows["*"]) for at in range(self.market.segments)])

    def lift(self, table, fresh=FRESH):
        market, segment = self.market, self._segments(fresh)
        shock = self.random.normal(0, np.hypot(market.users, market.day), fresh)
        top, second = self._bids(self.level[segment] + shock).T[:2]

        def revenue(reserve):
            return np.maximum(second, reserve) @ (top >= reserve)

        hurdles = np.maximum(self.served(table), self.floors * ("on_top_of" in table.columns))
        return revenue(hurdles[segment]) / revenue(self.floors[segment]) - 1


def trial(market, seed, fresh=FRESH):
    """None if no table is written."""
    world = World(market, seed)
    try:
        table, report = reservekit.optimize_single(world.log(), by="segment")
    except reservekit.GuardrailError:
        return None
    held, codes = report["holdout"], {each["code"] for each in report["warnings"]}
    low, high = held["lift_ci95"] or (np.nan, np.nan)
    has_row = np.isin([f"s{at}" for at in range(market.segments)], table["segment"].to_numpy())
    return {
        "claimed": held["lift"],
        "low": low,
        "high": high,
        "earned": world.lift(table, fresh),
        "passes": bool(low > 0) and "untested" not in codes,
        "under_floor": int((world.served(table) < world.floors)[has_row].sum()),
    }


def figures(trials):
    """A withheld interval counts as a miss."""
    found = pl.DataFrame([each for each in trials if each])
    claimed, low, high, earned, passes, under = (each.to_numpy() for each in found)
    return {
        "logs": len(trials),
        "refused": 1 - len(found) / len(trials),
        "covers": np.mean((low <= earned) & (earned <= high)),
        "withheld": np.mean(np.isnan(low)),
        "width": np.nanmean(high - low) / 2 / np.quantile(np.abs(claimed - earned), 0.95),
        "useless": np.mean(earned <= 0),
        "wrong passes": np.mean(passes & (earned <= 0)),
        "claimed": claimed.mean(),
        "earned": earned.mean(),
        "rows under floor": int(under.sum()),
    }


def row(name, trials):
    def shown(key, value):
        return (
            f"{value:,}"
            if isinstance(value, int)
            else f"{value:.2{'f' if key == 'width' else '%'}}"
        )

    return [name, *(shown(*each) for each in figures(trials).items())]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=200, help="for each market")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="+", default=[""], help="words of the rows' names")
    asked = parser.parse_args()
    print_machine()
    seeds = range(asked.first, asked.first + asked.logs)
    found = {
        name: [trial(market, seed) for seed in seeds]
        for name, market in MARKETS.items()
        if any(word in name for word in asked.only)
    }
    found["All"] = [each for trials in found.values() for each in trials]
    header = ["Market", *(key.capitalize() for key in figures(found["All"]))]
    print_table(header, (row(*each) for each in found.items()))


if __name__ == "__main__":
    main()
