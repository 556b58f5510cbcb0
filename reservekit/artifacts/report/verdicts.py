"""Conclusions drawn from a report, worded once for views and for the jobs' warnings."""

from collections.abc import Iterator, Mapping
from typing import Literal

from reservekit.artifacts.report.formatting import amount, counted, lift
from reservekit.core.reports.first_price import Assumed, Rehearsal
from reservekit.core.reports.fitting import CompareReport
from reservekit.core.reports.live import LiveResult, MonitorReport
from reservekit.core.reports.planning import AbTestReport, RuleRollout
from reservekit.core.reports.shared import Holdout, Input, Lift, Report
from reservekit.core.warnings import Code

Side = Literal["ahead", "level", "behind"]

NO_FLOORS = "No policy that sets floors was tried."
NEW_RULE = "needs a new auction rule and is not a table of floors"


def baseline_name(read: Input) -> str:
    """What lift is measured against. A replay never goes under a logged floor."""
    if read["value_column"]:
        return "a floor at each auction's own value"
    if read.get("random_floors"):
        return "the lowest floor served"
    return "the logged floors" if read["floor_column"] else "no reserve"


def has_warning(report: Report, code: Code) -> bool:
    return any(each["code"] == str(code) for each in report["warnings"])


def was_kept(report: Report) -> bool:
    """Whether `--allow-keep` left the table in use in its place."""
    return report.get("guardrails", {}).get("kept", False)


def interval_in_doubt(report: Report) -> bool:
    """Whether a warning says that the lift may lie well outside its interval."""
    doubts = (Code.FLOORS_NOT_RANDOM, Code.FEW_DAYS)
    return any(has_warning(report, code) for code in doubts)


def against_previous(held: Holdout | None) -> Side | None:
    """How a report's `holdout` stands to the table in use, if there is one."""
    if not held or not (paired := held.get("against_previous")):
        return None
    if (interval := paired["lift_ci95"]) is None:
        return "ahead" if held["optimized"] > paired["previous"] else "level"
    return "ahead" if interval[0] > 0 else "behind" if interval[1] < 0 else "level"


def cost_of_switching(held: Holdout | None, to: str) -> str | None:
    """A clause for a `holdout` that does not beat the table in use, and None for any other."""
    side = against_previous(held)
    if held and side == "behind":
        return f"switching to {to} loses {-(held['against_previous']['lift'] or 0):.2%}"
    return f"switching to {to} brings no clear gain" if side == "level" else None


def ceiling(report: CompareReport) -> str | None:
    """Myerson's auction beside the recommended floors, if it was ranked."""
    ranked = {each["policy"]: each for each in report["policies"]}
    if (own := ranked.get("myerson")) is None:
        return None
    floors, earned = report["recommended_floors"], amount(own["revenue"])
    if own["lift"] is not None:
        earned = f"{lift(own['lift'], own['lift_ci95'])} over {baseline_name(report['input'])}"
    if floors and ranked[floors["policy"]]["revenue"] >= own["revenue"]:
        return f"{own['title']} would not do better: it earns {earned}, and {NEW_RULE}."
    return f"The ceiling is {own['title']}, at {earned}. It {NEW_RULE}."


def rules_rolled_out(report: AbTestReport) -> dict[str, RuleRollout]:
    found = report["rollout"]
    rules = {"lazy": found["lazy"], "eager": found["eager"]} if found else {}
    return {rule: own for rule, own in rules.items() if own}


_FEW_RIVALS = 0.4

IF_BIDDERS = {
    "equilibrium": "settle into a new equilibrium",
    "perfect": "rise to any floor that they can",
    "none": "do not react",
}


def response_in_words(response: str, parameters: Mapping[str, float | None]) -> str:
    """Such as "mixture, with shading 0.4 and unresponsive 0.1". Only epsilon can be None."""
    parts = [
        f"{name} {'a tenth of the median top bid' if value is None else format(value, 'g')}"
        for name, value in parameters.items()
    ]
    return f"{response}, with {' and '.join(parts)}" if parts else response


def lifts_in_words(response: str, lifts: Mapping[str, float]) -> str:
    """A sentence without its full stop."""
    unmoved = f"{lift(lifts['none'])} if no bid changes (response none)"
    assumed = "" if response == "none" else f"{lift(lifts[response])} if bidders respond so, and "
    return f"Against the log with no floor, the table earns {assumed}{unmoved}"


def rehearsal_in_words(market: Rehearsal) -> Iterator[str]:
    """Sentences without their full stops."""
    yield (
        f"On the synthetic market {market['name']}, of {counted(market['slots'], 'slot')}, the "
        f"best floors earn {lift(market['attainable_lift'])} against the start"
    )
    yield (
        f"The tuner earns {lift(market['served_lift'])} while learning and "
        f"{lift(market['final_lift'])} at the end"
    )
    served, final = market["served_share_of_lift"], market["final_share_of_lift"]
    if served is not None and final is not None:
        yield f"That is {served:.0%} and {final:.0%} of the attainable lift"
    if market["alarms"]:
        yield (
            f"It warns of spillover in {market['alarms']:.0%} of the trials, and holds the "
            f"starting floors in {market['holds']:.0%}"
        )


def start_in_words(assumed: Assumed) -> str:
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
    if response == "equilibrium" and share < _FEW_RIVALS:
        return f"{sentence}. Few auctions have a close rival, so take that lift as a ceiling."
    return f"{sentence}."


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
