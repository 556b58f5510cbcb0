"""What live floors earn, in one sentence that says what to do."""

from typing import Literal

from reservekit.artifacts.report.formatting import amount, counted
from reservekit.artifacts.report.verdicts import has_warning
from reservekit.core.reports.live import LiveResult, MonitorReport
from reservekit.core.reports.shared import Lift
from reservekit.core.warnings import Code

Verdict = Literal["gaining", "unclear", "losing", "unmeasured"]

_DOUBTS = (Code.NO_UNSOLD, Code.UNEVEN_ARMS, Code.NO_CONTROL, Code.CENSORED)


def money(value: float, currency: str | None) -> str:
    figure = f"{value:,.0f}" if abs(value) >= 1000 else amount(value)
    return f"{figure} {currency}" if currency else figure


def periods_in_words(live: LiveResult, count: int) -> str:
    days = [each["day"] for each in live["periods"]]
    return counted(count, "day" if None not in days and len(set(days)) == len(days) else "period")


def verdict_on(report: MonitorReport, loss: float | None, has_history: bool) -> tuple[Verdict, str]:
    """`loss` is the share that the floors are now shown to lose, if they are."""
    live, currency = report["live"], report["input"]["currency"]
    if loss is not None:
        action = "fit them again or roll them back"
        return "losing", f"The floors now earn {loss:.1%} less than the control: {action}."
    if live["gain"] is None and has_warning(report, Code.NO_UNSOLD):
        return "unmeasured", "What the floors earn cannot be measured: log unsold auctions too."
    if live["gain"] is None:
        return "unmeasured", (
            "What the floors earn cannot be measured: serve a random share of the traffic without "
            "them, and log each auction's arm."
        )
    total = live["cumulative"] if has_history else None
    shown: Lift = total or live
    gained = total["money"] if total else live["money"] or 0.0
    when = f"over {periods_in_words(live, total['periods'])}" if total else "in this log"
    size = money(abs(gained), currency) + (f" ({abs(shown['lift']):.1%})" if shown["lift"] else "")
    earned = f"{size} {'less' if gained < 0 else 'more'} than the control {when}"
    low, high = shown["lift_ci95"] or (0.0, 0.0)
    but = _reservation(report)
    if any(has_warning(report, code) for code in _DOUBTS):
        return "unclear", f"The floors seem to have earned {earned}: read the warnings first."
    if low > 0:
        return "gaining", f"The floors earned {earned}: keep them{but}."
    if high < 0:
        action = "but no loss shows now: keep watching them"
        return "unclear", f"The floors earned {earned}, {action}{but}."
    return "unclear", f"The floors earned {earned}, which could be chance: keep measuring{but}."


def _reservation(report: MonitorReport) -> str:
    if losing := sum(row["losing"] for row in report["live"]["segments"]):
        return f", and look at the {counted(losing, 'segment')} where they lose"
    if has_warning(report, Code.STALE_LOG) and (period := report["input"].get("period")):
        return f", and find out why the log ends on {period['end'][:10]}"
    return ""
