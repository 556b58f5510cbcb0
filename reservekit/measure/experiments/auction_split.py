"""An A/B test that splits auctions: what it would show on this log, and how long it must run.

A replay sees each auction under both policies. A live test sees it under one, so all the spread
of revenue between auctions is noise to it, and it needs many more auctions than a replay does.
Where the log has units, the test gives each unit one arm.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, as_typed, generator
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.inference.buckets import bucket_sums
from reservekit.measure.replay.spread import t_quantile

SHARES = (0.01, 0.05, 0.1, 0.25, 0.5)
_SPLITS = 1000
_LEAST_IN_ARM = 5
_LEAST_NEEDED_IN_ARM = 30
_SCHEMA = {
    "treated_share": pl.Float64,
    "auctions_needed": pl.Int64,
    "lift_low": pl.Float64,
    "lift_high": pl.Float64,
    "detected": pl.Float64,
    "shows_loss": pl.Float64,
}


@dataclass(frozen=True)
class Design:
    """A two-sided test at level `alpha` that should find the lift with probability `power`."""

    treated_share: float
    alpha: float
    power: float


def auction_split(
    log: AuctionLog, policy: Policy, seller_value: float, design: Design, seed: int
) -> pl.DataFrame:
    """A row for the design's share of treated auctions and for each of `SHARES`.

    `auctions_needed` counts both arms. The rest is from random splits of this log: the 5% and 95%
    points of the lift that they measure, the share that are significant with the right sign, and
    the share that show a loss. Those are null if an arm would be next to empty.
    """
    runs = [log.replay(each) for each in (FlatReserve(seller_value), policy)]

    def revenues(batch: Auctions) -> list[Floats]:
        earned = [run(batch).revenue(seller_value) for run in runs]
        return [*earned, *(each**2 for each in earned)]

    sums = bucket_sums(log, revenues, seed)
    means, squares = (sums[1:].sum(axis=1) / sums[0].sum()).reshape(2, 2)
    gain = means[1] - means[0] if abs(means[1] - means[0]) > 1e-10 * means[0] else 0.0
    variances = np.maximum(squares - means**2, 0.0)
    if log.has_units and (parts := sums.shape[1]) > 1:
        together = np.square(sums[1:3] - means[:, None] * sums[0]).sum(axis=1) / sums[0].sum()
        variances = np.maximum(variances, together * parts / (parts - 1))
    luck = generator(seed).random((_SPLITS, sums.shape[1])).argsort(axis=1)
    rows = [
        (
            share,
            _needed(gain, variances, share, design),
            *_simulated(sums, luck, share, gain, design.alpha),
        )
        for share in sorted({*SHARES, design.treated_share})
    ]
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _needed(gain: float, variances: Floats, share: float, design: Design) -> int | None:
    """For the difference of two means, and never so few that they could not be near normal."""
    if gain == 0:
        return None
    z = NormalDist().inv_cdf(1 - design.alpha / 2) + NormalDist().inv_cdf(design.power)
    needed = (z / gain) ** 2 * (variances[0] / (1 - share) + variances[1] / share)
    needed = max(needed, _LEAST_NEEDED_IN_ARM / min(share, 1 - share))
    return math.ceil(float(f"{needed:.9g}")) if needed < 2**62 else None


def _simulated(
    sums: Floats, luck: Ints, share: float, gain: float, alpha: float
) -> list[float | None]:
    """`luck` has a shuffle of the buckets in each row, of which the first are treated."""
    parts = sums.shape[1]
    treated = round(share * parts)
    if min(treated, parts - treated) < _LEAST_IN_ARM:
        return [None] * 4
    control, control_variance = _arm(sums[0], sums[1], luck[:, treated:])
    test, test_variance = _arm(sums[0], sums[2], luck[:, :treated])
    critical = t_quantile(1 - alpha / 2, min(treated, parts - treated) - 1)
    found = (test - control) * np.sign(gain) > critical * np.sqrt(control_variance + test_variance)
    band: list[float | None] = [None, None]
    if (control > 0).all():
        band = as_typed(np.quantile(test / control - 1, [0.05, 0.95]), 6).tolist()
    return [*band, float(found.mean()), float((test < control * (1 - 1e-10)).mean())]


def _arm(weight: Floats, revenue: Floats, buckets: Ints) -> tuple[Floats, Floats]:
    """For each row of buckets, the mean revenue of an auction and that mean's variance."""
    weight, revenue, count = weight[buckets], revenue[buckets], buckets.shape[1]
    total = weight.sum(axis=1)
    mean = revenue.sum(axis=1) / total
    residuals = np.square(revenue - mean[:, None] * weight).sum(axis=1)
    return mean, residuals * count / (count - 1) / total**2
