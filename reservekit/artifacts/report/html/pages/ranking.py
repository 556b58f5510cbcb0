"""The page of `compare`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from reservekit.artifacts.report.formatting import amount
from reservekit.artifacts.report.html.blocks import (
    Chart,
    Column,
    JobOutput,
    Page,
    Stat,
    Step,
    Table,
    Tone,
)
from reservekit.artifacts.report.html.columns import bounds, change, numbers, share
from reservekit.artifacts.report.html.curves import reserve_charts
from reservekit.artifacts.report.html.pages.replays import (
    UNTESTED,
    effect_stats,
    held_stats,
    interval_sentence,
    lift_tables,
    previous_sentence,
    previous_verdict,
)
from reservekit.artifacts.report.html.plot import COLOURS, GOOD, Axis, Estimate, interval_chart
from reservekit.artifacts.report.verdicts import NEW_RULE, baseline_name, best_floors
from reservekit.core.reports.fitting import CompareReport, RankedPolicy, Skipped
from reservekit.core.warnings import Code

_UNTESTED = str(Code.UNTESTED)
_DOUBTS = (Code.UNTESTED, Code.PREVIOUS_NOT_BEATEN, Code.NO_LIFT)
_BEATEN = "#9aa5b1"
_LEGEND = (("Not clearly beaten", COLOURS[0]), ("Clearly beaten", _BEATEN))


def compare_page(found: JobOutput[CompareReport]) -> Page:
    report = found.report
    chosen, held, policies = report["recommended"], report["holdout"], report["policies"]
    baseline = baseline_name(report["input"])
    detail, stats = [f"Measured on {held['auctions']:,} auctions that no fit saw."], []
    if chosen["beats_previous"] is False:
        detail.append(previous_sentence(held))
    if chosen["policy"] != "none":
        detail.append(interval_sentence(held, baseline))
        before = f"from {amount(held['baseline'])}"
        earned = Stat("Revenue, held out", amount(held["optimized"]), before)
        stats = [*held_stats(held), earned, *effect_stats(held, "held out")]
    answer, tone = _answer(report, baseline)
    ready = chosen["beats_previous"] is not False and _UNTESTED not in chosen["warnings"]
    label = "Recommended" if ready else "Best of those tried"
    detail += [f"{label}: {chosen['title']}."] * (not ready) + [chosen["reason"]]
    curves = reserve_charts(found.frames["curve"])[:1] if "curve" in found.frames else []
    return Page(
        answer,
        " ".join(detail),
        tone,
        stats,
        [policy_chart(policies, baseline, label), *curves],
        [
            _ranking(report, label),
            *_skipped(report["skipped"]),
            *lift_tables(found.frames.get("breakdown"), "held-out auctions", baseline),
        ],
        list(_steps(report)),
    )


def _answer(report: CompareReport, baseline: str) -> tuple[str, Tone]:
    chosen, held = report["recommended"], report["holdout"]
    title = chosen["title"]
    if _UNTESTED in chosen["warnings"]:
        return f"Do not ship yet: {title} ranks best, but its final fit is untested", "bad"
    if unbeaten := previous_verdict(held, title):
        return unbeaten
    if chosen["policy"] == "none":
        verb = "Keep" if report["input"]["floor_column"] else "Ship"
        return f"{verb} {title}: none of the policies clearly earns more", "doubt"
    tone: Tone = "good" if held["gain_ci95"][0] > 0 else "doubt"
    gain = "" if held["lift"] is None else f"{held['lift']:.2%} more than {baseline}"
    if chosen["is_floors"]:
        return f"Ship {title}{gain and f', for {gain}'}", tone
    answer = f"{title} earns {gain or 'the most'}, but needs a new auction rule"
    if (floors := report["recommended_floors"]) and floors["command"]:
        answer += f". The best floors: {floors['title']}"
        if any(str(code) in floors["warnings"] for code in _DOUBTS):
            return f"{answer}, with warnings", "doubt"
    return answer, tone


def _steps(report: CompareReport) -> Iterator[Step]:
    chosen = report["recommended"]
    if chosen["command"]:
        before = [] if chosen["is_floors"] else [f"{chosen['title']} {NEW_RULE}."]
        before += [UNTESTED] * (_UNTESTED in chosen["warnings"])
        yield Step(" ".join([*before, "To fit it:"]), chosen["command"])
    if sentence := best_floors(report):
        command = floors["command"] if (floors := report["recommended_floors"]) else None
        yield Step(f"{sentence} To fit those floors:" if command else sentence, command)


def policy_chart(
    policies: Sequence[RankedPolicy], baseline: str = "no reserve", chosen: str = "Recommended"
) -> Chart:
    """Each policy's held-out lift with its interval, or its gain if the baseline earns nothing."""
    relative = all(each["lift"] is not None for each in policies)

    estimates = [
        Estimate(
            each["policy"],
            (each["lift"] or 0.0) if relative else each["revenue"],
            (relative and each["lift_ci95"]) or each["gain_ci95"],
            GOOD if each["recommended"] else _BEATEN if each["beaten_by"] else COLOURS[0],
        )
        for each in policies
    ]
    across = (
        Axis(f"Held-out lift over {baseline}", "change") if relative else Axis("Held-out revenue")
    )
    chart = interval_chart(
        "Lift by policy", estimates, across, "Each line is a paired 95% interval."
    )
    return replace(chart, legend=((chosen, GOOD), *_LEGEND))


def _ranking(report: CompareReport, chosen: str) -> Table:
    policies, level = report["policies"], report["recommended"]["level"]
    floors = best["policy"] if (best := report["recommended_floors"]) else None
    verdicts = [
        chosen
        if each["recommended"]
        else "Best among floors"
        if each["policy"] == floors
        else f"Beaten by {each['beaten_by']}"
        if each["beaten_by"]
        else "Not clearly beaten"
        for each in policies
    ]
    return Table(
        "Ranking",
        [
            Column("Policy", [each["policy"] for each in policies], numeric=False),
            Column("What it is", [each["title"] for each in policies], numeric=False, minor=True),
            numbers("Lift", [each["lift"] for each in policies], change),
            numbers("95% interval", [each["lift_ci95"] for each in policies], bounds, minor=True),
            numbers("Fitted lift", [each["fitted_lift"] for each in policies], change, minor=True),
            numbers("Sold", [each["sell_through"] for each in policies], share),
            numbers("Welfare", [each["welfare"] for each in policies], minor=True),
            Column("Verdict", verdicts, numeric=False),
        ],
        f"On the held-out auctions. A policy is clearly beaten when another's paired {level:.1%} "
        "interval over it lies above zero. A fitted lift far above the held-out one is memorised.",
        [each["recommended"] for each in policies].index(True),
    )


def _skipped(skipped: Sequence[Skipped]) -> Iterator[Table]:
    if skipped:
        yield Table(
            "Skipped",
            [
                Column("Policy", [each["policy"] for each in skipped], numeric=False),
                Column("Why", [each["reason"] for each in skipped], numeric=False),
            ],
        )
