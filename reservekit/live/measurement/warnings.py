"""The warnings of `monitor`: floors that lose, prices that move, and flaws in the log itself."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.errors import InputError, first_few, quoted, require
from reservekit.core.warnings import Code, Notice
from reservekit.live.arms.sides import IN_CONTROL, Sides
from reservekit.live.measurement.day.bias import all_sold
from reservekit.live.measurement.day.revenue import LoggedRevenue
from reservekit.live.measurement.earnings import Earnings, Loss
from reservekit.live.measurement.lifts import (
    Side,
    Sum,
    side_of,
    sums_by,
)
from reservekit.live.measurement.records import DayRecord
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions, Names
from reservekit.market.calendar import DAY, is_moment, time_text
from reservekit.market.log import AuctionLog
from reservekit.market.rules.first_price import FIRST_PRICE
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.first_price.learners.state import WEEK

_NAMED, _MOST_LISTED = 3, 6  # How many losing segments, and how many arms, a message names.
_LEAST_MOVE, _MOVE_ERRORS = 0.15, 3.0  # The least move in prices, in logs and in standard errors.
_LEAST_COVERED = 0.5  # The share of auctions with floors that should have a control.
_MOST_MISSED, _LEAST_MISSED = 0.1, 10  # The share and number of auctions that may lack floors.
_BEGUN = 0.02  # The share of a day's auctions with arms that shows the table to be deployed.
_ALIKE = 1e-4  # Revenues with a smaller relative difference count as equal.


BLANK_ARMS = Notice(
    Code.NO_CONTROL,
    "The log's column of arms is blank, so no lift can be given. Log each auction's arm. If the "
    "auctions with no floor were chosen at random, pass --arm-col none.",
)


def losing_notice(
    earnings: Earnings, loss: Loss | None, names: Names, tolerance: float
) -> Notice | None:
    parts = []
    if loss is not None:
        when = ("In this log", "On the last day", "On the last two days")[loss.days]
        alike = ", segment for segment," * bool(names.by)
        low, high = (each[0] for each in loss.lifts.bounds)
        parts.append(
            f"{when}{alike} the floors earned {loss.share:.1%} less than the control (95% interval "
            f"{low:+.1%} to {high:+.1%})."
        )
    own, losing = earnings.by_segment, np.flatnonzero(earnings.losing_segments)
    if names.by and len(losing) and (parts or earnings.lost_in_segments > tolerance):
        worst = losing[np.argsort(own.gain[losing], kind="stable")][:_NAMED].tolist()
        named = [f"{quoted(' / '.join(names.segments.row(n)))} ({own.lift[n]:+.1%})" for n in worst]
        listed = first_few(named, _NAMED, len(losing))
        parts.append(
            f"{'They' if parts else 'The floors'} lose in {len(losing):,} of the "
            f"{int(own.testable.sum()):,} segments that could be tested: {listed}."
        )
    remedy = "Fit again on the latest auctions, or roll the table back."
    return Notice(Code.LOSING, " ".join([*parts, remedy])) if parts else None


@dataclass(frozen=True)
class PriceMove:
    """A lasting change in the control's revenue per auction, which means that prices have moved."""

    share: float  # The relative change.
    first: DayRecord  # The first period at the new prices,
    periods: int  # and the number of such periods.
    is_new: bool  # Whether that first period came with the current log.

    @property
    def notice(self) -> Notice | None:
        first, count = self.first, self.periods
        when = "In the latest log" if count == 1 else f"In the last {count} logs"
        if first.timed and first.day is not None and is_moment(first.day):
            when = f"{'On' if count == 1 else 'Since'} {time_text(first.day)[:10]}"
        message = (
            f"Prices have moved. {when} the control earned {abs(self.share):.0%} "
            f"{'more' if self.share > 0 else 'less'} per auction than it usually did before. "
            "Floors that were fitted on earlier days suit the old prices."
        )
        return Notice(Code.DRIFT, message) if self.is_new else None


def price_move_in(periods: Sequence[DayRecord], fresh: int) -> PriceMove | None:
    """Detect a lasting change in the control's revenue per auction, from daily records.

    The latest days must all lie outside the range of the two weeks before them, so a weekly dip is
    reported only the first time. `fresh` is the number of records that the current log added.
    """
    measured = [each for each in periods if each.baseline > 0]
    usual = float(np.median([each.auctions for each in measured])) if measured else 0.0
    # A record of only a few hours does not represent its day.
    whole = [each for each in measured if each.auctions >= usual / 2]
    level = np.log([each.baseline / each.weight for each in whole])
    noise = np.array([each.baseline_variance**0.5 / each.baseline for each in whole])
    for count in range(1, min(max(fresh, WEEK), len(whole) - 1) + 1):
        before = slice(max(len(whole) - count - 2 * WEEK, 0), -count)
        for sign in (-1, 1):
            old, new = sign * level[before], sign * level[-count:]
            error = math.hypot(noise[before][old.argmax()], noise[-count:][new.argmin()])
            if new.min() - old.max() > max(_LEAST_MOVE, _MOVE_ERRORS * error):
                share = math.expm1(sign * (new.mean() - float(np.median(old))))
                return PriceMove(share, whole[-count], count, count <= max(fresh, 1))
    return None


def steady_days(
    periods: Sequence[DayRecord], move: PriceMove | None, loss: Loss | None, lost_in_segments: int
) -> int | None:
    """Return how many days ago prices moved or the floors began to lose, or None if neither.

    `lost_in_segments` is the number of days over which some segments lost, or 0.
    """
    if move is not None:
        return move.periods
    if loss is None:
        return lost_in_segments or None
    losing = itertools.takewhile(lambda each: each.gain < 0, reversed(periods))
    return max(len(list(losing)), 1)


def stale_notice(end: float | None, now: float, added_auctions: bool | None) -> Notice | None:
    """Warn if a log that ends at time `end` suggests that new logs have stopped arriving.

    A log that `added_auctions` to the saved history always passes, so a feed may lag. One that
    added none is stale after a day. With no history (None), it is stale after two days.
    """
    if end is None or not is_moment(end) or added_auctions:
        return None
    if (age := (now - end) / DAY) < (2 if added_auctions is None else 1):
        return None
    seen = "" if added_auctions is None else ", and the history had all of its auctions already"
    return Notice(
        Code.STALE_LOG,
        f"The log ends at {time_text(end)}, which is {age:,.1f} days ago{seen}. Check that new "
        "logs still arrive.",
    )


def require_auction_type(log: AuctionLog, sides: Sides, revenue_of: LoggedRevenue) -> None:
    """Refuse a log of unknown auction type if first and second price give different revenue."""
    rules = [replace(revenue_of, rule=rule) for rule in (FIRST_PRICE, SECOND_PRICE)]

    def measure(batch: Auctions) -> Floats:
        terms = [batch.weight, *(batch.weight * rule(batch)[0] for rule in rules)]
        return sums_by(side_of(sides.arm(batch)), len(Side), terms)[:, : Side.NEITHER]

    weight, first, second = log.total(measure)
    if weight.all() and not np.allclose(first, second, rtol=_ALIKE, atol=0):
        raise InputError(
            "the log does not show what its winners paid, and the lift depends on it",
            "If each winner paid its own bid, pass --auction-type first-price. If it paid the "
            "second bid or the floor, pass --auction-type second-price.",
        )


def on_some_days(bias: Notice, days: int, of: int) -> Notice:
    """Say that a flaw which leaves a day without a lift was found on only some of a log's days."""
    if days == of:
        return bias
    some = f"This concerns {days:,} of the log's {of:,} days, and the lift is that of the others."
    return Notice(bias.code, f"{bias.message} {some}")


def missed_floors(earnings: Earnings) -> Notice | None:
    """Warn if many auctions of the last day were in no arm, after the table was first deployed."""
    if (day := earnings.days.get(earnings.last_day)) is None:
        return None
    before = [own.served[0].any() for at, own in earnings.days.items() if at < earnings.last_day]
    served, missed = day.served
    if not any(before):
        first = int(np.argmax(np.cumsum(served) > _BEGUN * served.sum()))
        is_timed = np.count_nonzero(served + missed) > 1
        if not served.any() or (before and not is_timed):
            return None
        served, missed = day.served[:, first + is_timed :]
        if day.record.first < day.record.last and not is_timed:
            # In a log of a few minutes, a blank arm may be from just before the deployment.
            missed = np.array([day.no_floors])
    if (count := missed.sum()) <= max(
        _MOST_MISSED * (total := count + served.sum()), _LEAST_MISSED
    ):
        return None
    return Notice(
        Code.NO_FLOORS,
        f"{count / total:.0%} of the latest auctions ({int(count):,} of {int(total):,}) ran with "
        "no floors and in no arm, so the floors could gain nothing there. The lift is that of the "
        "other auctions. Check that the floors file can be fetched, and that it arrives before "
        "the auction starts.",
    )


def no_control(reading: Reading, sides: Sides, earnings: Earnings) -> Notice | None:
    """Warn if the log has no control, no floors, or a control for too little of its traffic."""
    control, floors, neither = earnings.sizes.sum(axis=1)
    compared = earnings.whole.totals[Sum.AUCTIONS, Side.FLOORS, 0]
    remedy = "Serve a random share of the traffic without the floors, and log each auction's arm."
    if control and floors and compared >= _LEAST_COVERED * floors:
        return None
    if sides.labels is not None and not control:
        listed = first_few([quoted(label) for label in sorted(sides.labels)], _MOST_LISTED)
        name = quoted(sides.arms[IN_CONTROL])
        cause = f"No auction is in the arm {name}. The log's arms are {listed}"
        remedy = f"Name the control with --control. If there is none: {remedy.lower()}"
    elif not (reading.facts.has_floors or reading.facts.has_arms):
        cause = "The log has no column of arms or of floors"
        remedy = "Log them as arm and floor, or name them with --arm-col and --floor-col."
    elif not floors:
        cause, remedy = "No auction had the floors", "Check that the table is deployed."
    elif not control:
        but = " that counts" * bool(neither)
        own = ", and none the control's" * (sides.control_floors is not None)
        cause = f"Every auction{but} had a floor{own}"
    else:
        message = (
            f"Only {compared / floors:.0%} of the auctions with floors have a control at their own "
            f"time and in their own segment, and the lift is for those alone. {remedy}"
        )
        return Notice(Code.NO_CONTROL, message)
    return Notice(Code.NO_CONTROL, f"{cause}, so no lift can be given. {remedy}")


def unsold_maybe_missing(reading: Reading, earnings: Earnings) -> Notice | None:
    """Warn if the log may have left out its unsold auctions, which would overstate the lift."""
    preset = reading.facts.preset
    if earnings.has_floors and preset and preset.logs_unsold is False:
        return Notice(
            Code.NO_UNSOLD,
            f"{preset.title} logs no auction that had no bid. Where a floor keeps every buyer from "
            "bidding, the loss is not seen and the lift is too high. Check it against the server's "
            "own revenue for each request in each arm.",
        )
    sums = (day.by_side[:, Side.FLOORS].sum(axis=1) for day in earnings.days.values())
    if not all_sold(sum(sums, np.zeros(len(Sum)))):
        return None
    return Notice(
        Code.NO_UNSOLD,
        "Every auction with floors sold. If the unsold ones were left out of the log, the floors "
        "seem to lose nothing and the lift is too high. Log each with an empty bid.",
    )


def unknown_floors(
    reading: Reading, sides: Sides, revenue_of: LoggedRevenue, table: str | None
) -> Notice | None:
    """Warn if a log has arms but no floors or prices paid. Refuse it if revenue is unknowable."""
    first_price = reading.log.first_price
    if sides.labels is None or reading.facts.has_floors or revenue_of.says_paid:
        return None
    require(
        first_price or table is not None,
        "a second-price winner may pay its floor, and the log has no floors",
        "Name their column with --floor-col, or the live table with --reserves. If winners pay "
        "their own bids, pass --auction-type first-price.",
    )
    if first_price and table is not None:
        return None
    taken = f"so each is taken from {table}, which is wrong for days of an earlier table"
    if first_price:
        taken = "so every logged bid is taken to have met its floor"
    fit = "" if first_price else " A fit on this log needs them too."
    message = f"The log has arms and no floors, {taken}. Log each auction's floor.{fit}"
    return Notice(Code.CENSORED, message)
