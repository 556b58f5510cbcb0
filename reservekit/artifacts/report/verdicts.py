"""What a report's figures amount to, so that a page, a summary and a warning say the same."""

from typing import Literal

from reservekit.artifacts.report.formatting import amount, lift
from reservekit.core.reports.fitting import CompareReport
from reservekit.core.reports.planning import AbTestReport, RuleRollout
from reservekit.core.reports.shared import Holdout, Input, Report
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
