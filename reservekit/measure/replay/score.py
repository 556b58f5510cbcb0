"""Replaying a log under two policies at once, and how sure the difference is."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from reservekit.core.arrays import Floats, tidy
from reservekit.core.reports.shared import Lift, Replay
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.rules import Outcome


@dataclass(frozen=True)
class Totals:
    """Weighted sums over auctions under one policy."""

    revenue: float
    sold: float
    welfare: float
    fallback: float


@dataclass(frozen=True)
class Score:
    """A policy beside a baseline on the same auctions.

    With b an auction's weighted baseline revenue and g its gain, `moments` holds the sums of
    b * b, b * g and g * g. `losses` counts the auctions with a negative gain.
    """

    auctions: int
    weight: float
    baseline: Totals
    policy: Totals
    moments: tuple[float, float, float]
    losses: int

    @property
    def gain(self) -> float:
        return tidy(self.policy.revenue - self.baseline.revenue)

    @property
    def lift(self) -> float | None:
        return self.gain / self.baseline.revenue if self.baseline.revenue > 0 else None

    def gain_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The paired interval for the total gain on this many auctions."""
        spread = self._half_width(self.moments[2] - self.gain**2 / max(self.auctions, 1), level)
        return self.gain - spread, self.gain + spread

    def lift_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """The paired interval for the lift, by the delta method for a ratio."""
        if (lift := self.lift) is None:
            return None
        squares = self.moments[2] - 2 * lift * self.moments[1] + lift**2 * self.moments[0]
        spread = self._half_width(squares, level) / self.baseline.revenue
        return max(lift - spread, -1.0), lift + spread

    def _half_width(self, squares: float, level: float) -> float:
        count = max(self.auctions, 2)
        if self.losses == 0 and self.moments[2] > 0:
            # Reserves gain a little often and lose a whole sale rarely. A sample that happens to
            # hold no loss would understate the variance, so it is charged one.
            squares += (self.baseline.revenue / count) ** 2
        return t_quantile((1 + level) / 2, count - 1) * math.sqrt(
            max(squares, 0) * count / (count - 1)
        )

    def lift_section(self) -> Lift:
        return {"lift": self.lift, "lift_ci95": self.lift_interval()}

    def sections(self) -> Replay:
        before, after = self.baseline, self.policy
        return {
            "revenue": {"baseline": before.revenue, "optimized": after.revenue, "lift": self.lift},
            "sell_through": {
                "baseline": self.share(before.sold),
                "optimized": self.share(after.sold),
            },
            "welfare": {"baseline": before.welfare, "optimized": after.welfare},
        }

    def share(self, weight: float) -> float:
        return tidy(weight / self.weight) if self.weight > 0 else 0.0


def score(
    log: AuctionLog, policy: Policy, seller_value: float, baseline: Policy | None = None
) -> Score:
    """Replay the log. The baseline is a reserve at the seller value unless another is given."""
    run_baseline = log.replay(baseline or FlatReserve(seller_value))
    run_policy = log.replay(policy)

    def measure(batch: Auctions) -> Floats:
        before, earned = _totals(batch, run_baseline(batch), seller_value)
        after, earns = _totals(batch, run_policy(batch), seller_value)
        gain = earns - earned
        moments = [
            np.einsum("i,i", *pair) for pair in ((earned, earned), (earned, gain), (gain, gain))
        ]
        losses = np.count_nonzero(gain < 0)
        return np.array([len(batch), batch.weight.sum(), *before, *after, *moments, losses])

    sums = [tidy(total) for total in log.total(measure)]
    return Score(
        auctions=int(sums[0]),
        weight=sums[1],
        baseline=Totals(*sums[2:6]),
        policy=Totals(*sums[6:10]),
        moments=(sums[10], sums[11], sums[12]),
        losses=int(sums[13]),
    )


def t_quantile(probability: float, freedom: float) -> float:
    """Student's quantile, by Fisher's expansion: importing scipy would double a small run's time.

    It is within 0.1% at the usual levels from 5 degrees of freedom.
    """
    z = NormalDist().inv_cdf(probability)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def _totals(batch: Auctions, outcome: Outcome, seller_value: float) -> tuple[list[float], Floats]:
    """The fields of `Totals`, and each auction's weighted revenue."""
    revenue, welfare = outcome.revenue(seller_value), outcome.welfare(seller_value)
    if (weight := batch.logged_weight) is None:
        sold, fallback = np.count_nonzero(outcome.sold), np.count_nonzero(outcome.fallback)
    else:
        revenue, welfare = revenue * weight, welfare * weight
        sold, fallback = weight[outcome.sold].sum(), weight[outcome.fallback].sum()
    return [revenue.sum(), float(sold), welfare.sum(), float(fallback)], revenue
