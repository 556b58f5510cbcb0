"""Simulated A/B tests of a policy on a log: split by auction, or rolled out bidder by bidder."""

import math
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, generator, round_sig, sum_by
from reservekit.core.progress import announce
from reservekit.core.reports.planning import RuleRollout
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions, Bids
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules import Payment, eager, second_price
from reservekit.measure.day_effects import t_quantile
from reservekit.measure.sampling import bucket_sums

SHARES = (0.01, 0.05, 0.1, 0.25, 0.5)
_SPLITS = 1000
_LEAST_IN_ARM = 5
_LEAST_NEEDED_IN_ARM = 30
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
    """A row for the design's share of treated auctions and for each of `SHARES`.

    `auctions_needed` counts both arms. The rest is from random splits of this log: the 5% and 95%
    points of the lift that they measure, the share that are significant with the right sign, and
    the share that show a loss. Those are null if an arm would be next to empty.
    """
    runs = [log.replay(each) for each in (FlatReserve(seller_value), policy)]

    def revenues(batch: Auctions) -> list[Floats]:
        earned = [run(batch).revenue(seller_value) for run in runs]
        return [*earned, *(each**2 for each in earned)]

    sums = bucket_sums(log, revenues, seed)
    means, squares = (sums[1:].sum(axis=1) / sums[0].sum()).reshape(2, 2)
    gain = means[1] - means[0] if abs(means[1] - means[0]) > 1e-10 * means[0] else 0.0
    variances = np.maximum(squares - means**2, 0.0)
    if log.has_units and (parts := sums.shape[1]) > 1:
        together = np.square(sums[1:3] - means[:, None] * sums[0]).sum(axis=1) / sums[0].sum()
        variances = np.maximum(variances, together * parts / (parts - 1))
    luck = generator(seed).random((_SPLITS, sums.shape[1])).argsort(axis=1)
    rows = [
        (
            share,
            _needed(gain, variances, share, design),
            *_simulated(sums, luck, share, gain, design.alpha),
        )
        for share in sorted({*SHARES, design.treated_share})
    ]
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _needed(gain: float, variances: Floats, share: float, design: Design) -> int | None:
    """For the difference of two means, and never so few that they could not be near normal."""
    if gain == 0:
        return None
    z = NormalDist().inv_cdf(1 - design.alpha / 2) + NormalDist().inv_cdf(design.power)
    needed = (z / gain) ** 2 * (variances[0] / (1 - share) + variances[1] / share)
    needed = max(needed, _LEAST_NEEDED_IN_ARM / min(share, 1 - share))
    return math.ceil(float(f"{needed:.9g}")) if needed < 2**62 else None


def _simulated(
    sums: Floats, luck: Ints, share: float, gain: float, alpha: float
) -> list[float | None]:
    """`luck` has a shuffle of the buckets in each row, of which the first are treated."""
    parts = sums.shape[1]
    treated = round(share * parts)
    if min(treated, parts - treated) < _LEAST_IN_ARM:
        return [None] * 4
    control, control_variance = _arm(sums[0], sums[1], luck[:, treated:])
    test, test_variance = _arm(sums[0], sums[2], luck[:, :treated])
    critical = t_quantile(1 - alpha / 2, min(treated, parts - treated) - 1)
    found = (test - control) * np.sign(gain) > critical * np.sqrt(control_variance + test_variance)
    band: list[float | None] = [None, None]
    if (control > 0).all():
        band = round_sig(np.quantile(test / control - 1, [0.05, 0.95]), 6).tolist()
    return [*band, float(found.mean()), float((test < control * (1 - 1e-10)).mean())]


def _arm(weight: Floats, revenue: Floats, buckets: Ints) -> tuple[Floats, Floats]:
    """For each row of buckets, the mean revenue of an auction and that mean's variance."""
    weight, revenue, count = weight[buckets], revenue[buckets], buckets.shape[1]
    total = weight.sum(axis=1)
    mean = revenue.sum(axis=1) / total
    residuals = np.square(revenue - mean[:, None] * weight).sum(axis=1)
    return mean, residuals * count / (count - 1) / total**2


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
            pl.Series(name, round_sig(v, 12), nan_to_null=True) for name, v in columns.items()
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
            "revenue": float(round_sig(mean[-1:], 12)[0]),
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
