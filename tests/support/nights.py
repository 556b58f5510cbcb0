"""An ad server that serves a job from `init`, night after night, on a synthetic market.

It knows only what a real one would: the file to serve, and the folder to put its logs in. The true
revenues are integrals that share no code with the fit.
"""

import subprocess
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl

from benchmarks.truth import LOGS, Truth, look_up
from reservekit.solvers.first_price.publisher import Day, Publisher, Recipe

FIRST_DAY = date(2025, 1, 6)


class SecondPrice:
    """Sites of ten slots. Each has its own price level, and six unequal bidders."""

    by, serves, options = ("site", "slot"), "arms.csv", ("--auction-type", "second-price")

    def __init__(self, seed, sites=2):
        """With more bids an auction, floors gain less, and lose sooner when prices fall."""
        bids = (3.0, 4.5, 2.1)[seed % 3]
        self.truth = Truth("thin", sites=sites, market_seed=seed, bids_per_auction=bids)
        self.segments = self.truth.market.segments
        self.keys, self.traffic = self.segments.select(self.by), self.segments["traffic"].to_numpy()

    def revenue(self, floors, prices):
        level = self.segments["level"].to_numpy() + np.log(prices)
        at = np.log(np.maximum(floors, 1e-30)) - level
        return float(self.traffic @ (np.exp(level) * np.interp(at, LOGS, self.truth.single)))

    def best(self, prices):
        level = self.segments["level"].exp().to_numpy()
        return float(self.traffic @ level) * prices * self.truth.single.max()

    def bids(self, segment, floor, prices, random):
        """Each row's auction, and its columns. Bids under the floor are never logged."""
        market, level = self.truth.market, self.segments["level"].to_numpy()[segment]
        shape = (len(segment), len(market.strength))
        bids = prices * np.exp(
            level[:, None] + market.strength + market.spread * random.normal(size=shape)
        )
        bids = np.where((random.random(shape) < market.turnout) & (bids >= floor[:, None]), bids, 0)
        has_row = bids > 0
        has_row[~has_row.any(axis=1), 0] = True
        auction, bidder = np.nonzero(has_row)
        bid = pl.Series(np.ceil(bids[auction, bidder] * 1e4) / 1e4).replace(0, None)
        return auction, {"bidder": market.bidders[bidder], "bid": bid}


class FirstPrice:
    """A long tail of slots, whose bidders mostly raise their bids to meet a floor."""

    by, serves, options = ("slot",), "floors.csv", ("--auction-type", "first-price")

    def __init__(self, seed, slots=40):
        self.publisher = Publisher(Recipe(slots=slots), np.random.default_rng(seed))
        self.keys = pl.DataFrame({"slot": [f"slot_{at}" for at in range(slots)]})
        self.traffic = self.publisher.traffic

    def revenue(self, floors, prices):
        floors = np.maximum(floors, 1e-3 * self.publisher.level)[:, None]
        return float(self.traffic @ self.publisher.revenue(floors, Day(prices))[:, 0])

    def best(self, prices):
        return self.revenue(self.publisher.best_floors * prices, prices)

    def bids(self, segment, floor, prices, random):
        paid = self.publisher.paid(segment, floor, Day(prices), random)
        return np.arange(len(segment)), {"bid": pl.Series(paid).replace(0, None)}


@dataclass
class Served:
    """True revenues an auction: of all the traffic, of the floors alone, and of the control."""

    overall: float
    floors: float
    control: float
    best: float
    auctions: float  # The number that had floors, on average.


class AdServer:
    def __init__(self, market, folder, auctions, seed):
        self.market, self.auctions, self.random = market, auctions, np.random.default_rng([seed, 1])
        self.logs, self.job = folder / "logs", folder / "job"
        self.logs.mkdir(parents=True)

    def arms(self):
        """The name, label, share and floors of each arm that the job has published."""
        if not (path := self.job / self.market.serves).exists():
            return [("control", "", 1.0, np.zeros(len(self.market.traffic)))]
        return [
            (
                arm,
                f"{arm}-{rows['round'][0]}" if "round" in rows else arm,
                rows["share"][0],
                look_up(rows, self.market.keys),
            )
            for (arm,), rows in pl.read_csv(path.read_bytes())
            .partition_by("arm", as_dict=True)
            .items()
        ]

    def serve(self, day, prices=1.0):
        """One day's log, and its true revenues. It is bare until the job has published a table."""
        market, random, count = self.market, self.random, self.auctions
        names, labels, shares, floors = zip(*self.arms(), strict=True)
        segment = random.choice(len(market.traffic), count, p=market.traffic)
        arm = random.choice(len(names), count, p=shares)
        columns = {"auction_id": day * 10**7 + np.arange(count), **market.keys[segment].to_dict()}
        floor = np.array(floors)[arm, segment]
        if any(labels):
            start = np.datetime64(datetime.fromisoformat(str(FIRST_DAY + timedelta(day))), "ms")
            times = start + np.sort(random.integers(86_400_000, size=count))
            columns |= {"time": times, "arm": np.array(labels)[arm], "floor": floor}
        rows, bids = market.bids(segment, floor, prices, random)
        log = pl.DataFrame(columns)[rows].with_columns(**bids)
        earned, shares = (
            np.array([market.revenue(each, prices) for each in floors]),
            np.array(shares),
        )
        control = earned[names.index("control")]
        floored = shares * (np.array(names) != "control")
        own = floored @ earned / floored.sum() if floored.any() else control
        return log, Served(
            shares @ earned, own, control, market.best(prices), count * floored.sum()
        )

    def deliver(self, log, day, suffix=""):
        log.write_parquet(self.logs / f"bids-{FIRST_DAY + timedelta(day)}{suffix}.parquet")


def make(job, *targets, **more):
    """As cron would run it: with no variables, and from another folder."""
    command = ["make", "-s", "-C", str(job), *(targets or ["nightly"])]
    environment = {"PATH": "/usr/bin:/bin"}
    return subprocess.run(command, env=environment, cwd="/", capture_output=True, text=True, **more)
