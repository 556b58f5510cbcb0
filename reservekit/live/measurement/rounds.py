"""Measures a tuner's experiment: each arm's revenue in a round, and the gain over all rounds.

Each round is compared with its own control, so an expensive or busy day is never taken for a gain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import Floats, Ints, round_total, sum_by
from reservekit.core.reports.first_price import ArmRevenue, Cumulative
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.arms.assignment import EARLIER
from reservekit.live.measurement.sums import UNIT_BUCKETS, bucket_of
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.measure.day_effects import t_quantile


@dataclass(frozen=True, eq=False)
class ArmTotals:
    """`sums` is (7, ...). With w an auction's weight and y its revenue, it holds the number of
    auctions and the sums of w, w if sold, w y, w w, w w y and w w y y."""

    sums: Floats

    def pooled(self, arms: list[int]) -> "ArmTotals":
        """These arms together, over all segments."""
        return ArmTotals(self.sums[:, :, arms].sum(axis=(1, 2)))

    def columns(self) -> dict[str, NDArray[Any]]:
        """NaN where there are too few auctions to say."""
        auctions, weight, sold, revenue = self.sums[:4]
        mean, spread = self._mean(), self._half_width(self._variance())
        return {
            "auctions": np.rint(auctions).astype(np.int64),
            "revenue": revenue,
            "sell_through": sold / np.where(weight > 0, weight, np.nan),
            "revenue_per_auction": mean,
            "revenue_per_auction_low": np.maximum(mean - spread, 0),
            "revenue_per_auction_high": mean + spread,
        }

    def section(self, arm: str, share: float) -> ArmRevenue:
        """The figures of a `pooled` total."""
        auctions, revenue, sold, mean, low, high = (
            round_total(float(x)) for x in self.columns().values()
        )
        return {
            "arm": arm,
            "share": share,
            "auctions": int(auctions),
            "revenue": revenue,
            "sell_through": sold,
            "revenue_per_auction": mean,
            "revenue_per_auction_ci95": (low, high) if np.isfinite([low, high]).all() else None,
        }

    def lift_over(self, control: "ArmTotals") -> Lift:
        """Of one `pooled` total over another, by the delta method for a ratio."""
        if not (control._mean() > 0 and np.isfinite(self._mean())):
            return {"lift": None, "lift_ci95": None}
        ratio = self._mean() / control._mean()
        variance = (self._variance() + ratio**2 * control._variance()) / control._mean() ** 2
        spread = max(self._half_width(variance), control._half_width(variance))
        interval = round_total(max(ratio - 1 - spread, -1.0)), round_total(ratio - 1 + spread)
        return {
            "lift": round_total(ratio - 1),
            "lift_ci95": interval if np.isfinite(spread) else None,
        }

    def _mean(self) -> Any:
        return self.sums[3] / np.where(self.sums[1] > 0, self.sums[1], np.nan)

    def _freedom(self) -> Any:
        return np.where(self.sums[0] >= 2, self.sums[0] - 1, np.nan)

    def _variance(self) -> Any:
        """Of the mean."""
        mean, (ones, firsts, seconds) = self._mean(), self.sums[4:]
        squares = np.maximum(seconds - 2 * mean * firsts + mean**2 * ones, 0)
        return squares * (1 + 1 / self._freedom()) / self.sums[1] ** 2

    def _half_width(self, variance: Any) -> Any:
        return t_quantile(0.975, self._freedom()) * np.sqrt(variance)


Outcomes = Callable[[Auctions], tuple[Ints, Floats]]
PROBES = [LOW, HIGH]

_SETS = (np.arange(2 ** len(ARMS))[:, None] >> np.arange(len(ARMS))) & 1
"""Every set of arms that one cell may hold."""


@dataclass(frozen=True, eq=False)
class Mean:
    """Revenue an auction. `errors` has each bucket's part in the error, `sizes` its auctions."""

    value: float
    weight: float
    errors: Floats
    sizes: Floats

    @property
    def freedom(self) -> int:
        return int(np.count_nonzero(self.sizes)) - 1

    @property
    def variance(self) -> float:
        return float(self.errors @ self.errors)


@dataclass(frozen=True, eq=False)
class RoundTotals:
    """`buckets` is (3, arms, `UNIT_BUCKETS`): auctions, their weight and their revenue.

    Unless the log `has_units`, each auction is a unit of its own.
    """

    by_segment: ArmTotals
    buckets: Floats
    has_units: bool

    def mean(self, arms: Sequence[int]) -> Mean:
        return mean_of(self.buckets[:, list(arms)].sum(axis=1))

    def section(self, arm: int, share: float) -> ArmRevenue:
        section, mean = self.by_segment.pooled([arm]).section(ARMS[arm], share), self.mean([arm])
        if self.has_units:
            section["revenue_per_auction_ci95"] = _interval(
                mean.value, mean.variance, mean.freedom, least=0.0
            )
        return section

    def against_control(self) -> Lift:
        lift = self.by_segment.pooled(PROBES).lift_over(self.by_segment.pooled([CONTROL]))
        if self.has_units and lift["lift"] is not None:
            probes, control = self.mean(PROBES), self.mean([CONTROL])
            errors = (probes.errors - (1 + lift["lift"]) * control.errors) / control.value
            freedom = min(probes.freedom, control.freedom)
            lift["lift_ci95"] = _interval(lift["lift"], float(errors @ errors), freedom, least=-1.0)
        return lift

    def shortfall(self, arm: int, other: int, shares: Floats) -> tuple[float, float]:
        """The share by which an arm has less traffic than another's implies, and its error."""
        own, implied = self.buckets[1, arm], self.buckets[1, other] * shares[arm] / shares[other]
        total, gaps = max(float(implied.sum()), 1e-300), implied - own
        return float(gaps.sum()) / total, float(gaps @ gaps) ** 0.5 / total

    @property
    def imbalance_deviation(self) -> float:
        """Of the difference in size between two probes that are drawn fairly, once a unit."""
        low, high = self.buckets[0, PROBES]
        clustered = UNIT_BUCKETS * np.var(low - high) if self.has_units else 0.0
        return float(max(low.sum() + high.sum(), clustered) ** 0.5)


def mean_of(buckets: Floats) -> Mean:
    """From (3, `UNIT_BUCKETS`) sums. The value is NaN where there is no auction."""
    sizes, weight, revenue = buckets
    total, groups = float(weight.sum()), int(np.count_nonzero(sizes))
    if total == 0:
        return Mean(np.nan, 0.0, np.zeros(UNIT_BUCKETS), sizes)
    value = float(revenue.sum()) / total
    errors = (revenue - value * weight) / total * (groups / max(groups - 1, 1)) ** 0.5
    return Mean(value, total, errors, sizes)


def round_totals(
    log: AuctionLog, outcomes: Outcomes, cell: Ints, shares: Floats, seller_value: float
) -> list[RoundTotals]:
    """`cell` is (rounds, segments, arms), and `shares` is (rounds, arms).

    Arms that have one cell divide it by their shares of traffic.
    """
    sets = sum_by(cell.ravel(), np.tile(2 ** np.arange(len(ARMS)), cell.size // 3), cell.size)
    group = np.arange(cell.size) // cell[0].size * len(_SETS) + sets.astype(np.int64)
    sums = log.total(partial(_sums, outcomes, group, len(cell) * len(_SETS), seller_value))
    by_cell = sums[1 : 1 + 7 * cell.size].reshape(7, -1)
    by_set = sums[1 + 7 * cell.size :].reshape(3, len(cell), len(_SETS), UNIT_BUCKETS)
    totals = []
    for at, own in enumerate(shares):
        parts = _SETS * own / np.maximum(_SETS @ own, 1e-300)[:, None]
        by_segment = by_cell[:, cell[at]] * parts[sets[cell[at]].astype(np.int64), range(len(ARMS))]
        totals.append(RoundTotals(ArmTotals(by_segment), parts.T @ by_set[:, at], sums[0] > 0))
    return totals


def _sums(
    outcomes: Outcomes, group: Ints, groups: int, seller_value: float, batch: Auctions
) -> Floats:
    """Whether there are units, the sums of `ArmTotals` by cell, and three of them by bucket."""
    cell, paid = outcomes(batch)
    kept = cell >= 0
    earned = np.where(paid > 0, paid, batch.unsold_value(seller_value))[kept]
    cell, weight, sold = cell[kept], batch.weight[kept], paid[kept] > 0
    revenue = weight * earned
    terms = [np.ones(len(cell)), weight, weight * sold, revenue]
    terms += [weight**2, weight * revenue, revenue**2]
    unit = batch.unit_or_own[kept]
    bucket = group[cell] * UNIT_BUCKETS + bucket_of(unit)
    return np.concatenate(
        [
            [float(batch.unit is not None)],
            *(sum_by(cell, term, len(group)) for term in terms),
            *(sum_by(bucket, terms[at], groups * UNIT_BUCKETS) for at in (0, 1, 3)),
        ]
    )


def _interval(
    centre: float, variance: float, freedom: int, least: float
) -> tuple[float, float] | None:
    if freedom < 1:
        return None
    spread = t_quantile(0.975, freedom) * variance**0.5
    return round_total(max(centre - spread, least)), round_total(centre + spread)


_MISSES = 0.05
_LEAST_GROUPS = 10


@dataclass(frozen=True, eq=False)
class CumulativeGain:
    """The running total. `baseline` is what the probes' auctions would have earned in the control.

    `buckets` (4, buckets) has each group's part in the error of the gain and of the baseline, and
    its auctions at the probes and in the control. `scale` is the variance of the gain when that was
    first known. `rounds` counts those in the total, of which `newest` is the latest. Bit i of
    `counted` says whether the round i before that one is among them. It is `overstated` for good
    once floors have been found to drive buyers away.
    """

    gain: float = 0.0
    baseline: float = 0.0
    scale: float = 0.0
    rounds: int = 0
    newest: int = 0
    counted: int = 0
    buckets: Floats = field(default_factory=lambda: np.zeros((4, UNIT_BUCKETS)))
    overstated: bool = False


def with_round(ledger: CumulativeGain, totals: RoundTotals, number: int) -> CumulativeGain:
    """A round that has too few auctions to compare is left out."""
    probes, control = totals.mean(PROBES), totals.mean([CONTROL])
    if min(probes.freedom, control.freedom) < 1:
        return ledger
    errors = probes.weight * np.array([probes.errors - control.errors, control.errors])
    buckets = ledger.buckets + np.vstack([errors, probes.sizes, control.sizes])
    newest = max(number, ledger.newest)
    counted = (ledger.counted << (newest - ledger.newest)) % 2**EARLIER
    bit = 1 << (newest - number)
    return replace(
        ledger,
        gain=_kept(ledger.gain + probes.weight * (probes.value - control.value)),
        baseline=_kept(ledger.baseline + probes.weight * control.value),
        scale=ledger.scale or _kept(buckets[0] @ buckets[0]),
        rounds=ledger.rounds + (not counted & bit),
        newest=newest,
        counted=counted | bit,
        buckets=buckets.astype(np.float32).astype(np.float64),
    )


def cumulative(ledger: CumulativeGain, in_doubt: bool) -> Cumulative | None:
    """None until a round with a control has been counted."""
    if not ledger.rounds:
        return None
    lift = ledger.gain / ledger.baseline if ledger.baseline > 0 else None
    groups = int(np.count_nonzero(ledger.buckets[2:], axis=1).min())
    interval = sequence_interval(ledger.gain, ledger.baseline, ledger.buckets, ledger.scale, groups)
    return {
        "lift": None if lift is None else round_total(lift),
        "lift_ci95": interval,
        "gain": ledger.gain,
        "rounds": ledger.rounds,
        "overstated": in_doubt or ledger.overstated,
    }


def sequence_interval(
    gain: float, baseline: float, errors: Floats, scale: float, groups: int
) -> Interval | None:
    """For the lift. The first two rows of `errors` are those of the gain and of the baseline."""
    if not baseline > 0 or groups < _LEAST_GROUPS:
        return None
    lift = gain / baseline
    own = errors[0] - lift * errors[1]
    spread = _boundary(float(own @ own), scale, groups) / baseline
    return round_total(max(lift - spread, -1.0)), round_total(lift + spread)


def _boundary(variance: float, scale: float, groups: int) -> float:
    """What the error of a sum with this variance stays within, however often it is looked at."""
    if scale == 0:
        return 0.0
    roughness = t_quantile(0.999, groups - 1) / t_quantile(0.999, math.inf)
    mixed = variance + scale
    return roughness * math.sqrt(mixed * math.log(mixed / (scale * _MISSES**2)))


def _kept(total: float) -> float:
    """Further digits depend on the order in which the auctions were added up."""
    return float(f"{total:.10g}")
