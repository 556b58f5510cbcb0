"""Price levels: how dear each segment is, and how dear each round was.

A level needs far fewer auctions than a best floor does. It is read from the share of sales that
pass a price well over the floor, since bids that were raised to the floor say nothing of it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats, Ints, sum_by
from reservekit.market.experiment import Pool, Slope
from reservekit.market.track_record import WEEK
from reservekit.solvers.first_price.learners.history import BAND
from reservekit.solvers.first_price.learners.sample import Sample
from reservekit.solvers.first_price.pooled.constants import CONSTANTS as C

_LEAST_RUN = 3
_TINY = 1e-12


def with_levels(pool: Pool, sample: Sample) -> Pool:
    """After one more round. A segment whose prices have jumped takes its past floors along."""
    usual = recent_days(pool.days).mean()
    seen, precision = _seen_levels(sample, np.where(pool.certainty > 0, pool.level + usual, np.nan))
    joint = precision * pool.certainty / (precision + pool.certainty + _TINY)
    day = usual + joint @ (seen - pool.level - usual) / (joint.sum() + C.day_spread**-2)
    day = _robust_mean(seen - pool.level, joint, day, usual)
    news = seen - day - pool.level
    # Bids have long tails, so among many thin segments some always have one that is far out.
    sales = (sample.sell_through * sample.auctions).sum(axis=1)
    jumped = (joint * news**2 > C.surprise**2) & (sales >= C.sales_to_jump)
    certainty = np.where(jumped, 0.0, pool.certainty / (1 + pool.certainty * C.level_drift**2))
    move = news * precision / (certainty + precision + _TINY)
    slopes = pool.slopes.copy()
    if jumped.any():
        slopes[Slope.LOW : Slope.HIGH + 1, jumped] += move[jumped, None]
        slopes[Slope.PAID, jumped] *= np.exp(move[jumped, None])
        slopes[Slope.WEIGHT, jumped] /= 4
    return replace(
        pool,
        days=np.append(pool.days[1:], day),
        level=pool.level + move,
        certainty=certainty + precision,
        slopes=slopes,
    )


def _robust_mean(news: Floats, joint: Floats, day: float, usual: float) -> float:
    for _ in range(3):
        weight = joint / (1 + joint * (news - day) ** 2 / C.surprise**2)
        day = usual + weight @ (news - usual) / (weight.sum() + C.day_spread**-2)
    return day


def recent_days(days: Floats) -> Floats:
    """The rounds that the next may be like: the last week, or those since a lasting change."""
    for count in range(_LEAST_RUN, WEEK):
        since, before = days[-count:], days[-count - WEEK : -count]
        if max(since.min() - before.max(), before.min() - since.max()) > C.day_margin:
            return since
    return days[-WEEK:]


def borrowed_levels(pool: Pool, start: Floats, keys: Sequence[Ints]) -> tuple[Floats, Floats]:
    """Each level and its variance, where little evidence leans on the other segments.

    They say how levels go with the log of the `start`, and with each column of `keys`.
    """
    weight = pool.certainty / (1 + pool.certainty * C.unknown_spread**2)
    weight /= weight.sum()
    apart, level = start - weight @ start, weight @ pool.level
    lean = (weight @ (apart * (pool.level - level)) + _TINY) / (weight @ apart**2 + _TINY)
    guess = level + np.clip(lean, 0, 1) * apart
    known = pool.certainty / (pool.certainty + C.unknown_spread**-2)
    for codes in keys:
        count = int(codes.max()) + 1
        effect = sum_by(codes, known * (pool.level - guess), count)
        guess += (effect / (sum_by(codes, known, count) + 1))[codes]
    excess = known @ ((pool.level - guess) ** 2 - 1 / (pool.certainty + C.unknown_spread**-2))
    spread = max(excess + C.unknown_spread**2, C.level_noise**2) / (known.sum() + 1)
    variance = 1 / (pool.certainty + 1 / spread)
    return guess + variance * pool.certainty * (pool.level - guess), variance


def _seen_levels(sample: Sample, expected: Floats) -> tuple[Floats, Floats]:
    """What this round alone says of each level, and one over its variance."""
    sales = sample.sell_through * sample.auctions
    share_sold = np.maximum(sample.sell_through, _TINY)
    middle = sample.mean(np.log(np.where(sample.paid > 0, sample.paid, 1.0))) / share_sold
    middle = (middle * sales).sum(axis=1) / (sales.sum(axis=1) + _TINY)
    price = np.maximum(np.log(BAND * sample.floors), middle[:, None])
    over = sample.mean(sample.paid > sample.spread(np.exp(price))) / share_sold
    share = (over * sales + 0.5) / (sales + 1)
    bounded = np.clip(share, C.rarest, 1 - C.rarest)
    beyond = C.bid_spread * np.log(bounded / (1 - bounded))
    level = price + beyond
    precision = sales / (C.bid_spread**2 / (bounded * (1 - bounded)) + sales * (beyond / 4) ** 2)
    precision[(over < C.rarest) & (level > expected[:, None])] = 0
    total = precision.sum(axis=1)
    return (level * precision).sum(axis=1) / (total + _TINY), total / (1 + total * C.level_noise**2)
