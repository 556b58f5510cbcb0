"""Warnings about an interval: `heavy-tail` and `few-days`."""

from collections.abc import Iterable

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.replay.score import FEW_HOLDERS, Score, Totals
from reservekit.measure.replay.spread import ENOUGH_DAYS, effective_days

Replayed = tuple[AuctionLog, Policy, Totals]
"""Some auctions, a policy, and what it earns on them."""


def interval_notices(
    log: AuctionLog, policy: Policy, replayed: Score, seller_value: float
) -> list[Notice | None]:
    """For the interval of `replayed`, the policy's replay on this log."""
    sides = [(log, FlatReserve(seller_value), replayed.baseline), (log, policy, replayed.policy)]
    return [heavy_tail(sides, seller_value), few_days(log, replayed)]


def heavy_tail(sides: Iterable[Replayed], seller_value: float) -> Notice | None:
    """An interval rests on the squares of revenue, and is wide when a few auctions hold those."""
    heavy = (side for side in sides if side[2].is_heavy(side[0].count) and not side[0].first_price)
    if (found := next(heavy, None)) is None:
        return None
    log, policy, totals = found
    run = log.replay(policy)

    def dearest(parts: list[Floats]) -> Floats:
        return np.sort(np.concatenate(parts))[-FEW_HOLDERS:]

    def measure(batch: Auctions) -> Floats:
        return dearest([run(batch).revenue(seller_value) * batch.weight])

    most = log.fold(measure, dearest)
    return Notice(
        Code.HEAVY_TAIL,
        f"In one replay, the dearest of {log.count:,} auctions earns "
        f"{most[-1] / totals.revenue * log.count:,.0f} times the mean, and the dearest "
        f"{FEW_HOLDERS} hold {min(most.sum() / totals.revenue, 1):.1%} of the revenue. Another log "
        "may hold far more or less of such bids, and the interval allows for that. Use --trim to "
        "see the lift without those auctions.",
    )


def few_days(log: AuctionLog, replayed: Score) -> Notice | None:
    """A replay of a first-price log claims no lift, and so needs neither warning."""
    if log.first_price or not replayed.days:
        return None
    if round(days := effective_days(replayed.days[0][0].sum(axis=1))) >= ENOUGH_DAYS:
        return None
    span = "one day" if round(days) <= 1 else f"{round(days)} days"
    return Notice(
        Code.FEW_DAYS,
        f"The log has about {span} of traffic, which is too short to show how days differ. The "
        f"lift on other days may lie outside its interval. Give {ENOUGH_DAYS} days or more.",
    )
