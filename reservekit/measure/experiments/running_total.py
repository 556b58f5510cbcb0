"""The gain of a live experiment over all its rounds, with an interval that may be read nightly.

Each round is held against its own control, so a dear or busy day is never taken for a gain. The
interval is the normal-mixture confidence sequence of Howard, Ramdas, McAuliffe and Sekhon (2021,
arXiv 1810.08240), with the variance estimated from groups of users or pages over all rounds.
"""

import math
from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats, round_total
from reservekit.core.reports.first_price import Cumulative
from reservekit.core.reports.shared import Interval
from reservekit.market.experiment import CONTROL, EARLIER
from reservekit.market.track_record import Ledger
from reservekit.measure.day_effects import t_quantile
from reservekit.measure.experiments.round_totals import PROBES, RoundTotals

_MISSES = 0.05
_LEAST_GROUPS = 10


def with_round(ledger: Ledger, totals: RoundTotals, number: int) -> Ledger:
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


def cumulative(ledger: Ledger, in_doubt: bool) -> Cumulative | None:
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
