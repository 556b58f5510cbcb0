"""Conclusions drawn from a command's report, in wording that summaries and warnings share."""

from collections.abc import Mapping
from typing import Literal

from reservekit.artifacts.report.formatting import lift, money
from reservekit.artifacts.report.plain_words import span_in_words
from reservekit.core.errors import counted
from reservekit.core.reports.first_price import Assumed
from reservekit.core.reports.live import LiveResult, MonitorReport, RunningTotal, Verdict
from reservekit.core.reports.shared import Holdout, Input, Lift, Report
from reservekit.core.reports.statement import Certainty
from reservekit.core.warnings import Code

NEW_RULE = "needs a new auction rule and is not a table of floors"
IF_BIDDERS = {
    "equilibrium": "settle into a new equilibrium",
    "perfect": "rise to any floor that they can",
    "none": "do not react",
}
DOUBTS_ABOUT_LIFT = (Code.NO_UNSOLD, Code.UNEVEN_ARMS, Code.NO_CONTROL, Code.CENSORED)
_SHADING_WITH_FEW_RIVALS = 0.4


def baseline_name(read: Input) -> str:
    """Return a name for what lift is measured against, such as "the logged floors"."""
    if read["value_column"]:
        return "a floor at each auction's own value"
    if read.get("random_floors"):
        return "the lowest floor served"
    return "the logged floors" if read["floor_column"] else "no reserve"


def has_warning(report: Report, *codes: Code) -> bool:
    """Return whether the report has a warning with any of these codes."""
    return any(each["code"] in map(str, codes) for each in report["warnings"])


def was_kept(report: Report) -> bool:
    """Return whether `--allow-keep` made the command keep the current reserves over the new fit."""
    return report.get("guardrails", {}).get("kept", False)


def against_previous(held: Holdout | None) -> Literal["ahead", "level", "behind"] | None:
    """Say whether new reserves beat the current ones on the holdout, or None if not compared."""
    if not held or not (paired := held.get("against_previous")):
        return None
    if (interval := paired["lift_ci95"]) is None:
        return "ahead" if held["optimized"] > paired["previous"] else "level"
    return "ahead" if interval[0] > 0 else "behind" if interval[1] < 0 else "level"


def cost_of_switching(held: Holdout | None, to: str) -> str | None:
    """Return a phrase on why the current reserves should stay, or None if there is no reason."""
    side = against_previous(held)
    if held and side == "behind":
        return f"switching to {to} loses {-(held['against_previous']['lift'] or 0):.2%}"
    return f"switching to {to} brings no clear gain" if side == "level" else None


def response_in_words(response: str, parameters: Mapping[str, float | None]) -> str:
    """Describe a model of bidders' response, as in "mixture, with shading 0.4"."""
    parts = [
        f"{name} {'a tenth of the median top bid' if value is None else format(value, 'g')}"
        for name, value in parameters.items()
    ]
    return f"{response}, with {' and '.join(parts)}" if parts else response


def lifts_in_words(response: str, lifts: Mapping[str, float]) -> str:
    """Return a sentence, with no full stop, on the lift if bidders react to floors and if not."""
    unmoved = f"{lift(lifts['none'])} if no bid changes (response none)"
    assumed = "" if response == "none" else f"{lift(lifts[response])} if bidders respond so, and "
    return f"Against the log with no floor, the table earns {assumed}{unmoved}"


def start_in_words(assumed: Assumed) -> str:
    """Return a sentence on what `optimize-fpa` assumed about the response of bidders."""
    response = assumed["response"]
    if response not in IF_BIDDERS:
        return "The floors are cautious: they are held low, in case bidders do not react."
    sentence = f"The floors assume that bidders {IF_BIDDERS[response]}"
    if response == "none":
        return f"{sentence}."
    share = assumed["shading" if response == "perfect" else "equilibrium_shading"]
    sentence += f", and that bids are now about {share:.0%} of values"
    if response == "equilibrium" and assumed["bidders"]:
        return f"{sentence}, as with {assumed['bidders']} bidders (--bidders)."
    if response == "equilibrium" and share < _SHADING_WITH_FEW_RIVALS:
        return f"{sentence}. Few auctions have a close rival, so take that lift as a ceiling."
    return f"{sentence}."


def periods_in_words(live: LiveResult, count: int) -> str:
    """Return "3 days" if each monitored period is a different day, and otherwise "3 periods"."""
    days = [each["day"] for each in live["periods"]]
    return counted(count, "day" if None not in days and len(set(days)) == len(days) else "period")


def certainty_of(section: Lift | None, in_doubt: bool = False) -> Certainty:
    """Say whether a lift is proven to be a gain or a loss. Nothing is if it is `in_doubt`."""
    if section is None or in_doubt:
        return "doubtful" if section else "unmeasured"
    low, high = section["lift_ci95"] or (0.0, 0.0)
    return "gain" if low > 0 else "loss" if high < 0 else "unclear"


def main_total(report: MonitorReport, has_history: bool) -> tuple[RunningTotal | None, str]:
    """Return the total that `monitor` leads with, or None for the log itself, and words for when.

    With a history, that is the total within `--since` and `--until`, or else of every day.
    """
    live = report["live"]
    if not has_history or not (total := live.get("in_period") or live["cumulative"]):
        return None, "in this log"
    if (chosen := live.get("in_period")) and chosen["first_day"] and chosen["last_day"]:
        return total, span_in_words(chosen["first_day"], chosen["last_day"])
    return total, f"over {periods_in_words(live, total['periods'])}"


def verdict_on(report: MonitorReport, loss: float | None, has_history: bool) -> tuple[Verdict, str]:
    """Return `monitor`'s verdict on the live floors, and a sentence that says what to do.

    `loss` is the share of revenue that the floors are shown to lose in this log, or None. A period
    that later days have overtaken gets no advice, since it says nothing of the present floors.
    """
    live, (total, when) = report["live"], main_total(report, has_history)
    chosen = live.get("in_period") if has_history else None
    is_past = bool(chosen and (chosen["last_day"] or "~") < _last_measured_day(live))
    shown: Lift = total or live
    gained = total["money"] if total else live["money"] or 0.0
    size = money(abs(gained), report["input"]["currency"])
    size += f" ({abs(shown['lift']):.1%})" if shown["lift"] else ""
    earned = f"{size} {'less' if gained < 0 else 'more'} than the control {when}"
    if loss is not None and is_past:
        return "losing", f"The floors earned {earned}, and ended up losing {loss:.1%}."
    if loss is not None:
        now = f"now earn {loss:.1%} less than the control: fit them again or roll them back."
        return "losing", f"The floors {now}" + f" They earned {earned}." * bool(chosen)
    if live["gain"] is None and not chosen:
        return "unmeasured", _why_unmeasured(report)

    def advised(verdict: Verdict, finding: str, advice: str) -> tuple[Verdict, str]:
        ending = "" if is_past else f"{advice}{_further_advice(report)}"
        return verdict, f"The floors earned {earned}{finding}{ending}."

    match certainty_of(shown, has_warning(report, *DOUBTS_ABOUT_LIFT)):
        case "doubtful":
            return "unclear", f"The floors seem to have earned {earned}: read the warnings first."
        case "gain":
            return advised("gaining", "", ": keep them")
        case "loss":
            return advised("unclear", "", ", but no loss shows now: keep watching them")
    return advised("unclear", ", which could be chance", ": keep measuring")


def _last_measured_day(live: LiveResult) -> str:
    days = (each["day"] or "" for each in live["periods"] if each["gain"] is not None)
    return max(days, default="")


def _why_unmeasured(report: MonitorReport) -> str:
    if has_warning(report, Code.NO_UNSOLD):
        return "What the floors earn cannot be measured: log unsold auctions too."
    if report["live"]["control_auctions"] and not report["live"]["auctions"]:
        return "What the floors earn cannot be measured: every auction here ran in the control."
    return (
        "What the floors earn cannot be measured: serve a random share of the traffic without "
        "them, and log each auction's arm."
    )


def _further_advice(report: MonitorReport) -> str:
    if losing := sum(row["losing"] for row in report["live"]["segments"]):
        return f", and look at the {counted(losing, 'segment')} where they lose"
    if has_warning(report, Code.STALE_LOG) and (period := report["input"].get("period")):
        return f", and find out why the log ends on {period['end'][:10]}"
    return ""
