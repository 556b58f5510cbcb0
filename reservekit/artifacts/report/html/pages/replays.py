"""The pages of the optimisers and of `evaluate`: what some reserves earn, and where."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from reservekit.artifacts.report.formatting import amount, as_total, counted
from reservekit.artifacts.report.html import columns
from reservekit.artifacts.report.html.blocks import JobOutput, Page, Stat, Table, Tone
from reservekit.artifacts.report.html.columns import (
    MOST_ROWS,
    bounds,
    change,
    count,
    numbers,
    share,
)
from reservekit.artifacts.report.html.curves import reserve_charts
from reservekit.artifacts.report.html.reserves import evidence_charts, reserve_tables
from reservekit.artifacts.report.verdicts import (
    NEW_RULE,
    against_previous,
    baseline_name,
    cost_of_switching,
    has_warning,
)
from reservekit.core.reports.files import EvaluateReport
from reservekit.core.reports.shared import Holdout, Lift, ReplayReport, Revenue
from reservekit.core.warnings import Code


@dataclass(frozen=True)
class Subject:
    """What a headline is about, as it is written inside a sentence."""

    name: str
    plural: bool

    def does(self, one: str, many: str) -> str:
        return f"{self.name[0].upper()}{self.name[1:]} {many if self.plural else one}"


RESERVES = Subject("these reserves", plural=True)
MYERSON = Subject("Myerson's auction", plural=False)
UNTESTED = "The fit on the whole log is not the one that was measured: see the warnings."


def fit_page(found: JobOutput[ReplayReport], subject: Subject = RESERVES) -> Page:
    """For an optimiser whose result is a reserve table."""
    page = replay_page(found, subject)
    charts = [*page.charts, *evidence_charts(found.table)]
    return replace(page, charts=charts, tables=[*reserve_tables(found.table), *page.tables])


def replay_page(found: JobOutput[ReplayReport], subject: Subject = RESERVES) -> Page:
    """What any optimiser has to show: its held-out lift, and where that comes from."""
    report = found.report
    held, baseline = report["holdout"], baseline_name(report["input"])
    if held is None:
        answer = f"The lift of {subject.name} is untested"
        detail = (
            "No auctions were held out. The figures here come from the auctions that the fit "
            "saw, and overstate what to expect."
        )
        tone: Tone = "doubt"
    else:
        answer, tone = _verdict(held, baseline, subject)
        detail = f"Measured on {held['auctions']:,} auctions that the fit never saw. "
        detail += interval_sentence(held, baseline)
        if has_warning(report, Code.UNTESTED):
            answer = f"Do not ship {subject.name} yet: the held-out lift is that of another fit"
            detail, tone = f"{UNTESTED} {detail}", "bad"
        elif unbeaten := previous_verdict(held, subject.name):
            answer, tone = unbeaten
            detail = f"{previous_sentence(held)} {detail}"
    curves = reserve_charts(found.frames["curve"]) if "curve" in found.frames else []
    where = "held-out auctions" if held else "the fitted auctions"
    return Page(
        answer,
        detail,
        tone,
        list(_stats(report, "Lift on the fitted log")),
        curves,
        list(lift_tables(found.frames.get("breakdown"), where, baseline)),
    )


def evaluate_page(found: JobOutput[EvaluateReport]) -> Page:
    report = found.report
    revenue, baseline = report["revenue"], baseline_name(report["input"])
    new_rule = report["settings"]["mechanism"] == "myerson"
    answer, tone = _verdict(revenue, baseline, MYERSON if new_rule else RESERVES)
    detail = (
        f"Replayed on {counted(report['input']['auctions'], 'auction')}. "
        f"{interval_sentence(revenue, baseline)} If the reserves were fitted on these same "
        "auctions, this overstates what to expect."
    )
    if new_rule:
        detail += f" It {NEW_RULE}."
    fallback = Stat("Met a fallback or no row", share(report["fallback_share"]), "of auctions")
    stats = [*_stats(report, "Lift on this log"), fallback]
    tables = list(lift_tables(found.table, "this log", baseline))
    return Page(answer, detail, tone, stats, [], tables)


def lift_tables(breakdown: pl.DataFrame | None, where: str, baseline: str) -> Iterator[Table]:
    """Lift by segment and by bidder, for those that earn most."""
    if breakdown is None:
        return
    named = breakdown.columns[: breakdown.get_column_index("level")]
    by = [name for name in named if name != "bidder"]
    for level, keys in (("segment", by), ("bidder", ["bidder"])):
        earns = (breakdown["baseline"] > 0) | (breakdown["optimized"] > 0)
        rows = breakdown.filter((breakdown["level"] == level) & earns)
        if rows.height < 2:
            continue
        shown = rows.sort(["baseline", "optimized"], descending=True, maintain_order=True)
        shown = shown.head(MOST_ROWS)
        gained, lost = (
            (rows["optimized"] > rows["baseline"]).sum(),
            (rows["optimized"] < rows["baseline"]).sum(),
        )
        yield Table(
            "Lift by segment" if level == "segment" else "What each bidder pays",
            [
                *columns.keys(shown, keys),
                numbers("Auctions", shown["auctions"], count, minor=True),
                numbers(baseline.removeprefix("the ").capitalize(), shown["baseline"], minor=True),
                numbers("With reserves", shown["optimized"], minor=True),
                numbers("Sold", shown["sell_through"], share, minor=len(keys) > 1),
                numbers(
                    "Lift" if level == "segment" else "Change", shown["lift"], change, bars=True
                ),
            ],
            f"On {where}, revenue rises for {gained:,} and falls for {lost:,}. A row with few "
            f"auctions is mostly noise. {columns.shown_of(rows.height, 'largest', f'{level}s')}",
        )


def _verdict(earned: Holdout | Revenue, baseline: str, subject: Subject) -> tuple[str, Tone]:
    lift, interval, earns = earned["lift"], earned["lift_ci95"], subject.does("earns", "earn")
    if lift is None or interval is None:
        if earned["optimized"] <= 0:
            return f"These auctions earn nothing, with {subject.name} or without", "doubt"
        return f"{earns} {amount(earned['optimized'])}, against nothing with {baseline}", "good"
    if interval[0] > 0:
        return f"{earns} {lift:.2%} more than {baseline}", "good"
    if interval[1] < 0:
        return f"{earns} {-lift:.2%} less than {baseline}", "bad"
    return f"{subject.does('does', 'do')} not clearly earn more than {baseline}", "doubt"


def previous_verdict(held: Holdout, name: str) -> tuple[str, Tone] | None:
    """The headline when there is a table in use, and it is not beaten."""
    if (cost := cost_of_switching(held, name)) is None:
        return None
    tone: Tone = "bad" if against_previous(held) == "behind" else "doubt"
    return f"The table in use is not beaten: {cost}", tone


def previous_sentence(held: Holdout) -> str:
    if (interval := held["against_previous"]["lift_ci95"]) is None:
        return "Neither earns anything."
    return (
        f"The 95% interval of the lift over the table in use is {bounds(interval)}, which flatters "
        "that table if it was fitted on this log."
    )


def interval_sentence(earned: Holdout | Revenue, baseline: str) -> str:
    if (interval := earned["lift_ci95"]) is None:
        return "There is no lift to give, as the baseline is zero."
    return f"The 95% interval of the lift over {baseline} is {bounds(interval)}."


def _stats(report: ReplayReport, own_lift: str) -> Iterator[Stat]:
    revenue = report["revenue"]
    if report["holdout"]:
        yield from held_stats(report["holdout"])
    totals = f"{amount(revenue['baseline'])} to {as_total(revenue['optimized'], report)}"
    if revenue["lift"] is None:
        note = f"from nothing with {baseline_name(report['input'])}"
        yield Stat("Revenue", as_total(revenue["optimized"], report), note)
    else:
        yield Stat(own_lift, change(revenue["lift"]), totals)
    held = report["holdout"]
    yield from effect_stats(held, "held out") if held else effect_stats(report, "this log")
    if ratio := revenue.get("certified_ratio"):
        # A proven share is never rounded up.
        proven = share(math.floor(1000 * ratio) / 1000)
        yield Stat("Proven share of the best", proven, "of any eager reserves on this log")


def held_stats(held: Holdout) -> Iterator[Stat]:
    if held["lift"] is not None:
        yield Stat("Held-out lift", change(held["lift"]), f"on {held['auctions']:,} auctions")
    yield from lift_stat("Against the previous table", held.get("against_previous"))


def lift_stat(label: str, paired: Lift | None) -> Iterator[Stat]:
    if paired and paired["lift"] is not None and paired["lift_ci95"]:
        yield Stat(label, change(paired["lift"]), bounds(paired["lift_ci95"]))


def effect_stats(sections: Holdout | ReplayReport, where: str) -> Iterator[Stat]:
    """What reserves cost: sales, and the value of those sales."""
    sold, welfare = sections["sell_through"], sections["welfare"]
    before = f"from {share(sold['baseline'])}"
    yield Stat(f"Sell-through, {where}", share(sold["optimized"]), before)
    if welfare["baseline"] > 0:
        lost = change(welfare["optimized"] / welfare["baseline"] - 1)
        yield Stat(f"Welfare, {where}", lost, "value to whoever gets the item")
