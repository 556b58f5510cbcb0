"""How often the 95% intervals hold the truth, over simulated logs of markets whose truth is known.

    python -m benchmarks.coverage [--logs 200] [--markets uniform lognormal] [--auctions 1000]

The truths are integrals over the bid distributions, and share no code with reservekit: the best
reserve, the expected revenue of that reserve, and the expected lift of the reserve that the
held-out auctions met. For `asymmetric` the command is optimize-lazy, and each bidder's row counts.
"""

import argparse
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import stats

import reservekit
from benchmarks.timing import print_table
from reservekit.jobs.options.fitting import FitOptions
from reservekit.jobs.steps.confidence import with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.policies.policy import Needs
from reservekit.solvers.exact import solve_lazy, solve_single

LEVEL = 0.95


@dataclass(frozen=True)
class Market:
    """Independent bidders, and the options with which `generate` draws them."""

    scenario: str
    bidders: tuple
    lazy: bool = False

    @cached_property
    def prices(self):
        return np.linspace(0, max(each.ppf(1 - 1e-10) for each in self.bidders), 400_001)

    @cached_property
    def payments(self):
        """What each bidder pays on average at each lazy reserve r.

        That is r * P(it tops and bids r or more), plus for each higher price x the chance that
        it tops and the second bid is above x.
        """
        x, below = self.prices, np.array([each.cdf(self.prices) for each in self.bidders])

        def upward(values):
            return np.append(np.cumsum(values[::-1])[::-1], 0.0)

        def middles(values):
            return (values[1:] + values[:-1]) / 2

        rows = []
        for number, own in enumerate(below):
            rivals = np.delete(below, number, axis=0).prod(axis=0)
            tops = upward(middles(rivals) * np.diff(own))
            rows.append(x * tops + upward(middles(tops - (1 - own) * rivals) * np.diff(x)))
        return np.array(rows)

    @cached_property
    def best(self):
        """The best reserve for each bidder. They are equal if the bidders are alike."""
        return self.prices[self.payments.argmax(axis=1)]

    def revenue(self, reserves):
        reserves = np.broadcast_to(reserves, len(self.bidders))
        pairs = zip(reserves, self.payments, strict=True)
        return sum(np.interp(reserve, self.prices, paid) for reserve, paid in pairs)


MARKETS = {
    "uniform": Market("uniform", (stats.uniform(),) * 2),
    "lognormal": Market("lognormal", (stats.lognorm(0.5),) * 2),
    "uniform-5": Market("uniform", (stats.uniform(),) * 5),
    "asymmetric": Market(
        "asymmetric", tuple(stats.lognorm(0.25, scale=np.exp(mu)) for mu in (0.5, 0.75, 1)), True
    ),
}


def trial(market, auctions, seed):
    """For the reserve, the revenue and the lift: whether the interval held, and its width."""
    log = reservekit.generate(
        market.scenario, auctions=auctions, bidders=len(market.bidders), seed=seed
    ).table
    # The steps of the job itself, taken here because the held-out fit is not in its result.
    solver = solve_lazy if market.lazy else solve_single
    fitting = Fitting.start("optimize-lazy", FitOptions(log, seed=seed), Needs(bidders=True))
    measured = with_confidence(fitting, fitting.measure(solver), solver, LEVEL)

    keys = log.select(pl.col("bidder").cast(pl.String).unique().sort())
    table = measured.fit.table
    if market.lazy:
        table = keys.join(table, on="bidder", how="left", maintain_order="left")
    low, high = table["reserve_low"].to_numpy(), table["reserve_high"].to_numpy()
    given, best = ~np.isnan(low), market.best[: len(low)]
    tested = measured.training_fit.policy.reserves_for(keys, keys.height)
    revenue = np.array(measured.fit.sections["confidence"]["revenue_ci"]) / auctions
    return [
        *_check(low[given], high[given], best[given]),
        *_check(*revenue, market.revenue(market.best)),
        *_check(*measured.held.lift_interval(), market.revenue(tested) / market.revenue(0) - 1),
    ]


def _check(low, high, truth):
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low)


def row(name, auctions, logs):
    found = np.array([trial(MARKETS[name], auctions, seed) for seed in range(logs)])
    cells = [name, f"{auctions:,}"]
    for held, width in zip(found.T[::2], found.T[1::2], strict=True):
        cells += [f"{held.mean():.1%}", f"{np.median(width):.3g}"]
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    parser.add_argument("--auctions", nargs="+", type=int, default=[200, 1_000, 10_000])
    asked = parser.parse_args()
    print(f"{asked.logs} logs a row. Revenue is an auction's. Widths are medians.\n")
    print_table(
        ["Market", "Auctions", "Reserve", "Width", "Revenue", "Width", "Held-out lift", "Width"],
        (row(name, size, asked.logs) for name in asked.markets for size in asked.auctions),
    )


if __name__ == "__main__":
    main()
