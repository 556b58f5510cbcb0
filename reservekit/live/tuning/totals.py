"""What each arm earned in one round of a tuner's experiment, for its safeguards and its report."""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints, round_total
from reservekit.core.reports.first_price import ArmRevenue
from reservekit.live.measurement.lifts import UNIT_BUCKETS, reported_interval
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.measure.estimate import (
    Estimate,
    divide,
    ratio_from_totals,
    ratio_of_sums,
)

PROBES = [LOW, HIGH]


@dataclass(frozen=True, eq=False)
class RoundTotals:
    """The totals of one round of an experiment, from which each arm's revenue is estimated.

    With w an auction's weight and y its revenue, `by_segment` holds the number of auctions and the
    sums of w, w if sold, w y, w w, w w y and w w y y.
    """

    by_segment: Floats  # (7, segments, arms)
    buckets: Floats  # (3, arms, buckets): the number of auctions, their weight and their revenue.
    has_units: bool  # Whether the log names users or pages. If not, auctions are independent.

    def bucket_sums(self, arms: list[int]) -> Floats:
        return self.buckets[:, arms].sum(axis=1)

    def mean(self, arms: list[int]) -> Estimate:
        """Estimate the revenue per auction of these arms together, over all segments."""
        if self.has_units:
            return bucket_mean(self.bucket_sums(arms))
        return _auction_mean(self.by_segment[:, :, arms].sum(axis=(1, 2)))

    @property
    def units(self) -> int:
        """The count of user hash buckets with data: in low and high, or in control if fewer."""
        return min(int(np.count_nonzero(self.bucket_sums(arms)[0])) for arms in (PROBES, [CONTROL]))

    def columns(self) -> dict[str, Floats | Ints]:
        """Return table columns of revenue and sales by segment and arm, NaN where unknown."""
        auctions, weight, sold, revenue = self.by_segment[:4]
        low, high = (mean := _auction_mean(self.by_segment)).interval()
        return {
            "auctions": np.rint(auctions).astype(np.int64),
            "revenue": revenue,
            "sell_through": divide(sold, weight),
            "revenue_per_auction": mean.value,
            "revenue_per_auction_low": np.maximum(low, 0),
            "revenue_per_auction_high": high,
        }

    def section(self, arm: int, share: float) -> ArmRevenue:
        auctions, weight, sold, revenue = self.by_segment[:4, :, arm].sum(axis=1)
        low, high = self.mean([arm]).interval()
        return {
            "arm": ARMS[arm],
            "share": share,
            "auctions": round(auctions),
            "revenue": round_total(revenue),
            "sell_through": round_total(float(divide(sold, weight))),
            "revenue_per_auction": round_total(float(divide(revenue, weight))),
            "revenue_per_auction_ci95": reported_interval(np.maximum(low, 0), high),
        }

    def shortfall(self, arm: int, other: int, shares: Floats) -> tuple[float, float]:
        """Estimate the share of `arm`'s traffic that the log lacks, with a standard error.

        The traffic expected is that of the arm `other`, scaled by their planned `shares`.
        """
        own, implied = self.buckets[1, arm], self.buckets[1, other] * shares[arm] / shares[other]
        total, gaps = max(float(implied.sum()), 1e-300), implied - own
        return float(gaps.sum()) / total, float(gaps @ gaps) ** 0.5 / total

    @property
    def imbalance_deviation(self) -> float:
        """The standard deviation, by chance alone, of the low arm's size less the high arm's."""
        low, high = self.buckets[0, PROBES]
        clustered = UNIT_BUCKETS * np.var(low - high) if self.has_units else 0.0
        return float(max(low.sum() + high.sum(), clustered) ** 0.5)


def bucket_mean(sums: Floats) -> Estimate:
    """Estimate revenue per auction from the count, weight and revenue of each group of users."""
    sizes, weight, revenue = sums
    return ratio_of_sums(revenue, weight, units=int(np.count_nonzero(sizes)))


def _auction_mean(sums: Floats) -> Estimate:
    auctions, w, _, wy, ww, wwy, wwyy = sums
    return ratio_from_totals(auctions, wy, w, wwyy, wwy, ww)
