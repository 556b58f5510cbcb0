"""Says what each auction of a live log earned, allowing for prices that the logger rounded.

A bid below its floor has lost, unless one of the two was rounded: a winner at a floor of 0.443
appears as 0.44 in a log of cents. The control shows which it is, since it draws the same bids.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats
from reservekit.live.arms.prices import CENT, FEW, TOLERANCE, common_step, far_more
from reservekit.live.arms.sides import IN_CONTROL, Sides
from reservekit.live.measurement.day.passes import Pass, Passes
from reservekit.market.auction_rule import AuctionRule
from reservekit.market.auctions import Auctions

_UNDER_A_STEP = 0.999


@dataclass(frozen=True)
class LoggedRevenue:
    """A function that gives the revenue of each logged auction under the floor that it ran with."""

    rule: AuctionRule
    seller_value: float
    floors: Callable[[Auctions], Floats] | None = None  # For a log that has arms but no floors.
    says_paid: bool = False  # The log has a trustworthy column of prices paid.
    slack: float = 0.0  # A bid that is less than this below its floor won, and was rounded,
    rounds_floors: bool = False  # unless it was the floor that was rounded.

    def floor(self, batch: Auctions) -> Floats:
        return batch.floor if self.floors is None else self.floors(batch)

    def __call__(self, batch: Auctions) -> tuple[Floats, Flags]:
        """Return each auction's revenue (the seller's value if unsold), and whether it sold."""
        floor, top = self.floor(batch), batch.top
        met = (top > 0) & (top >= floor * (1 - TOLERANCE) - self.slack * _UNDER_A_STEP)
        if self.slack and self.rounds_floors:
            floor = np.minimum(floor, top)
        # A winner whose bid was rounded to below its floor really bid the floor.
        served = replace(batch, top=np.maximum(top, floor), logged_floor=floor, exempt_bid=None)
        price = self.rule.lazy(served, 0.0).price
        deal = np.zeros(len(batch)) if batch.exempt_bid is None else batch.exempt_bid
        paid, sold = np.where(met, price, deal), met | (deal > 0)
        if self.says_paid:
            paid = _as_paid(batch)
            sold = (paid > 0) | (met & (price == 0))
        return np.where(sold, paid, batch.unsold_value(self.seller_value)), sold


def _as_paid(batch: Auctions) -> Floats:
    """Return the logged prices paid. One over 1,000 times the top bid is read as millionths."""
    paid = np.zeros(len(batch)) if batch.logged_paid is None else batch.logged_paid
    return np.where((batch.top > 0) & (paid > 1e3 * batch.top), paid / 1e6, paid)


def fitted(revenue: LoggedRevenue, sides: Sides) -> Passes[LoggedRevenue]:
    """Find out whether a day's prices paid can be trusted, and whether its winners were rounded.

    `revenue.says_paid` says only that the log has such a column. Winners were rounded if the log
    keeps no losing bids, or if bids crowd just under the floors far more than in the control.
    """
    paid, too_much, under, *steps = yield Pass(partial(_precision, revenue), _merged_precision)
    if revenue.says_paid and too_much < FEW * paid:
        return revenue
    revenue, (bid_step, floor_step) = replace(revenue, says_paid=False), map(_step_of, steps)
    if not (under and (step := max(bid_step, min(floor_step, CENT)))):
        return revenue

    def depths(batch: Auctions, floor: Floats) -> Floats:
        """Count the auctions with a floor, and their bids one step, two steps or more under it."""
        depth = (floor * (1 - TOLERANCE) - batch.top)[batch.top > 0] / (step * _UNDER_A_STEP)
        kinds = floor > 0, (depth > 0) & (depth <= 1), (depth > 1) & (depth <= 2), depth > 1
        return np.array([np.count_nonzero(each) for each in kinds], float)

    def in_arms(batch: Auctions) -> tuple[Floats, Floats]:
        own = batch.take((arm := sides.arm(batch)) > IN_CONTROL)
        floors, floor = np.zeros((len(sides.arms), batch.names.segment_count)), revenue.floor(own)
        np.maximum.at(floors, (arm[arm > IN_CONTROL], own.segment), floor)
        return depths(own, floor), floors

    def merged(parts: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        counts, floors = zip(*parts, strict=True)
        return np.sum(counts, axis=0), np.max(floors, axis=0)

    (size, near, next_to, far), floors = yield Pass(in_arms, merged)
    if not near or (far > FEW * size and not far_more(near, next_to)):
        return revenue

    def in_control(batch: Auctions) -> list[Floats]:
        own = batch.take(sides.arm(batch) == IN_CONTROL)
        return [np.sum([depths(own, each[own.segment]) for each in floors], axis=0)]

    ((other_size, other_near, _, other_far),) = yield Pass(in_control)
    scale = size / max(other_size, 1)
    has_no_losers = other_far > 0 and far <= FEW * max(near, other_far * scale)
    # The two counts are compared on the scale of the smaller sample.
    crowds = other_size > 0 and far_more(near / max(scale, 1), other_near * min(scale, 1))
    if has_no_losers or (crowds and far_more(near, next_to)):
        return replace(revenue, slack=step, rounds_floors=step > bid_step)
    return revenue


Precision = tuple[int, int, int, list[float], list[float]]


def _precision(revenue: LoggedRevenue, batch: Auctions) -> Precision:
    """Count payments, overpayments and bids under a floor. Find the steps of bids and of floors."""
    top, paid = batch.top, _as_paid(batch)
    under = (top > 0) & (top < revenue.floor(batch) * (1 - TOLERANCE))
    bids, floors = ([common_step(own) or 0.0] if own.any() else [] for own in (top, batch.floor))
    too_much = paid > top * (1 + FEW) + CENT
    return int((paid > 0).sum()), int(too_much.sum()), int(under.sum()), bids, floors


def _merged_precision(parts: list[Precision]) -> Precision:
    paid, too_much, under, bids, floors = zip(*parts, strict=True)
    return sum(paid), sum(too_much), sum(under), [*set().union(*bids)], [*set().union(*floors)]


def _step_of(steps: list[float]) -> float:
    """Return the step of a day's prices from those of its batches, or 0 if they have none."""
    return (common_step(np.array(steps)) or 0.0) if steps and all(steps) else 0.0
