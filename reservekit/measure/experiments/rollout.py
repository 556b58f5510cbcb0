"""Revenue as a table's reserves reach more bidders (Paes Leme et al., section 6).

Bidders are put in a random order and treated one after another. The others meet only the seller
value. Under the lazy rule each bidder adds its own gain. Under the eager rule a treated bidder
that is shut out can hand the item to an untreated one at a low price, so revenue may fall until
the last bidder is treated.

An auction changes only when one of its own bidders is treated. So it is replayed once for each of
those, and not once for each size of the treated group.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, as_typed, generator, sum_by
from reservekit.core.progress import announce
from reservekit.core.reports.planning import RuleRollout
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions, Bids
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules import Payment, eager, second_price

BAND = (0.05, 0.95)
_MOST_STEPS = 50
_ORDERS_AT_ONCE = 10
_NOISE = 1e-10


@dataclass(frozen=True)
class Rollout:
    """`lazy` and `eager` are revenues, with a row for each order and a column for each `treated`.

    `eager` is None for a log without every bid.
    """

    treated: Ints
    lazy: Floats
    eager: Floats | None

    def table(self) -> pl.DataFrame:
        rules = {
            "lazy": self.lazy,
            "eager": self.lazy * np.nan if self.eager is None else self.eager,
        }
        columns = {f"{rule}_revenue": revenue.mean(axis=0) for rule, revenue in rules.items()}
        for rule, revenue in rules.items():
            columns[f"{rule}_low"], columns[f"{rule}_high"] = np.quantile(revenue, BAND, axis=0)
        figures = [
            pl.Series(name, as_typed(v, 12), nan_to_null=True) for name, v in columns.items()
        ]
        return pl.DataFrame([pl.Series("treated_bidders", self.treated), *figures])

    def summary(self, revenue: Floats | None) -> RuleRollout | None:
        if revenue is None:
            return None
        baseline, mean = revenue[0, 0], revenue.mean(axis=0)
        losing = (revenue < baseline * (1 - _NOISE)).mean(axis=0)
        dips = mean.min() < baseline * (1 - _NOISE)
        worst = int(mean.argmin() if dips else losing.argmax())
        lift = np.round(mean / (baseline or np.nan) - 1, 10)
        gains = mean[-1] > baseline * (1 + _NOISE)
        return {
            "revenue": float(as_typed(mean[-1:], 12)[0]),
            "lift": float(lift[-1]),
            "misleading": bool(gains and (dips or losing[worst] > BAND[0])),
            "worst_treated_bidders": int(self.treated[worst]),
            "worst_lift": float(lift[worst]),
            "worst_losing_share": float(losing[worst]),
        }

    def notice(self, rule: str) -> Notice | None:
        """`rollout-dip`, if a test on some bidders can show a loss and the full rollout gains."""
        found = self.summary(self.lazy if rule == "lazy" else self.eager)
        if found is None or not found["misleading"]:
            return None
        advice = "Split the test by auction, with every bidder treated in the test auctions"
        return Notice(
            Code.ROLLOUT_DIP,
            f"With {rule} reserves, a test on {found['worst_treated_bidders']:,} of the "
            f"{self.treated[-1]:,} bidders would show a loss for {found['worst_losing_share']:.0%} "
            f"of the groups tried ({found['worst_lift']:+.2%} on average), although the full "
            f"rollout gains {found['lift']:+.2%}. Do not judge these reserves by such a test. "
            f"{advice}.",
        )


def roll_out(
    log: AuctionLog, table: ReserveTable, seller_value: float, groups: int, seed: int
) -> Rollout:
    """At least `groups` orders. All bids without a name are treated together, as one bidder."""
    present, all_bids = _who_bids(log)
    count = int(present.sum())
    treated = np.unique(np.linspace(0, count, min(count, _MOST_STEPS) + 1).round().astype(np.int64))
    treated = np.union1d(treated, [max(count - 1, 0)])
    places = _orders(count, groups, seed)
    steps = np.zeros((len(places), len(present)), np.int16)
    steps[:, present] = np.searchsorted(treated, places, side="right")
    find, reserves, size = table.finder(log.names), np.append(table.reserves, 0.0), len(treated)
    pay = log.payment

    def changes(batch: Auctions, orders: Ints) -> Floats:
        before = pay(second_price(batch, seller_value)).revenue(seller_value)
        own = reserves[find(batch.segment, batch.winner)]
        gain = (pay(second_price(batch, own)).revenue(seller_value) - before) * batch.weight
        by_bidder = sum_by(batch.winner % len(present), gain, len(present))
        found = np.zeros((2, len(orders), size))
        found[0] = [sum_by(step, by_bidder, size) for step in orders]
        if all_bids:
            bids = batch.all_bids
            own = reserves[find(batch.segment[bids.auction], bids.bidder)]
            touched, own = _touched(batch, own, seller_value)
            found[1] = [
                _eager_changes(touched, own, step, seller_value, size, pay) for step in orders
            ]
        found[:, :, 0] += (before * batch.weight).sum()
        return found

    parts = []
    for first in range(0, len(steps), _ORDERS_AT_ONCE):
        announce("Rolling out", first / len(steps))
        some = steps[first : first + _ORDERS_AT_ONCE]
        parts.append(log.total(partial(changes, orders=some)))
    lazy, eagerly = np.concatenate(parts, axis=1).cumsum(axis=2)
    return Rollout(treated, lazy, eagerly if all_bids else None)


def _who_bids(log: AuctionLog) -> tuple[Flags, bool]:
    """Which bidders are in the log, with `UNNAMED` last, and whether it has every bid."""
    width = log.names.bidder_count + 1

    def count(batch: Auctions) -> Ints:
        bidder = batch.winner[batch.top > 0] if batch.bids is None else batch.bids.bidder
        return np.append(np.bincount(bidder % width, minlength=width), batch.bids is not None)

    counts = log.total(count)
    return counts[:-1] > 0, bool(counts[-1])


def _orders(count: int, groups: int, seed: int) -> Ints:
    """Each bidder's place in each order.

    Every shuffle is also used in its rotations. That puts each bidder in a group of any one size
    equally often, so the mean does not depend on whether a large bidder happened to come early.
    """
    turns = max(min(count, groups), 1)
    shifts, random = np.arange(turns)[:, None] * count // turns, generator(seed)
    shuffles = [random.permutation(count) for _ in range(-(-groups // turns))]
    return np.vstack([(shuffle + shifts) % max(count, 1) for shuffle in shuffles])


def _touched(batch: Auctions, reserve: Floats, seller_value: float) -> tuple[Auctions, Floats]:
    """The auctions that some group could change, and the reserves of the bids that can matter.

    Those are the bids down to the second that clears whether or not it is treated.
    """
    bids = batch.all_bids
    auction = bids.auction
    safe = bids.price >= np.maximum(reserve, seller_value)
    safe_before = np.append(0, np.cumsum(safe))
    keep = safe_before[:-1] - safe_before[bids.start[auction]] < 2
    binds = ~safe | (np.maximum(reserve, seller_value) > batch.second[auction])
    changes = sum_by(auction, keep & binds, len(batch)) > 0
    keep &= changes[auction]
    start = np.append(0, np.cumsum(np.bincount(auction[keep], minlength=len(batch))[changes]))
    kept = Bids(start, bids.bidder[keep], bids.price[keep])
    return replace(replace(batch, bids=None).take(changes), bids=kept), reserve[keep]


def _eager_changes(
    auctions: Auctions, reserve: Floats, step_of: Ints, seller_value: float, size: int, pay: Payment
) -> Floats:
    """The change in eager revenue at each step of one order."""
    step, changes = step_of[auctions.all_bids.bidder], np.zeros(size)
    earned = pay(second_price(auctions, seller_value)).revenue(seller_value)
    waiting = step
    while len(auctions):
        auction, starts = auctions.all_bids.auction, auctions.all_bids.start[:-1]
        now = np.minimum.reduceat(waiting, starts)
        treated = step <= now[auction]
        earns = pay(eager(auctions, np.where(treated, reserve, seller_value))).revenue(seller_value)
        changes += sum_by(now, (earns - earned) * auctions.weight, size)
        waiting = np.where(treated, size, step)
        going_on = np.minimum.reduceat(waiting, starts) < size
        if not going_on.all():
            left = going_on[auction]
            auctions, earns = auctions.take(going_on), earns[going_on]
            step, reserve, waiting = step[left], reserve[left], waiting[left]
        earned = earns
    return changes
