"""The warnings of `monitor` about money and time: `losing`, `drift` and `stale-log`."""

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
    """The control's revenue an auction changed by a `share`, from the `first` of `periods` on.

    It `is_news` if that period has only now come into the history.
    """

    share: float
    first: DayRecord
    periods: int
    is_news: bool

    @property
    def notice(self) -> Notice | None:
        first, count = self.first, self.periods
        when = "In the latest log" if count == 1 else f"In the last {count} logs"
        if first.timed and first.day is not None and is_moment(first.day):
            when = f"{'On' if count == 1 else 'Since'} {time_text(first.day)[:10]}"
        message = (
            f"Prices have moved. {when} the control earned {abs(self.share):.0%} "
            f"{'more' if self.share > 0 else 'less'} an auction than it usually did before. Floors "
            "that were fitted on earlier days suit the old prices."
        )
        return Notice(Code.DRIFT, message) if self.is_news else None


def price_move_in(periods: Sequence[DayRecord], fresh: int) -> PriceMove | None:
    """The latest periods, if their control lies clear of every one of the two weeks before them.

    So a weekend counts only the first time. `fresh` periods came with this log.
    """
    measured = [each for each in periods if each.baseline > 0]
    usual = float(np.median([each.auctions for each in measured])) if measured else 0.0
    # A few hours are no sample of a day.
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
    """How many of the latest periods are like the last. None if nothing shows a change.

    `lost_in_segments` is the number over which some segments were found to lose, or 0.
    """
    if move is not None:
        return move.periods
    if loss is None:
        return lost_in_segments or None
    losing = itertools.takewhile(lambda each: each.gain < 0, reversed(periods))
    return max(len(list(losing)), 1)


def stale_notice(end: float | None, now: float, has_news: bool | None) -> Notice | None:
    """`has_news` says whether the log added to a history, and is None without one.

    A feed that is always days behind is then named once, and a missed night at once.
    """
    if end is None or not is_moment(end) or has_news:
        return None
    if (age := (now - end) / DAY) < (2 if has_news is None else 1):
        return None
    seen = "" if has_news is None else ", and the history had all of its auctions already"
    return Notice(
        Code.STALE_LOG,
        f"The log ends at {time_text(end)}, which is {age:,.1f} days ago{seen}. Check that new "
        "logs still arrive.",
    )
