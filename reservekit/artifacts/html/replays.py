"""The pages of the optimisers and of `evaluate`: what some reserves earn, and where."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from reservekit.artifacts.html import columns
from reservekit.artifacts.html.blocks import Findings, Page, Stat, Table, Tone
from reservekit.artifacts.html.columns import MOST_ROWS, bounds, change, count, numbers, share
from reservekit.artifacts.html.curves import reserve_charts
from reservekit.artifacts.html.reserves import evidence_charts, reserve_tables
from reservekit.artifacts.reports import Report
from reservekit.artifacts.words import amount


def fit_page(found: Findings) -> Page:
    """For an optimiser whose result is a reserve table."""
    page = replay_page(found)
    charts = [*page.charts, *evidence_charts(found.table)]
    return replace(page, charts=charts, tables=[*reserve_tables(found.table), *page.tables])


def replay_page(found: Findings) -> Page:
    """What any optimiser has to show: its held-out lift, and where that comes from."""
    report = found.report
    held = report["holdout"]
    if held is None:
        answer = "The lift of these reserves is untested"
        detail = (
            "No auctions were held out. The figures here come from the auctions that the reserves "
            "were fitted on, and overstate what to expect."
        )
        tone: Tone = "doubt"
    else:
        answer, tone = _verdict(held)
        detail = f"Measured on {held['auctions']:,} auctions that the fit never saw. "
        detail += interval_sentence(held)
    curves = reserve_charts(found.frames["curve"]) if "curve" in found.frames else []
    where = "held-out auctions" if held else "the fitted auctions"
    return Page(
        answer,
        detail,
        tone,
        list(_stats(report, "Lift on the fitted log")),
        curves,
        list(lift_tables(found.frames.get("breakdown"), where)),
    )


def evaluate_page(found: Findings) -> Page:
    report = found.report
    revenue = report["revenue"]
    answer, tone = _verdict(revenue)
    detail = (
        f"Replayed on {report['input']['auctions']:,} auctions. {interval_sentence(revenue)} If "
        "the reserves were fitted on these same auctions, this overstates what to expect."
    )
    fallback = Stat("Met a fallback or no row", share(report["fallback_share"]), "of auctions")
    stats = [*_stats(report, "Lift on this log"), fallback]
    return Page(answer, detail, tone, stats, [], list(lift_tables(found.table, "this log")))


def lift_tables(breakdown: pl.DataFrame | None, where: str) -> Iterator[Table]:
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
                numbers("No reserve", shown["baseline"], minor=True),
                numbers("With reserves", shown["optimized"], minor=True),
                numbers("Sold", shown["sell_through"], share, minor=len(keys) > 1),
                numbers(
                    "Lift" if level == "segment" else "Change", shown["lift"], change, bars=True
                ),
            ],
            f"On {where}, revenue rises for {gained:,} and falls for {lost:,}. A row with few "
            f"auctions is mostly noise. {columns.shown_of(rows.height, 'largest', f'{level}s')}",
        )


def _verdict(earned: Mapping[str, Any]) -> tuple[str, Tone]:
    lift, interval = earned["lift"], earned["lift_ci95"]
    if lift is None:
        if earned["optimized"] <= 0:
            return "These auctions earn nothing, with these reserves or without", "doubt"
        return f"These reserves earn {amount(earned['optimized'])} where none earns nothing", "good"
    if interval[0] > 0:
        return f"These reserves earn {lift:.2%} more than no reserve", "good"
    if interval[1] < 0:
        return f"These reserves earn {-lift:.2%} less than no reserve", "bad"
    return "These reserves do not clearly earn more than no reserve", "doubt"


def interval_sentence(earned: Mapping[str, Any]) -> str:
    if (interval := earned["lift_ci95"]) is None:
        return "There is no lift to give, as the baseline is zero."
    return f"The 95% interval of the lift is {bounds(interval)}."


def _stats(report: Report, own_lift: str) -> Iterator[Stat]:
    revenue = report["revenue"]
    if report["holdout"]:
        yield from held_stats(report["holdout"])
    totals = f"{amount(revenue['baseline'])} to {amount(revenue['optimized'])}"
    if revenue["lift"] is None:
        yield Stat("Revenue", amount(revenue["optimized"]), "from nothing with no reserve")
    else:
        yield Stat(own_lift, change(revenue["lift"]), totals)
    yield from effect_stats(report["holdout"] or report)
    if ratio := revenue.get("certified_ratio"):
        # A proven share is never rounded up.
        proven = share(math.floor(1000 * ratio) / 1000)
        yield Stat("Proven share of the best", proven, "of any eager reserves on this log")


def held_stats(held: Mapping[str, Any]) -> Iterator[Stat]:
    if held["lift"] is not None:
        yield Stat("Held-out lift", change(held["lift"]), f"on {held['auctions']:,} auctions")
    if (previous := held.get("against_previous")) and previous["lift"] is not None:
        yield Stat(
            "Against the previous table", change(previous["lift"]), bounds(previous["lift_ci95"])
        )


def effect_stats(sections: Mapping[str, Any]) -> Iterator[Stat]:
    """What reserves cost: sales, and the value of those sales."""
    sold, welfare = sections["sell_through"], sections["welfare"]
    yield Stat("Sell-through", share(sold["optimized"]), f"from {share(sold['baseline'])}")
    if welfare["baseline"] > 0:
        lost = change(welfare["optimized"] / welfare["baseline"] - 1)
        yield Stat("Welfare", lost, "value to whoever gets the item")
