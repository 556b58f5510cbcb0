"""Checks for flaws in a live log that would make `monitor`'s lift wrong or impossible to give."""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats, Ints, sum_by
from reservekit.core.errors import InputError, quoted
from reservekit.core.warnings import Code, Notice
from reservekit.live.arms.assignment import mostly_bidless
from reservekit.live.arms.prices import Takings
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT, Sides
from reservekit.live.measurement.lifts import Earnings
from reservekit.live.measurement.sums import (
    UNIT_BUCKETS,
    LiveLayout,
    LiveSums,
    Side,
    Sum,
    bucket_of,
)
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_LEAST_COVERED = 0.5
_MOST_LISTED = 6
_ENOUGH_TO_MISS_SOME = 200
_ALIKE = 1e-4
_SOME, _LEAST_UNDER = 0.05, 10
_MOST_RISE = 3
"""A first-price bidder may meet a floor of up to so many times its usual bid."""


def require_auction_type(log: AuctionLog, sides: Sides, takings: Takings) -> None:
    """For a log that does not show its type. Stop if the two would measure the floors apart."""
    rules = [replace(takings, first_price=first) for first in (True, False)]

    def measure(batch: Auctions) -> Floats:
        arm = sides.arm(batch)
        side = np.where(arm == LEFT_OUT, Side.NEITHER, arm != IN_CONTROL)
        terms = [batch.weight, *(batch.weight * rule(batch)[0] for rule in rules)]
        return np.array([sum_by(side, term, len(Side))[: Side.NEITHER] for term in terms])

    weight, first, second = log.total(measure)
    if weight.all() and not np.allclose(first, second, rtol=_ALIKE, atol=0):
        raise InputError(
            "the log does not show what its winners paid, and the lift depends on it",
            "If each winner paid its own bid, pass --auction-type first-price. If it paid the "
            "second bid or the floor, pass --auction-type second-price.",
        )


def misplaced_unsold(cells: LiveSums, sides: Sides, no_floors: Floats) -> Notice | None:
    """`no-control`, if auctions with no bid lack the floor or the arm that they were given.

    The floors would then seem never to lose a sale, so no lift is given. `no_floors` is from
    `without_floors`: those auctions are known to have had none.
    """
    sums = cells.sums[[Sum.AUCTIONS, Sum.BIDLESS]].reshape(2, len(Side), -1)
    blank, placed = sums[:, Side.CONTROL], sums[:, Side.FLOORS]
    if sides.labels is not None or sides.control_floors is not None:
        blank, placed = sums[:, Side.NEITHER] - no_floors.reshape(2, -1), blank + placed
    if (found := mostly_bidless(*blank, *placed)) is None:
        return None
    return Notice(
        Code.NO_CONTROL,
        f"{found} They seem to be the floors' own unsold auctions, so no lift can be given. Log "
        "the arm of every auction, sold or not.",
    )


def unfair_control(log: AuctionLog, live: LiveLayout) -> Notice | None:
    """`no-control`, if the control is told only by its lack of a floor, and is other traffic."""
    by_floors = live.sides.labels is None and live.sides.control_floors is None
    if log.first_price or not by_floors or not (found := dear_shares(log, live)):
        return None
    return Notice(
        Code.NO_CONTROL,
        f"A bid of {found[0]:.6g} or more came in {found[1]:.1%} of the auctions with no floor, "
        f"and in {found[2]:.1%} of the rest. So chance did not choose them, and no lift can be "
        "given. Log each auction's arm, or pass what the floors depend on as --by.",
    )


def no_control(reading: Reading, sides: Sides, earnings: Earnings) -> Notice | None:
    control, floors = earnings.cells.counts.sum(axis=(1, 2))
    compared = earnings.whole.totals[Sum.AUCTIONS, Side.FLOORS, 0]
    remedy = "Serve a random share of the traffic without the floors, and log each auction's arm."
    if control and floors and compared >= _LEAST_COVERED * floors:
        return None
    if sides.labels is not None and not control:
        listed = ", ".join(map(quoted, sorted(sides.labels)[:_MOST_LISTED]))
        name = quoted(sides.arms[IN_CONTROL])
        cause = f"No auction is in the arm {name}. The log's arms are {listed}"
        remedy = (
            f"Name the control with --control. If there is none: {remedy[0].lower()}{remedy[1:]}"
        )
    elif not (reading.plan.has_floors or reading.plan.has_arms):
        cause = "The log has no column of arms or of floors"
        remedy = "Log them as arm and floor, or name them with --arm-col and --floor-col."
    elif not floors:
        cause, remedy = "No auction had the floors", "Check that the table is deployed."
    elif not control:
        but = " that counts" * bool(earnings.cells.sums[Sum.AUCTIONS, Side.NEITHER].any())
        cause = f"Every auction{but} had a floor" + ", and none the control's" * (
            sides.control_floors is not None
        )
    else:
        message = (
            f"Only {compared / floors:.0%} of the auctions with floors have a control on their own "
            f"day and in their own segment, and the lift is for those alone. {remedy}"
        )
        return Notice(Code.NO_CONTROL, message)
    return Notice(Code.NO_CONTROL, f"{cause}, so no lift can be given. {remedy}")


def missing_unsold(log: AuctionLog, live: LiveLayout, cells: LiveSums) -> Notice | None:
    """`no-unsold`, if the floors lost no sale though many of the control's bids lie under them."""
    if not _all_sold(cells):
        return None
    weight, floor = cells.sums[[Sum.WEIGHT, Sum.FLOOR], Side.FLOORS].sum(axis=1)
    needed = floor / np.where(weight > 0, weight, 1) / (_MOST_RISE if log.first_price else 1)

    def measure(batch: Auctions) -> Floats:
        control = batch.take(live.sides.arm(batch) == IN_CONTROL)
        return np.array([len(control), np.count_nonzero(control.top < needed[control.segment])])

    count, under = log.total(measure)
    if under < max(_SOME * count, _LEAST_UNDER):
        return None
    return Notice(
        Code.NO_UNSOLD,
        f"Every auction with floors sold, though {under / count:.0%} of the control's would not "
        "have. So the log lacks the unsold ones, and no lift can be given. Log each with an empty "
        "bid.",
    )


def _all_sold(cells: LiveSums) -> bool:
    count, weight, _, sold, floor, _ = cells.sums[:, Side.FLOORS].sum(axis=(1, 2))
    return bool(count >= _ENOUGH_TO_MISS_SOME and floor and np.isclose(sold, weight, rtol=1e-12))


def no_unsold(reading: Reading, cells: LiveSums) -> Notice | None:
    if (
        cells.counts[Side.FLOORS].any()
        and (preset := reading.plan.layout.preset)
        and preset.logs_unsold is False
    ):
        return Notice(
            Code.NO_UNSOLD,
            f"{preset.title} logs no auction that had no bid. Where a floor keeps every buyer from "
            "bidding, the loss is not seen and the lift is too high. Check it against the server's "
            "own revenue for each request in each arm.",
        )
    if not _all_sold(cells):
        return None
    return Notice(
        Code.NO_UNSOLD,
        "Every auction with floors sold. If the unsold ones were left out of the log, the floors "
        "seem to lose nothing and the lift is too high. Log each with an empty bid.",
    )


def unknown_floors(reading: Reading, from_table: str | None) -> Notice:
    """For a log that has arms, and neither floors nor prices paid."""
    if from_table:
        taken = f"so each is taken from {from_table}, which is wrong for days of an earlier table"
    else:
        taken = "so every logged bid is taken to have met its floor"
    fit = "" if reading.log.first_price else " A fit on this log needs them too."
    message = f"The log has arms and no floors, {taken}. Log each auction's floor.{fit}"
    return Notice(Code.CENSORED, message)


_ERRORS, _LEAST_GAP = 5.0, 0.1


def dear_shares(log: AuctionLog, live: LiveLayout) -> tuple[float, float, float] | None:
    """A price, and how often the control and the rest bid it, if the two clearly differ."""
    if not (dear := _highest_floor(log)):
        return None
    cells = live.days * live.segments

    def placed(batch: Auctions) -> tuple[Auctions, Ints, Floats, Floats]:
        batch = batch.take(live.sides.arm(batch) != LEFT_OUT)
        cell = live.day(batch) * live.segments + batch.segment
        control, high = live.sides.arm(batch) == IN_CONTROL, batch.top >= dear
        return batch, cell, control.astype(np.float64), high.astype(np.float64)

    def count(batch: Auctions) -> Floats:
        _, cell, control, high = placed(batch)
        terms = (np.ones(len(cell)), control, high, control * high)
        return np.array([sum_by(cell, term, cells) for term in terms])

    size, controls, highs, both = log.total(count)
    control_share, high_share = controls / np.maximum(size, 1), highs / np.maximum(size, 1)

    def depart(batch: Auctions) -> Floats:
        batch, cell, control, high = placed(batch)
        excess = (control - control_share[cell]) * (high - high_share[cell])
        return sum_by(bucket_of(batch.unit_or_own), excess, UNIT_BUCKETS)

    buckets = log.total(depart)
    error, usual = (
        buckets.std(ddof=1) * UNIT_BUCKETS**0.5,
        (highs * control_share * (1 - control_share)),
    )
    if abs(buckets.sum()) <= max(_ERRORS * error, _LEAST_GAP * usual.sum(), _ERRORS):
        return None
    return dear, both.sum() / controls.sum(), (highs - both).sum() / (size - controls).sum()


def _highest_floor(log: AuctionLog) -> float:
    """No floor hides a bid of this much."""
    return float(log.fold(lambda batch: batch.floor.max(initial=0), np.maximum.reduce))
