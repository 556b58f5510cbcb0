"""Simulated A/B tests of a policy on a log: split by auction, or rolled out bidder by bidder.

A replay sees each auction under both policies. A live test sees it under only one, and so needs
many more auctions. If the log names users or pages, a split keeps each of them in one arm.

In a rollout (Paes Leme et al., section 6), bidders get their reserves one after another. Under the
eager rule a treated bidder that is shut out can hand the item to an untreated one at a low price,
so revenue may fall until the last bidder is treated.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, generator, round_sig, sum_by
from reservekit.core.progress import announce
from reservekit.core.reports.planning import RuleRollout
from reservekit.core.warnings import Code, Notice
from reservekit.market.auction_rule import AuctionRule
from reservekit.market.auctions import Auctions, Bids
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.estimate import critical_value, ratio_of_sums
from reservekit.measure.sampling import bucket_sums

_SHARES = (0.01, 0.05, 0.1, 0.25, 0.5)
_SPLITS = 1000
_LEAST_IN_ARM = 5
_LEAST_NEEDED_IN_ARM = 30
_BAND = (0.05, 0.95)
_MOST_STEPS = 50
_ORDERS_AT_ONCE = 10
_NOISE = 1e-10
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
    """Return a table of what a test split by auction would find, for several treated shares.

    `auctions_needed` counts both arms. The other columns come from random splits of this log: the
    5% and 95% quantiles of the measured lift, the share of splits that are significant with the
    right sign, and the share that show a loss. They are null if an arm would be almost empty.
    """
    runs = [log.replay(each) for each in (FlatReserve(seller_value), policy)]

    def revenues(batch: Auctions) -> list[Floats]:
        earned = [run(batch).revenue(seller_value) for run in runs]
        return [*earned, *(each**2 for each in earned)]

    sums = bucket_sums(log, revenues, seed)
    means, squares = (sums[1:].sum(axis=1) / sums[0].sum()).reshape(2, 2)
    gain = means[1] - means[0] if abs(means[1] - means[0]) > _NOISE * means[0] else 0.0
    variances = np.maximum(squares - means**2, 0.0)
    if log.has_units:
        variances = np.fmax(variances, ratio_of_sums(sums[1:3], sums[0]).variance * sums[0].sum())
    shuffles = generator(seed).random((_SPLITS, sums.shape[1])).argsort(axis=1)
    rows = []
    for share in sorted({*_SHARES, design.treated_share}):
        simulated = _simulated_splits(sums, shuffles, share, gain, design.alpha)
        rows.append((share, _auctions_needed(gain, variances, share, design), *simulated))
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _auctions_needed(gain: float, variances: Floats, share: float, design: Design) -> int | None:
    """Return the size of A/B test that detects `gain`, with at least 30 auctions in each arm."""
    if gain == 0:
        return None
    z = critical_value(1 - design.alpha / 2) + critical_value(design.power)
    needed = (z / gain) ** 2 * (variances[0] / (1 - share) + variances[1] / share)
    needed = max(needed, _LEAST_NEEDED_IN_ARM / min(share, 1 - share))
    return math.ceil(float(f"{needed:.9g}")) if needed < 2**62 else None


def _simulated_splits(
    sums: Floats, shuffles: Ints, share: float, gain: float, alpha: float
) -> list[float | None]:
    """Simulate an A/B test on each random split of the log, and summarise what they find."""
    parts = sums.shape[1]
    treated = round(share * parts)
    if min(treated, parts - treated) < _LEAST_IN_ARM:
        return [None] * 4
    in_control, in_test = shuffles[:, treated:], shuffles[:, :treated]
    control = ratio_of_sums(sums[1][in_control], sums[0][in_control])
    test = ratio_of_sums(sums[2][in_test], sums[0][in_test])
    difference = test.minus(control)
    found = difference.value * np.sign(gain) > difference.margin(1 - alpha)
    band: list[float | None] = [None, None]
    if (control.value > 0).all():
        band = round_sig(np.quantile(test.value / control.value - 1, _BAND), 6).tolist()
    return [*band, float(found.mean()), float((test.value < control.value * (1 - _NOISE)).mean())]


@dataclass(frozen=True)
class Rollout:
    """The revenue of a log as bidders are given their reserves one by one, in random orders.

    `lazy` and `eager` are (orders, numbers `treated`). `eager` is None if the log lacks some bids.
    """

    treated: Ints
    lazy: Floats
    eager: Floats | None

    def table(self) -> pl.DataFrame:
        eager = self.lazy * np.nan if self.eager is None else self.eager
        columns = {"lazy_revenue": self.lazy.mean(axis=0), "eager_revenue": eager.mean(axis=0)}
        for rule, revenue in (("lazy", self.lazy), ("eager", eager)):
            columns[f"{rule}_low"], columns[f"{rule}_high"] = np.quantile(revenue, _BAND, axis=0)
        rounded = {name: round_sig(values, 12) for name, values in columns.items()}
        return pl.DataFrame({"treated_bidders": self.treated, **rounded}, nan_to_null=True)

    def summary(self, revenue: Floats | None) -> RuleRollout | None:
        """Report the lift once all bidders have reserves, and at the rollout's worst stage."""
        if revenue is None:
            return None
        baseline, mean = revenue[0, 0], revenue.mean(axis=0)
        losing = (revenue < baseline * (1 - _NOISE)).mean(axis=0)
        dips = mean.min() < baseline * (1 - _NOISE)
        worst = int(mean.argmin() if dips else losing.argmax())
        lift = np.round(mean / (baseline or np.nan) - 1, 10)
        gains = mean[-1] > baseline * (1 + _NOISE)
        return {
            "revenue": float(round_sig(mean, 12)[-1]),
            "lift": float(lift[-1]),
            "misleading": bool(gains and (dips or losing[worst] > _BAND[0])),
            "worst_treated_bidders": int(self.treated[worst]),
            "worst_lift": float(lift[worst]),
            "worst_losing_share": float(losing[worst]),
        }

    def notice(self, rule: str) -> Notice | None:
        """Warn if a test on only some bidders may show a loss though the full rollout gains."""
        found = self.summary(self.lazy if rule == "lazy" else self.eager)
        if found is None or not found["misleading"]:
            return None
        return Notice(
            Code.ROLLOUT_DIP,
            f"With {rule} reserves, a test on {found['worst_treated_bidders']:,} of the "
            f"{self.treated[-1]:,} bidders would show a loss for {found['worst_losing_share']:.0%} "
            f"of the groups tried ({found['worst_lift']:+.2%} on average), although the full "
            f"rollout gains {found['lift']:+.2%}. Do not judge these reserves by such a test. "
            "Split the test by auction, with every bidder treated in the test auctions.",
        )


def roll_out(
    log: AuctionLog, table: ReserveTable, seller_value: float, groups: int, seed: int
) -> Rollout:
    """Replay a log as bidders get their reserves one by one, in at least `groups` random orders.

    Unnamed bidders count as one. For speed, an auction is replayed only at the steps where one of
    the bidders in it gets a reserve.
    """
    present, all_bids = _bidders_present(log)
    count = int(present.sum())
    treated = np.unique(np.linspace(0, count, min(count, _MOST_STEPS) + 1).round().astype(np.int64))
    treated = np.union1d(treated, [max(count - 1, 0)])
    places = _orders(count, groups, seed)
    steps = np.zeros((len(places), len(present)), np.int16)
    steps[:, present] = np.searchsorted(treated, places, side="right")
    find, reserves, size = table.finder(log.names), np.append(table.reserves, 0.0), len(treated)
    rule = log.rule

    def changes(batch: Auctions, orders: Ints) -> Floats:
        before = rule.lazy(batch, seller_value).revenue(seller_value)
        own = reserves[find(batch.segment, batch.winner)]
        gain = (rule.lazy(batch, own).revenue(seller_value) - before) * batch.weight
        by_bidder = sum_by(batch.winner % len(present), gain, len(present))
        found = np.zeros((2, len(orders), size))
        found[0] = [sum_by(step, by_bidder, size) for step in orders]
        if all_bids:
            bids = batch.all_bids
            own = reserves[find(batch.segment[bids.auction], bids.bidder)]
            affected, own = _affected_auctions(batch, own, seller_value)
            found[1] = [
                _eager_changes(affected, own, step, seller_value, size, rule) for step in orders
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


def _bidders_present(log: AuctionLog) -> tuple[Flags, bool]:
    """Flag the bidders that ever bid, the unnamed one last. Also say if the log has every bid."""
    width = log.names.bidder_count + 1

    def count(batch: Auctions) -> Ints:
        bidder = batch.winner[batch.top > 0] if batch.bids is None else batch.bids.bidder
        return np.append(np.bincount(bidder % width, minlength=width), batch.bids is not None)

    counts = log.total(count)
    return counts[:-1] > 0, bool(counts[-1])


def _orders(count: int, groups: int, seed: int) -> Ints:
    """Return random orderings of the bidders, as each bidder's position (column) in each (row).

    Every shuffle is also rotated, so that each bidder is among the first k equally often. The mean
    over orderings then does not depend on whether a large bidder happened to come early.
    """
    turns = max(min(count, groups), 1)
    shifts, random = np.arange(turns)[:, None] * count // turns, generator(seed)
    shuffles = [random.permutation(count) for _ in range(-(-groups // turns))]
    return np.vstack([(shuffle + shifts) % max(count, 1) for shuffle in shuffles])


def _affected_auctions(
    batch: Auctions, reserve: Floats, seller_value: float
) -> tuple[Auctions, Floats]:
    """Return the auctions that eager reserves could change, and the reserve of each bid kept.

    Bids below the best two that clear their reserves can never matter, so they are dropped.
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
    auctions: Auctions,
    reserve: Floats,
    step_of: Ints,
    seller_value: float,
    size: int,
    rule: AuctionRule,
) -> Floats:
    """Return the change in eager revenue at each step, as bidders get reserves in one order."""
    step, changes = step_of[auctions.all_bids.bidder], np.zeros(size)
    earned = rule.lazy(auctions, seller_value).revenue(seller_value)
    waiting = step
    while len(auctions):
        auction, starts = auctions.all_bids.auction, auctions.all_bids.start[:-1]
        now = np.minimum.reduceat(waiting, starts)
        treated = step <= now[auction]
        earns = rule.eager(auctions, np.where(treated, reserve, seller_value)).revenue(seller_value)
        changes += sum_by(now, (earns - earned) * auctions.weight, size)
        waiting = np.where(treated, size, step)
        going_on = np.minimum.reduceat(waiting, starts) < size
        if not going_on.all():
            left = going_on[auction]
            auctions, earns = auctions.take(going_on), earns[going_on]
            step, reserve, waiting = step[left], reserve[left], waiting[left]
        earned = earns
    return changes
