"""How often the held-out interval and the gate are right, where auctions are not independent.

    python -m benchmarks.hard_intervals [--trials 400] [--only users days]

Each trial is a synthetic log from `generate`, and each ten trials have other bidders. The truth is
an integral: the lift, on new users or days, of the table that is written.

The gate is asked for a lift that no table can earn on new users or days. That is the best one
there is, so that every pass is wrong. `Width` is against the interval for independent auctions, on
the same holdout.
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import polars as pl

import reservekit
from benchmarks.timing import print_machine, print_table
from benchmarks.truth import LOGS, Truth, look_up
from reservekit.jobs.options.fitting import SingleOptions
from reservekit.jobs.steps.fitting import Fitting
from reservekit.jobs.steps.guardrails import short_of_lift
from reservekit.solvers.pooling.solve import pool_single

USERS, DAYS = {"by": "page", "unit_col": "user_id"}, {"time_col": "time"}
RANDOM = {"floor_col": "floor", "random_floors": True}
TWO = {"bidders": 2, "bids_per_auction": 2}
DOUBTS = ("heavy-tail", "few-days", "floors-not-random", "drift")


@dataclass(frozen=True)
class Case:
    """`sigma` is the spread of the levels that a table will meet."""

    scenario: str
    auctions: int
    options: dict
    sigma: float = 0.0
    market: dict = field(default_factory=dict)


CASES = {
    "400 users, named": Case("users", 20_000, USERS, 1.0),
    "400 users, ignored": Case("users", 20_000, {"by": "page", "unit_col": "none"}, 1.0),
    "400 users, one reserve": Case("users", 20_000, {"unit_col": "user_id"}, 1.0),
    "2,000 users, sigma 0.5": Case("users", 20_000, USERS, 0.5, {"users": 2000}),
    "14 days": Case("days", 50_000, DAYS, 0.25),
    "7 days": Case("days", 50_000, DAYS, 0.25, {"days": 7}),
    "28 days, sigma 0.1": Case("days", 50_000, DAYS, 0.1, {"days": 28}),
    "3 days": Case("days", 20_000, DAYS, 0.25, {"days": 3}),
    "Lognormal, sigma 1.2": Case("users", 5_000, {}, 1.2, {"users": 10**6}),
    "Independent": Case("days", 20_000, {"time_col": "none"}),
    "Independent, 14 days": Case("days", 20_000, DAYS),
    "Independent, 7 days": Case("days", 20_000, DAYS, market={"days": 7}),
    "Independent, 400 users": Case("users", 20_000, {"unit_col": "user_id"}),
    "Pareto bids": Case("pareto", 20_000, {}),
    "Pareto bids, 2,000 auctions": Case("pareto", 2_000, {}),
    "Pareto bids, 2 bidders": Case("pareto", 5_000, {}, market=TWO),
    "Pareto levels": Case("jackpot", 20_000, {}),
    "Pareto levels, 2,000 auctions": Case("jackpot", 2_000, {}),
    "Random floors": Case("floors", 100_000, RANDOM),
}


@cache
def world(scenario, sigma, **shape):
    """The lift of some reserves, and the best lift."""
    truth = Truth(scenario, **shape)

    def lift(reserves):
        if scenario == "jackpot":
            return truth.lift_over_pareto_levels(reserves)
        return truth.lift_over_normal_levels(reserves, sigma)

    return lift, max(0.0, *map(lift, np.exp(LOGS[400:1200:2])))


def trial(case, seed):
    shape = {**case.market, "market_seed": seed // 10, "sigma": case.sigma}
    log = reservekit.generate(case.scenario, auctions=case.auctions, seed=seed, **shape).table
    # The steps of the job itself, taken here because the held-out fit is not in its result.
    fitting = Fitting.start("optimize-single", SingleOptions(log, seed=seed, **case.options))
    measured = fitting.measure(pool_single)
    lift, best = world(case.scenario, **shape)
    pages = log.select(pl.col("page").unique()) if "by" in case.options else None

    def true_lift(table):
        reserves = table["reserve"].to_numpy() if pages is None else look_up(table, pages)
        return round(lift(reserves), 12)  # The integral for no reserve is 0 only to rounding.

    held, codes = measured.held, {each["code"] for each in fitting.report(measured)["warnings"]}
    low, high = held.lift_interval()
    plain = replace(held, units=None, days=(), final_fit=None, tail_allowance=0.0).lift_interval()
    covered = low <= true_lift(measured.fit.table) <= high
    return {
        "covered": covered,
        "passed": short_of_lift(held, measured.untested, "no reserve", best) is None,
        "width": (high - low) / (plain[1] - plain[0]) if plain[1] > plain[0] else 1.0,
        "revenue": (1 + true_lift(measured.fit.table)) / (1 + best),
        **{code: code in codes for code in DOUBTS},
    }


def row(name, trials):
    case, found = CASES[name], defaultdict(list)
    for seed in range(trials):
        for key, value in trial(case, seed).items():
            found[key].append(value)
    mean = {key: float(np.mean(values)) for key, values in found.items()}
    return [
        name,
        f"{mean['covered']:.1%}",
        f"{mean['passed']:.1%}",
        f"{mean['width']:.2f}",
        f"{mean['revenue']:.4f} ({min(found['revenue']):.4f})",
        ", ".join(f"{code} {mean[code]:.1%}" for code in DOUBTS if mean[code]),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=400)
    parser.add_argument("--only", nargs="+", default=[""], help="words of the rows' names")
    asked = parser.parse_args()
    print_machine()
    header = ["Market", "Covers", "Wrong passes", "Width"]
    print_table(
        [*header, "Share of best revenue (worst)", "Warnings"],
        (row(name, asked.trials) for name in CASES if any(word in name for word in asked.only)),
    )


if __name__ == "__main__":
    main()
