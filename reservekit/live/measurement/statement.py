"""Adds up a history by month and by period, and decides what the owner of a job should do."""

import calendar
import math
import shlex
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from reservekit.artifacts.report.plain_words import day_in_words, headline_of, wait_in_words
from reservekit.artifacts.report.verdicts import DOUBTS_ABOUT_LIFT, certainty_of
from reservekit.core.errors import counted
from reservekit.core.reports.live import PeriodTotal, Prices, Verdict
from reservekit.core.reports.statement import Action, Earned, Hold, Month, Statement
from reservekit.core.warnings import Code
from reservekit.live.measurement.history import LiveHistory, month_of
from reservekit.live.measurement.records import DayRecord, running_total
from reservekit.logs.options import Period
from reservekit.market.calendar import DAY, is_moment, time_text

_LONG_ENOUGH = 90  # After this many days with no answer, waiting is no longer the advice.
_LATELY = 30  # In days.
_DAYS_FOR_A_FORECAST = 7
_NARROWING = 0.45  # The range narrows as the number of days to this power, a little under a half.
_LEAST_NARROWING = 1.2  # A forecast needs the range to have narrowed this much in the latter half,
_WIDEST_MARGIN = 1.75  # and a margin of error of at most this many times the estimate.

_HELD = {
    "paused": "The floors have been paused since {}, so they neither gain nor lose.",
    "paused-itself": "It paused itself on {}, because the floors were clearly losing money.",
    "rolled-back": "The floors were rolled back on {}, and have not been updated since.",
    "edited": "The floors were edited by hand, and have not been updated since {}.",
}


def statement_of(
    history: LiveHistory,
    period: Period,
    prices: Prices,
    verdict: Verdict | None,
    hold: Hold | None,
    *,
    warnings: Collection[str] = (),
    folder: str = ".",
    has_failed: bool = False,
) -> Statement:
    """Return the statement of what the floors gained on the history's days within `period`.

    `verdict` and the codes in `warnings` are those of the latest night, and `has_failed` says that
    it ended in an error. `folder` is the job's folder, as the advised command should name it.
    """
    everything = history.periods
    in_doubt = str(Code.SPILLOVER) in warnings
    # A night that measured nothing, such as a paused one, casts no doubt on the nights before it.
    in_doubt |= verdict != "unmeasured" and any(str(code) in warnings for code in DOUBTS_ABOUT_LIFT)
    whole = _earned(everything, prices, in_doubt)
    if verdict == "unclear" and whole["certainty"] == "gain":  # Only a warning leads to this.
        in_doubt, whole["certainty"] = True, "doubtful"
    records = history.during(period)
    total, dates = _earned(records, prices, in_doubt), list(filter(None, map(_date, records)))
    action, advice = _advice(history, whole, verdict, hold, str(Code.STALE_LOG) in warnings)
    if has_failed:
        action, advice = "look", "Have someone look at the job, because its last night failed."
    has_command = action in ("rollback", "pause", "resume")
    statement: Statement = {
        "first_day": min(dates, default=None),
        "last_day": max(dates, default=None),
        "currency": history.currency,
        "total": total,
        "months": list(_months(records, prices, in_doubt)),
        "days_unmeasured": len(records) - total["days_measured"],
        "headline": "",
        "action": action,
        "advice": advice,
        "command": None,
    }
    if has_command or action == "look":
        verb = action if has_command else "status"
        statement["command"] = f"reservekit job {verb} {shlex.quote(folder)}".removesuffix(" .")
    is_present = bool(records) and records[-1].day == everything[-1].day
    statement["headline"] = headline_of(
        statement,
        is_whole=len(records) == len(everything),
        is_early=is_present and total["days_measured"] < _LONG_ENOUGH,
        is_losing=is_present and verdict == "losing",
    )
    return statement


def period_total(history: LiveHistory, period: Period, prices: Prices) -> PeriodTotal | None:
    """Return the total of the measured days within a period, or None if it is open or has none."""
    measured = [each for each in history.during(period) if each.weight > 0]
    if period.is_open or not (total := running_total(measured, prices)):
        return None
    return {**total, "first_day": _date(measured[0]), "last_day": _date(measured[-1])}


def _date(record: DayRecord) -> str | None:
    day = record.day
    return time_text(day)[:10] if day is not None and is_moment(day) else None


def _earned(records: Sequence[DayRecord], prices: Prices, in_doubt: bool) -> Earned:
    total = running_total(records, prices)
    return {
        "money": total["money"] if total else None,
        "money_ci95": total["money_ci95"] if total else None,
        "lift": total["lift"] if total else None,
        "certainty": certainty_of(total, in_doubt),
        "days_measured": total["periods"] if total else 0,
    }


def _months(records: Sequence[DayRecord], prices: Prices, in_doubt: bool) -> Iterator[Month]:
    """Yield the undated logs if there are any, and then every month from the first to the last."""
    by_month = defaultdict(list)
    for record in records:
        by_month[month_of(record)].append(record)
    if undated := by_month.pop("", None):
        yield {"month": None, "days": None, **_earned(undated, prices, in_doubt)}
    if by_month:
        for month in map(str, np.arange(min(by_month), np.datetime64(max(by_month)) + 1)):
            days = calendar.monthrange(int(month[:4]), int(month[5:]))[1]
            yield {"month": month, "days": days, **_earned(by_month[month], prices, in_doubt)}


def _advice(
    history: LiveHistory,
    whole: Earned,
    verdict: Verdict | None,
    hold: Hold | None,
    is_stale: bool,
) -> tuple[Action, str]:
    """Return what to do now and why, given the whole history and what it adds up to."""
    if hold:
        held = _HELD[hold["kind"]].format(day_in_words(hold["since"]))
        if hold["kind"].startswith("paused"):
            return "resume", f"Resume the job, but only when the cause is put right. {held}"
        if verdict == "losing":
            return "pause", f"Pause the job if the loss of the latest days goes on. {held}"
        return "resume", f"Resume the job when you want it to set the floors again. {held}"
    if verdict == "losing":
        return (
            "rollback",
            "Roll the floors back, because they have been losing money in the latest days.",
        )
    ask = "Have someone look at the job"
    if is_stale:
        return "look", f"{ask}, because no recent log has reached it."
    if whole["certainty"] == "doubtful":
        return "look", f"{ask}, because it warns that these figures may be wrong."
    if verdict == "unmeasured" and history.periods:
        return "look", f"{ask}, because its latest logs do not show what the floors earn."
    if whole["certainty"] == "unmeasured":
        return "wait", "Wait for a day of traffic that has run both with the floors and without."
    # A slow loss may escape the nightly test, and an old gain would hide it in the total.
    lately = certainty_of(running_total(history.during(Period(last=_LATELY * DAY)), "each"))
    if lately == "loss" and whole["certainty"] != "loss":
        return "look", f"{ask}. The floors have lost money over the last {_LATELY} days."
    if whole["certainty"] == "gain":
        return "keep", "Keep the floors. Since the start, they have almost certainly gained money."
    if whole["certainty"] == "loss":
        return "look", f"{ask}. The floors have lost money in all, though no loss shows now."
    measured = [each for each in history.periods if each.weight > 0]
    more = days_to_tell(measured)
    if len(measured) >= _LONG_ENOUGH and (more is None or more > _LONG_ENOUGH):
        span = counted(len(measured), "day" if _date(measured[0]) else "period")
        return "look", f"{ask}. After {span}, any gain or loss is still too small to tell."
    advice = "Wait, and leave the job running."
    if more is not None and _date(measured[0]):
        seen = "loss" if (whole["money"] or 0) < 0 else "gain"
        advice += f" If the {seen} so far is real, it will take {wait_in_words(more)} to prove."
    return "wait", advice


def days_to_tell(measured: Sequence[DayRecord]) -> int | None:
    """Estimate how many more days will show a gain or a loss, if the lift so far is the true one.

    Return None where that would be a guess: after only a few days, when the lift is small beside
    its margin of error, or when the range is not narrowing, as when users never change sides.
    """
    if len(measured) < _DAYS_FOR_A_FORECAST:
        return None
    now, earlier = (
        running_total(days, "each") for days in (measured, measured[: len(measured) // 2])
    )
    if not (now and earlier and now["lift"] and now["lift_ci95"] and earlier["lift_ci95"]):
        return None
    margin, earlier_margin = np.ptp([now["lift_ci95"], earlier["lift_ci95"]], axis=1) / 2
    too_wide = float(margin) / abs(now["lift"])
    if too_wide > _WIDEST_MARGIN or earlier_margin < _LEAST_NARROWING * margin:
        return None
    return max(1, math.ceil(len(measured) * (math.pow(too_wide, 1 / _NARROWING) - 1)))
