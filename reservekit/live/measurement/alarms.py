"""The warnings that `monitor` gives when floors lose money, prices move, or the log is old."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.live.measurement.history import DayRecord
from reservekit.live.measurement.lifts import Earnings, Lifts, Loss
from reservekit.market.auctions import Names
from reservekit.market.calendar import DAY, is_moment, time_text
from reservekit.solvers.first_price.learners.state import WEEK

_NAMED = 3
_LEAST_MOVE, _ERRORS = 0.15, 3.0


def losing_notice(
    earnings: Earnings, loss: Loss | None, names: Names, tolerance: float
) -> Notice | None:
    parts = []
    if loss is not None:
        when = ("In this log", "On the last day", "On the last two days")[loss.days]
        alike = ", segment for segment," * bool(names.by)
        parts.append(f"{when}{alike} the floors earned {_loss(loss.lifts)}.")
    own, losing = earnings.by_segment, np.flatnonzero(earnings.losing_segments)
    if names.by and len(losing) and (parts or earnings.lost_in_segments > tolerance):
        worst = losing[np.argsort(own.gain[losing], kind="stable")][:_NAMED].tolist()
        listed = ", ".join(
            f"{quoted(' / '.join(names.segments.row(at)))} ({own.lift[at]:+.1%})" for at in worst
        )
        more = ", and others" * (len(losing) > _NAMED)
        parts.append(
            f"{'They' if parts else 'The floors'} lose in {len(losing):,} of the "
            f"{int(own.testable.sum()):,} segments that could be tested: {listed}{more}."
        )
    remedy = "Fit again on the latest auctions, or roll the table back."
    return Notice(Code.LOSING, " ".join([*parts, remedy])) if parts else None


def _loss(own: Lifts) -> str:
    low, high = (each[0] for each in own.bounds)
    return f"{-own.lift[0]:.1%} less than the control (95% interval {low:+.1%} to {high:+.1%})"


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
    """Detect a change in prices: latest periods that all differ from the two weeks before them.

    The control's revenue must lie outside the whole earlier range, so a weekend counts only the
    first time. `fresh` is the number of periods that the current log added.
    """
    measured = [each for each in periods if each.baseline > 0]
    usual = float(np.median([each.auctions for each in measured])) if measured else 0.0
    # A record of only a few hours does not represent its day.
    whole = [each for each in measured if each.auctions >= usual / 2]
    level = np.log([each.baseline / each.weight for each in whole])
    noise = np.array([np.linalg.norm(each.errors[1]) / each.baseline for each in whole])
    for count in range(1, min(max(fresh, WEEK), len(whole) - 1) + 1):
        before = slice(max(len(whole) - count - 2 * WEEK, 0), -count)
        for sign in (-1, 1):
            old, new = sign * level[before], sign * level[-count:]
            error = math.hypot(noise[before][old.argmax()], noise[-count:][new.argmin()])
            if new.min() - old.max() > max(_LEAST_MOVE, _ERRORS * error):
                share = math.expm1(sign * (new.mean() - float(np.median(old))))
                return PriceMove(share, whole[-count], count, count <= max(fresh, 1))
    return None


def steady_days(
    periods: Sequence[DayRecord], move: PriceMove | None, loss: Loss | None, lost_in_segments: int
) -> int | None:
    """Return the number of periods since prices moved or a loss began, or None if neither did.

    `lost_in_segments` is the number of days over which some segments lost, or 0.
    """
    if move is not None:
        return move.periods
    if loss is None:
        return lost_in_segments or None
    losing = itertools.takewhile(lambda each: each.gain < 0, reversed(periods))
    return max(len(list(losing)), 1)


def stale_notice(end: float | None, now: float, added_auctions: bool | None) -> Notice | None:
    """Return a warning if the log ends a day or two ago and brought nothing new.

    `added_auctions` says whether the log added to a history, and is None without one. So a feed
    that always lags by days is reported only once, and a missed night is reported at once.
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
