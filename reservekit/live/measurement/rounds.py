"""Measures a tuner's experiment: each arm's revenue in a round, and the gain over all rounds.

Each round is compared with its own control, so an expensive or busy day is never taken for a gain.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from reservekit.core.arrays import Floats, Ints, round_total
from reservekit.core.reports.first_price import ArmRevenue, Cumulative
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.arms.assignment import ROUNDS_KEPT
from reservekit.live.measurement.lifts import UNIT_BUCKETS, lift_section, reported_interval
from reservekit.live.saved import as_stored, ten_digits
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.measure.estimate import (
    Estimate,
    critical_value,
    divide,
    ratio_from_totals,
    ratio_of_sums,
)

PROBES = [LOW, HIGH]

_MISSES = 0.05  # The chance that the running total's interval ever misses the true lift.
_LEAST_BUCKETS = 10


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
    def ratio(self) -> Estimate:
        """The estimated revenue per auction of the low and high arms, over the control's."""
        return self.mean(PROBES).over(self.mean([CONTROL]), paired=self.has_units)

    @property
    def units(self) -> int:
        """The count of user hash buckets with data: in low and high, or in control if fewer."""
        return min(int(np.count_nonzero(self.bucket_sums(arms)[0])) for arms in (PROBES, [CONTROL]))

    def against_control(self) -> Lift:
        low, high = (ratio := self.ratio).interval()
        return lift_section(ratio.value - 1, np.maximum(low, 0) - 1, high - 1)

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


@dataclass(frozen=True, eq=False)
class CumulativeGain:
    """The running total of what the low and high arms have gained over the control, in all rounds.

    `buckets` has a column for each hash bucket of users. The rows are its contributions to the
    errors of gain and baseline, then its auctions in those two arms and in the control.
    """

    gain: float = 0.0
    baseline: float = 0.0  # What the probes' auctions would have earned in the control.
    scale: float = 0.0  # The variance of the first round's gain.
    rounds: int = 0  # The number of rounds in the total,
    newest: int = 0  # and the latest of them.
    counted: int = 0  # Bit i is set if round `newest` - i is in the total.
    buckets: Floats = field(default_factory=lambda: np.zeros((4, UNIT_BUCKETS)))
    overstated: bool = False  # Set for good once floors are found to drive buyers away.

    def with_round(self, totals: RoundTotals, number: int) -> "CumulativeGain":
        """Add a round to the total, unless its control or its other arms have too little data."""
        if totals.units < 2:
            return self
        sums = np.array([totals.bucket_sums(arms) for arms in (PROBES, [CONTROL])])
        probes, control = means = [bucket_mean(each) for each in sums]
        # Stored errors include the small-sample correction, since it differs from round to round.
        own, base = (each.residuals * np.sqrt(each.units / (each.units - 1)) for each in means)
        weight = float(sums[0, 1].sum())
        buckets = self.buckets + np.array([weight * (own - base), weight * base, *sums[:, 0]])
        newest = max(number, self.newest)
        counted = (self.counted << (newest - self.newest)) % 2**ROUNDS_KEPT
        bit = 1 << (newest - number)
        return replace(
            self,
            gain=ten_digits(self.gain + weight * float(probes.value - control.value)),
            baseline=ten_digits(self.baseline + weight * float(control.value)),
            scale=self.scale or ten_digits(buckets[0] @ buckets[0]),
            rounds=self.rounds + (not counted & bit),
            newest=newest,
            counted=counted | bit,
            buckets=as_stored(buckets),
        )

    def section(self, in_doubt: bool) -> Cumulative | None:
        """Return the running lift and gain for the report, or None if no round counts yet."""
        if not self.rounds:
            return None
        units = int(np.count_nonzero(self.buckets[2:], axis=1).min())
        interval = sequence_interval(self.gain, self.baseline, self.buckets, self.scale, units)
        return {
            "lift": round_total(self.gain / self.baseline) if self.baseline > 0 else None,
            "lift_ci95": interval,
            "gain": self.gain,
            "rounds": self.rounds,
            "overstated": in_doubt or self.overstated,
        }


def sequence_interval(
    gain: float, baseline: float, errors: Floats, scale: float, units: int
) -> Interval | None:
    """Return a 95% interval for a running lift that stays valid however often it is looked at.

    This is the normal-mixture confidence sequence of Howard, Ramdas, McAuliffe and Sekhon (2021,
    arXiv 1810.08240), tuned to the variance `scale`. Rows 0 and 1 of `errors` have what each
    independent group of users contributes to the errors of the gain and of the baseline.
    """
    if not baseline > 0 or units < _LEAST_BUCKETS:
        return None
    lift, margin = gain / baseline, 0.0
    if scale:
        residuals = errors[0] - lift * errors[1]
        mixed = float(residuals @ residuals) + scale
        widening = float(critical_value(0.999, units - 1) / critical_value(0.999))
        margin = widening * math.sqrt(mixed * math.log(mixed / (scale * _MISSES**2))) / baseline
    return reported_interval(max(lift - margin, -1.0), lift + margin)
