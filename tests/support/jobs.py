"""A small nightly job with its ad server, run in this process, and what tests ask of its folder."""

import json
import shutil
from copy import deepcopy
from datetime import timedelta

import polars as pl

import reservekit
from tests.support.nights import FIRST_DAY, AdServer, FirstPrice, SecondPrice

KINDS = ("second-price", "first-price")
SERVED = ("floors.csv", "floors.json", "arms.csv")


class Job(AdServer):
    """Its logs are CSV files named by their day, and its config names them by a relative path."""

    def __init__(self, kind, folder, seed=0):
        market = SecondPrice(0, sites=1) if kind == "second-price" else FirstPrice(0, slots=4)
        super().__init__(market, folder, 0, seed)
        self.kind, self.days = kind, {}
        self.send(0)
        self.init()
        self.do()

    def init(self):
        made = reservekit.init(
            self.path(0), dir=self.job, by=self.market.by, auction_type=self.kind
        )
        self.job.mkdir()
        for name, text in made.table.iter_rows():
            (self.job / name).write_text(text.replace(str(self.path(0)), "../logs"))

    def copied_to(self, folder):
        shutil.copytree(self.job.parent, folder, dirs_exist_ok=True)
        copy = deepcopy(self)
        copy.logs, copy.job = folder / "logs", folder / "job"
        return copy

    def path(self, day, ending=".csv"):
        return self.logs / f"bids-{FIRST_DAY + timedelta(day)}{ending}"

    def play(self, day, prices=1.0, auctions=2000):
        """A day's log under what is being served. It is not delivered."""
        self.auctions = auctions
        self.days[day] = self.serve(day, prices)[0]
        return self.days[day]

    def send(self, day, log=None, ending=".csv"):
        (self.play(day) if log is None else log).write_csv(self.path(day, ending))

    def do(self, action="run", **options):
        """Return the codes of the warnings that cron would have mailed."""
        self.result = reservekit.job(action, self.job, **options)
        return [each["code"] for each in self.result.report["warnings"]]

    def night(self, day, log=None):
        self.send(day, log)
        return self.do()

    def read(self, name):
        content = (self.job / name).read_bytes()
        return json.loads(content) if name.endswith(".json") else pl.read_csv(content)

    def configure(self, old, new):
        text = (config := self.job / "reservekit.toml").read_text()
        assert old in text
        config.write_text(text.replace(old, new, 1))

    @property
    def state(self):
        return reservekit.job("status", self.job).report["job"]["state"]

    @property
    def table(self):
        return self.read(self.market.serves)

    @property
    def served(self):
        return {
            name: (self.job / name).read_bytes() for name in SERVED if (self.job / name).exists()
        }

    @property
    def measured(self):
        """Each day's record, and the running total."""
        live = self.read("monitor.json")["live"]
        return live["periods"], live["cumulative"]

    @property
    def counts(self):
        """The auctions in an arm on each day that had any."""
        days = {
            each["day"]: each["auctions"] + each["control_auctions"] for each in self.measured[0]
        }
        return {day: count for day, count in days.items() if count}
