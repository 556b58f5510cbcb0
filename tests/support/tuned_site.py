"""A site whose floors `tune-fpa --new-only` tunes each night, with its logs in a folder."""

import json
from datetime import datetime

import numpy as np
import polars as pl

import reservekit
from reservekit.jobs.tune_fpa import saving
from tests.support.live_market import serve

SCALES = {"a": 1, "b": 3}
FIRST_DAY = np.datetime64(datetime(2025, 3, 3), "ms")


def day_log(table, day, label="{arm}-{round}", auctions=600, hours=(0, 24), scales=SCALES, seed=0):
    """The auctions that a table served in some hours of a day. With no `label`, only floors."""
    random = np.random.default_rng([seed, day, hours[0]])
    log = serve(table, scales, auctions, random, (24 * day + hours[0]) * 100_000, label)
    seconds = random.integers(*(3600 * hour for hour in hours), log.height) + 86_400 * day
    log = log.with_columns(pl.col("auction_id").cast(pl.Int64), time=FIRST_DAY + 1000 * seconds)
    return log.rename({"served": "arm"}, strict=False)


class TunedSite:
    def __init__(self, folder, **start):
        self.logs, self.state = folder / "logs", folder / "tuner.json"
        self.logs.mkdir(parents=True)
        self.result = self.save(None, **{"by": "slot", "initial_reserve": 0.6, **start})

    def save(self, logs, **options):
        """Run as the command line does."""
        result = reservekit.tune_fpa(logs, state=self.state, **options)
        with saving(result, self.state):
            self.state.write_text(json.dumps(result.model))
        self.result = result
        return result

    def night(self, **options):
        return self.save(self.logs, new_only=True, **options)

    def write(self, name, log):
        log.write_csv(self.logs / f"{name}.csv")
        return log

    def day(self, day, table=None, **options):
        """Log a day under the latest table, or under another."""
        table = self.result.table if table is None else table
        return self.write(day, day_log(table, day, **options))

    @property
    def learning(self):
        return self.result.report["learning"]

    @property
    def evidence(self):
        return {each["round"]: each["auctions"] for each in self.learning["evidence"]}

    @property
    def learned(self):
        """The number of probes' auctions that the segments have learned from."""
        return sum(row["auctions"] for row in self.learning["reserves"] if row["slot"] != "*")
