"""Going back to the last good floors when the probes clearly lose against the control.

The brake reads only what the arms earned, so it works whatever has gone wrong in the learner. Both
probes serve the good floors during a hold, and the learner moves on from them when it ends.
"""

import math
from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats, Ints
from reservekit.market.experiment import CONTROL, HIGH, LOW, Arms, Brake
from reservekit.market.track_record import WATCHED

_TOLERANCE = 0.02
"""The share of revenue that probing may cost."""

_MOST_CREDIT = 0.3
"""Of one round's revenue. Good floors may lose on a cheap day some of what the others gained."""

_ERRORS = 2.5
_FIRST_HOLD, _LONGEST_HOLD = 2, 16
_ALIKE = 0.1
"""Floors are much the same if their logs differ by less than this on average."""


def judged(
    brake: Brake, arms: Arms, sizes: Ints, lift: float, error: float, upcoming: int
) -> Brake:
    """After a round whose probes earned this `lift`, with this standard error.

    `arms` and `sizes` are by lane. The round is judged alone, and together with those since the
    last good one, so that a small loss which lasts is found too.
    """
    centre, own = arms.floors[:, [LOW, HIGH]].mean(axis=1), lift + _TOLERANCE
    # Further digits depend on the order in which the auctions were added up.
    excess, variance = round(brake.excess + own, 6), round(brake.variance + error**2, 10)
    if excess >= 0:
        credit = round(min(max(excess - _TOLERANCE - error, 0.0), _MOST_CREDIT), 6)
        return replace(brake, good=centre if own >= 0 else brake.good, excess=credit, variance=0.0)
    if max(own, excess) >= -_ERRORS * error and excess >= -_ERRORS * math.sqrt(variance):
        return replace(brake, excess=excess, variance=variance)
    # If the good floors are those that have just lost, only the control's are left to go back to.
    moved = np.average(np.abs(np.log(centre / last_good(brake, arms))), weights=sizes)
    again = brake.rounds and upcoming < brake.since + brake.rounds + WATCHED
    return Brake(
        good=brake.good if moved > _ALIKE else None,
        since=upcoming,
        rounds=min(2 * brake.rounds, _LONGEST_HOLD) if again else _FIRST_HOLD,
        lift=round(lift, 6),
    )


def last_good(brake: Brake, arms: Arms) -> Floats:
    return arms.floors[:, CONTROL] if brake.good is None else brake.good
