"""A bootstrap interval for what a fitted policy is worth (Coey et al., Theorem 3).

Revenue converges at the square-root rate, and to that order it does not matter that the reserves
were fitted. With many rows on few auctions each it matters a great deal, since the replay of the
fitted auctions is then far too good. So the two ends are bootstrapped apart. The upper end is from
that replay, which overstates even the best policy. The lower end is from a replay in which no
auction meets a fit that saw it, which understates the policy fitted on all of them. Units are drawn
whole, and the differences between days widen both ends.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, generator, tidy
from reservekit.core.progress import announce
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy
from reservekit.measure.inference.buckets import bucket_sums
from reservekit.measure.inference.units import count_units
from reservekit.measure.replay.score import revenue_by_day
from reservekit.measure.replay.spread import across_days

FOLDS = 5
LEAST_AUCTIONS = 30
_DRAWS_IN_A_TAIL = 25


def revenue_interval(
    log: AuctionLog,
    policy: Policy,
    fit: Callable[[AuctionLog], Policy],
    seller_value: float,
    level: float,
    seed: int,
) -> tuple[float, float] | None:
    """For the expected revenue of as many auctions as the log has. None if they are too few."""
    if (count_units(log, LEAST_AUCTIONS) if log.has_units else log.count) < LEAST_AUCTIONS:
        return None
    fitted, blind = log.replay(policy), []
    for fold in range(FOLDS):
        announce("Bootstrapping revenue", fold / FOLDS)
        blind.append(log.replay(fit(log.where(partial(_outside, seed, fold)))))

    def revenues(batch: Auctions) -> list[Floats]:
        fold, unseen = _fold(seed, batch), np.zeros(len(batch))
        for number, run in enumerate(blind):
            inside = fold == number
            unseen[inside] = run(batch.take(inside)).revenue(seller_value)
        return [unseen, fitted(batch).revenue(seller_value)]

    sums = bucket_sums(log, revenues, seed)
    tail, parts = (1 - level) / 2, sums.shape[1]
    random, means = generator(seed), []
    for _ in range(max(round(_DRAWS_IN_A_TAIL / tail / 1000), 1)):
        drawn = random.integers(parts, size=(1000, parts))
        weight, *earned = (row[drawn].sum(axis=1) for row in sums)
        means.append(np.array(earned) / weight)
    ends = np.quantile(np.hstack(means), [tail, 1 - tail], axis=1) * sums[0].sum()
    low, high = float(ends[0].min()), float(ends[1].max())
    if log.has_times:
        sampling = float(np.diff(ends[:, 1])[0]) / 2
        weights, totals = revenue_by_day(log, seller_value, policy)
        more = math.hypot(sampling, across_days([(weights, totals)], level)) - sampling
        low, high = max(low - more, 0.0), high + more
    return tidy(low), tidy(high)


def _fold(seed: int, batch: Auctions) -> Ints:
    return batch.part(seed, "revenue-interval", FOLDS)


def _outside(seed: int, fold: int, batch: Auctions) -> Flags:
    return _fold(seed, batch) != fold
