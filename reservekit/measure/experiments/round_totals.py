"""What each round of a log earned: by segment and arm, and by groups of users or pages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from reservekit.core.arrays import Floats, Ints, round_total, sum_by
from reservekit.core.reports.first_price import ArmRevenue
from reservekit.core.reports.shared import Lift
from reservekit.market.auctions import Auctions
from reservekit.market.experiment import ARMS, CONTROL, HIGH, LOW
from reservekit.market.log import AuctionLog
from reservekit.market.track_record import BUCKETS, bucket_of
from reservekit.measure.day_effects import t_quantile
from reservekit.measure.experiments.arms import ArmTotals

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
    """`buckets` is (3, arms, `BUCKETS`): auctions, their weight and their revenue.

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
        clustered = BUCKETS * np.var(low - high) if self.has_units else 0.0
        return float(max(low.sum() + high.sum(), clustered) ** 0.5)


def mean_of(buckets: Floats) -> Mean:
    """From (3, `BUCKETS`) sums. The value is NaN where there is no auction."""
    sizes, weight, revenue = buckets
    total, groups = float(weight.sum()), int(np.count_nonzero(sizes))
    if total == 0:
        return Mean(np.nan, 0.0, np.zeros(BUCKETS), sizes)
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
    by_set = sums[1 + 7 * cell.size :].reshape(3, len(cell), len(_SETS), BUCKETS)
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
    bucket = group[cell] * BUCKETS + bucket_of(unit)
    return np.concatenate(
        [
            [float(batch.unit is not None)],
            *(sum_by(cell, term, len(group)) for term in terms),
            *(sum_by(bucket, terms[at], groups * BUCKETS) for at in (0, 1, 3)),
        ]
    )


def _interval(
    centre: float, variance: float, freedom: int, least: float
) -> tuple[float, float] | None:
    if freedom < 1:
        return None
    spread = t_quantile(0.975, freedom) * variance**0.5
    return round_total(max(centre - spread, least)), round_total(centre + spread)
