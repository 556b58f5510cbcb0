"""Whether prices moved between the fitted auctions and the later, held-out ones.

Segments are compared with themselves, so a change in the mix of traffic is no move. Two things
decide a reserve: the level of the top bid, and how near the second comes to it.
"""

import math

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.market.auctions import Auctions
from reservekit.measure.inference.holdout import Split

_LEAST_Z = 3.5
_LEAST_LEVEL, _LEAST_GAP = 0.05, 0.03
"""Smaller moves of the log of the top bid, or of the second bid's share of it, change little."""


def price_move(split: Split) -> str | None:
    """What moved, as a clause. None if nothing clearly did, or if the split was not in time."""
    if split.rule != "latest":
        return None
    before, after = (side.total(_moments) for side in (split.training, split.held_out))
    together = after[0].sum() / split.units if split.units else 1.0
    level, own_level = _move(before[:3], after[:3], _LEAST_LEVEL, together)
    gap, own_gap = _move(before[[0, 3, 4]], after[[0, 3, 4]], _LEAST_GAP, together)
    if level:
        return f"top bids are {abs(math.expm1(level)):.0%} {'higher' if level > 0 else 'lower'}"
    if gap:
        return f"second bids are {'nearer to' if gap > 0 else 'further from'} the top ones"
    return "prices rose in some segments and fell in others" if own_level or own_gap else None


def _moments(batch: Auctions) -> Floats:
    """By segment: the auctions with a bid, then the sum and the squares of each of the measures."""
    bid = batch.top > 0
    level, gap = np.log(batch.top[bid]), batch.second[bid] / batch.top[bid]
    terms = (np.ones(len(level)), level, level**2, gap, gap**2)
    return np.array([sum_by(batch.segment[bid], each, batch.names.segment_count) for each in terms])


def _move(before: Floats, after: Floats, least: float, together: float) -> tuple[float, bool]:
    """The clear move of the mean, or 0, and whether segments clearly moved in their own ways.

    Up to `together` auctions may move as one.
    """
    both = (before[0] > 0) & (after[0] > 0)
    (count, total, squares), segments = np.stack([before, after], 1)[:, :, both], int(both.sum())
    if (freedom := count.sum() - 2 * segments) <= 0:
        return 0.0, False
    noise = max(together, 1.0) * float((squares - total**2 / count).sum() / freedom)
    change, weight = np.diff(total / count, axis=0)[0], count.prod(axis=0) / count.sum(axis=0)
    common = float(weight @ change / weight.sum())
    is_clear = abs(common) > max(least, _LEAST_Z * math.sqrt(max(noise, 0) / weight.sum()))
    beyond_chance = float(weight @ change**2) - segments * noise
    most = max(4 * least**2 * weight.sum(), 2 * _LEAST_Z * math.sqrt(2 * segments) * noise)
    return common if is_clear else 0.0, bool(beyond_chance > most)
