"""The page of `compare`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from reservekit.artifacts.report.formatting import amount, as_total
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
from reservekit.artifacts.report.verdicts import NEW_RULE, NO_FLOORS, baseline_name, ceiling
from reservekit.core.reports.fitting import CompareReport, RankedPolicy, Recommended, Skipped
from reservekit.core.reports.shared import Holdout
from reservekit.core.warnings import Code

_UNTESTED = str(Code.UNTESTED)
_BEATEN, _CEILING = "#9aa5b1", COLOURS[1]
_LEGEND = (("Not clearly beaten", COLOURS[0]), ("Clearly beaten", _BEATEN))


def compare_page(found: JobOutput[CompareReport]) -> Page:
    report = found.report
    floors, policies = report["recommended_floors"], report["policies"]
    chosen = floors or report["recommended"]
    held = floors["holdout"] if floors else report["holdout"]
    baseline = baseline_name(report["input"])
    detail, stats = [f"Measured on {held['auctions']:,} auctions that no fit saw."], []
    if chosen["beats_previous"] is False:
        detail.append(previous_sentence(held))
    if chosen["policy"] != "none":
        detail.append(interval_sentence(held, baseline))
        before = f"from {as_total(held['baseline'], report)}"
        earned = Stat("Revenue, held out", amount(held["optimized"]), before)
        stats = [*held_stats(held), earned, *effect_stats(held, "held out")]
    answer, tone = _answer(report, chosen, held, baseline)
    ready = chosen["beats_previous"] is not False and _UNTESTED not in chosen["warnings"]
    label = "Recommended" if ready else "Best of those tried"
    detail += [f"{label}: {chosen['title']}."] * (not ready) + [chosen["reason"]]
    detail += filter(None, [ceiling(report) if floors else NO_FLOORS])
    own = "breakdown" if chosen["policy"] == report["recommended"]["policy"] else "floors_breakdown"
    curves = reserve_charts(found.frames["curve"])[:1] if "curve" in found.frames else []
    return Page(
        answer,
        " ".join(detail),
        tone,
        stats,
        [policy_chart(policies, chosen["policy"], baseline, label), *curves],
        [
            _ranking(policies, chosen, label),
            *_skipped(report["skipped"]),
            *lift_tables(found.frames.get(own), "held-out auctions", baseline),
        ],
        list(_steps(chosen)),
    )


def _answer(
    report: CompareReport, chosen: Recommended, held: Holdout, baseline: str
) -> tuple[str, Tone]:
    title = chosen["title"]
    if _UNTESTED in chosen["warnings"]:
        return f"Do not ship yet: {title} ranks best, but its final fit is untested", "bad"
    if unbeaten := previous_verdict(held, title):
        return unbeaten
    if chosen["policy"] == "none":
        verb = "Keep" if baseline == "the logged floors" else "Ship"
        return f"{verb} {title}: no floors that were tried clearly earn more", "doubt"
    tone: Tone = "good" if held["gain_ci95"][0] > 0 else "doubt"
    gain = "" if held["lift"] is None else f"{held['lift']:.2%} more than {baseline}"
    if chosen["is_floors"]:
        return f"Ship {title}{gain and f', for {gain}'}", tone
    return f"{title} earns {gain or 'the most'}, but needs a new auction rule", "doubt"


def _steps(chosen: Recommended) -> Iterator[Step]:
    if chosen["command"]:
        before = [] if chosen["is_floors"] else [f"{chosen['title']} {NEW_RULE}."]
        before += [UNTESTED] * (_UNTESTED in chosen["warnings"])
        yield Step(" ".join([*before, "To fit it:"]), chosen["command"])


def _verdicts(policies: Sequence[RankedPolicy], chosen: str, label: str) -> list[tuple[str, str]]:
    """Each policy's standing in words, and its colour."""
    earned = next(each["revenue"] for each in policies if each["policy"] == chosen)

    def verdict(each: RankedPolicy) -> tuple[str, str]:
        if each["policy"] == chosen:
            return label, GOOD
        if each["policy"] == "myerson" and each["revenue"] > earned:
            return "Ceiling", _CEILING
        if rival := each.get("beaten_by_floors"):
            return f"Beaten by {rival}", _BEATEN
        return "Not clearly beaten", COLOURS[0]

    return list(map(verdict, policies))


def policy_chart(
    policies: Sequence[RankedPolicy],
    chosen: str,
    baseline: str = "no reserve",
    label: str = "Recommended",
) -> Chart:
    """Each policy's held-out lift with its interval, or its gain if the baseline earns nothing."""
    relative = all(each["lift"] is not None for each in policies)
    colours = [colour for _, colour in _verdicts(policies, chosen, label)]
    estimates = [
        Estimate(
            each["policy"],
            (each["lift"] or 0.0) if relative else each["revenue"],
            (relative and each["lift_ci95"]) or each["gain_ci95"],
            colour,
        )
        for each, colour in zip(policies, colours, strict=True)
    ]
    across = (
        Axis(f"Held-out lift over {baseline}", "change") if relative else Axis("Held-out revenue")
    )
    chart = interval_chart(
        "Lift by policy", estimates, across, "Each line is a paired 95% interval."
    )
    legend = ((label, GOOD), ("Ceiling", _CEILING), *_LEGEND)
    return replace(chart, legend=tuple(each for each in legend if each[1] in colours))


def _ranking(policies: Sequence[RankedPolicy], chosen: Recommended, label: str) -> Table:
    verdicts = [each for each, _ in _verdicts(policies, chosen["policy"], label)]
    level = chosen["level"]
    return Table(
        "Ranking",
        [
            Column("Policy", [each["policy"] for each in policies], numeric=False),
            Column("What it is", [each["title"] for each in policies], numeric=False, minor=True),
            numbers("Lift", [each["lift"] for each in policies], change),
            numbers("95% interval", [each["lift_ci95"] for each in policies], bounds, minor=True),
            numbers("Fitted lift", [each["fitted_lift"] for each in policies], change, minor=True),
            numbers("Sold", [each["sell_through"] for each in policies], share),
            Column("Verdict", verdicts, numeric=False),
        ],
        "On the held-out auctions. A policy is clearly beaten when other floors' paired "
        f"{level:.1%} interval over it lies above zero. A fitted lift far above the held-out one "
        "is memorised.",
        verdicts.index(label),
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
