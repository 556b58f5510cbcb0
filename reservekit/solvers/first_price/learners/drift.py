"""Telling a market that has changed from one that has had a good or a bad day.

In one market a higher floor never sells more. A round that breaks that rule against an earlier
one, by more than chance and the lane's usual swings explain, is of another market, and the past
ages at once. A lane that is surprised often learns that its swings are wide.
"""

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.experiment import Field
from reservekit.solvers.first_price.learners.history import History
from reservekit.solvers.first_price.learners.sample import Sample

CALM = 0.008
"""The least volatility, and a new lane's."""

_SURPRISED, _SHIFTED = 1.8, 2.7
"""Standard deviations of a breach that raise the volatility, and that age the past."""

_SAME_FLOOR = 1e-4


def shift(
    history: History, sample: Sample, unit: Floats, volatility: Floats
) -> tuple[Floats, Floats]:
    """The half-lives by which each lane's past should age, and its next volatility."""
    then, then_variance = _log_odds(history.sums[Field.SOLD], history.auctions)
    now, now_variance = _log_odds(sample.sell_through * sample.auctions, sample.auctions)
    # Each probe of this round, on the first axis, against each probe of each slot.
    latest = np.s_[..., None, None]
    raised = np.log(sample.floors.T / unit)[latest] - history.mean(Field.LOG_FLOOR)
    gained = now.T[latest] - then
    breach = np.where(np.abs(raised) < _SAME_FLOOR, np.abs(gained), gained * np.sign(raised))
    swings = 2 * volatility[latest] + 10 * history.staleness
    surprise = (breach / np.sqrt(now_variance.T[latest] + then_variance + swings)).max(
        axis=(0, 2, 3)
    )
    factor = np.where(surprise > _SURPRISED, 3.0, 0.9 ** sample.auctions.any(axis=1))
    return np.clip(2.5 * (surprise - _SHIFTED), 0, 16), np.clip(volatility * factor, CALM, 1.0)


def _log_odds(sold: Floats, auctions: Floats) -> tuple[Floats, Floats]:
    """With its variance, which is vast where there are no auctions."""
    sold, unsold = sold + 0.5, np.maximum(auctions - sold, 0) + 0.5
    return np.log(sold / unsold), 1 / sold + 1 / unsold + 1 / (auctions + 1e-9)
