"""The page of `optimize-myerson`: each bidder's marginal revenue curve."""

from dataclasses import replace

import polars as pl

from reservekit.artifacts.report.html.blocks import Chart, JobOutput, Page, Step
from reservekit.artifacts.report.html.columns import key_text
from reservekit.artifacts.report.html.pages.replays import MYERSON, fit_page, lift_stat
from reservekit.artifacts.report.html.plot import COLOURS, Axis, Line, line_chart
from reservekit.artifacts.report.html.reserves import busiest, key_names, reserve_tables
from reservekit.artifacts.report.verdicts import NEW_RULE
from reservekit.core.reports.fitting import MyersonReport
from reservekit.core.reports.shared import Lift
from reservekit.market.auctions import ANY

_SHOWN_UP_TO = 3.0
_NOT_FLOORS = Step(
    f"Myerson's auction {NEW_RULE}: the winner is chosen by marginal revenue. The reserves below "
    "will not earn this on their own. For floors, use compare or optimize-eager-lp."
)


def myerson_page(found: JobOutput[MyersonReport]) -> Page:
    report, reserves = found.report, found.frames["reserves"]
    chart = _curves(found.table, reserves, report["settings"]["seller_value"])
    if report["revenue"]["optimized"] is None:
        return Page(
            "The curves are fitted, but this log cannot show what they earn",
            "Replaying the optimal auction takes every bid, and this log has only the top two.",
            "doubt",
            charts=[chart],
            tables=list(reserve_tables(reserves)),
        )
    page = fit_page(replace(found, table=reserves), MYERSON)
    stats, held = list(page.stats), report["single_reserve"]["holdout"]
    if held:
        paired = Lift(lift=held["myerson_lift"], lift_ci95=held["myerson_lift_ci95"])
        stats += lift_stat("Against a single reserve", paired)
    answer = f"{page.answer}, but needs a new auction rule" if page.tone == "good" else page.answer
    charts = [chart, *page.charts[:1]]
    return replace(page, answer=answer, stats=stats, charts=charts, steps=[_NOT_FLOORS])


def _curves(points: pl.DataFrame, reserves: pl.DataFrame, seller_value: float) -> Chart:
    """Those of the busiest bidders in the largest segment."""
    *by, _ = key_names(reserves)
    named = reserves.filter(reserves["bidder"] != ANY)
    segment = busiest(named if named.height else reserves, 1).row(0)[: len(by)]
    for name, value in zip(by, segment, strict=True):
        points, reserves = (frame.filter(frame[name] == value) for frame in (points, reserves))
    shown, lines = busiest(reserves, len(COLOURS)), []
    for bidder, reserve in shown.select("bidder", "reserve").iter_rows():
        curve = points.filter(points["bidder"] == bidder)
        label = "* (any other)" if bidder == ANY else key_text([bidder])
        mark = (reserve, seller_value)
        lines.append(Line(label, curve["bid"], curve["marginal_revenue"], mark=mark))
    reach = _SHOWN_UP_TO * max(shown["reserve"].to_list()) or max(points["bid"].to_list())
    where = f"In {key_text(segment)}. " if set(segment) - {ANY} else ""
    some = f" The {shown.height} busiest of {reserves.height:,} are drawn."
    return line_chart(
        "Marginal revenue curves",
        lines,
        Axis("Bid", limits=(0, reach)),
        Axis("Marginal revenue", limits=(-reach / 2, reach)),
        f"{where}The bid with the highest marginal revenue wins, if that reaches the seller value. "
        f"A dot marks each reserve.{some if reserves.height > shown.height else ''}",
        level=seller_value,
    )
