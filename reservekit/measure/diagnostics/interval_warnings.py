"""Warnings that an interval cannot be trusted: `heavy-tail` and `few-days`."""

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.replay.score import Score, Totals
from reservekit.measure.replay.spread import ENOUGH_DAYS, effective_days

_FEW = 10
_LEAST_TIMES_THE_MEAN = 15


def interval_notices(
    log: AuctionLog, policy: Policy, replayed: Score, seller_value: float
) -> list[Notice | None]:
    """`replayed` is the policy's replay on the whole log."""
    if log.first_price:  # A replay claims no lift there.
        return []
    return [_heavy_tail(log, policy, replayed, seller_value), _few_days(replayed)]


def _heavy_tail(
    log: AuctionLog, policy: Policy, replayed: Score, seller_value: float
) -> Notice | None:
    """An interval rests on the squares of revenue, and fails when a few auctions hold those."""
    sides = ((FlatReserve(seller_value), replayed.baseline), (policy, replayed.policy))
    heavy = [side for side in sides if _is_heavy(side[1], replayed.auctions)]
    if not heavy:
        return None
    run, totals = log.replay(heavy[0][0]), heavy[0][1]

    def dearest(parts: list[Floats]) -> Floats:
        return np.sort(np.concatenate(parts))[-_FEW:]

    def measure(batch: Auctions) -> Floats:
        return dearest([run(batch).revenue(seller_value) * batch.weight])

    most = log.fold(measure, dearest)
    return Notice(
        Code.HEAVY_TAIL,
        f"The dearest of {replayed.auctions:,} auctions earns "
        f"{most[-1] / totals.revenue * replayed.auctions:,.0f} times the mean, and the dearest "
        f"{_FEW} hold {min(most.sum() / totals.revenue, 1):.1%} of the revenue. Another log may "
        "hold far more or less of such bids, so the lift may lie well outside its interval. Cap "
        "the reserves with --max-reserve, and use --trim to see the lift without those auctions.",
    )


def _is_heavy(totals: Totals, auctions: int) -> bool:
    """Whether the squares are as if held by a few equal auctions, each far above the mean."""
    if totals.revenue <= 0 or totals.fourths <= 0:
        return False
    size = (totals.fourths / totals.squares) ** 0.5
    is_far = size > _LEAST_TIMES_THE_MEAN * totals.revenue / auctions
    return is_far and totals.squares / size**2 < _FEW


def _few_days(replayed: Score) -> Notice | None:
    if not replayed.days or round(days := effective_days(replayed.days[0][0])) >= ENOUGH_DAYS:
        return None
    span = "one day" if round(days) <= 1 else f"{round(days)} days"
    return Notice(
        Code.FEW_DAYS,
        f"The log has about {span} of traffic, which is too short to show how days differ. The "
        f"lift on other days may lie outside its interval. Give {ENOUGH_DAYS} days or more.",
    )
