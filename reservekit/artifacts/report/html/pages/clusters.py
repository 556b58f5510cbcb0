"""The page of `cluster-reserves`: how predictions become reserves."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from reservekit.artifacts.report.formatting import amount, counted
from reservekit.artifacts.report.html.blocks import Chart, Column, JobOutput, Page, Table
from reservekit.artifacts.report.html.columns import (
    MOST_ROWS,
    change,
    count,
    numbers,
    price,
    share,
    shown_of,
    whole_log,
)
from reservekit.artifacts.report.html.pages.replays import lift_stat, replay_page
from reservekit.artifacts.report.html.plot import COLOURS, Axis, Line, line_chart
from reservekit.core.reports.fitting import ClusterReport

_MOST_DOTS = 600
_SHOWN_SHARE = 0.98


def clusters_page(found: JobOutput[ClusterReport]) -> Page:
    report = found.report
    page = replay_page(_without_wild_prices(found))
    curves = list(page.charts[:1])
    if ignored := report["policy"]["ignored_auctions"]:
        note = f"It stops short of the outlying bids of {counted(ignored, 'auction')}"
        note += ", which had no say in the model."
        curves = [replace(each, caption=f"{each.caption} {note}") for each in curves]
    paired = held["against_single"] if (held := report["holdout"]) else None
    return replace(
        page,
        stats=[*page.stats, *lift_stat("Against a single reserve", paired)],
        charts=[*_prediction_charts(found.frames["predictions"]), *curves],
        tables=[_clusters(found.table), _methods(report), *page.tables],
    )


def _without_wild_prices(found: JobOutput[ClusterReport]) -> JobOutput[ClusterReport]:
    """With the curve ending at the highest sampled bid of those that had a say in the model."""
    policy, curve = found.report["policy"], found.frames.get("curve")
    if curve is None or not policy["ignored_auctions"]:
        return found
    bids, prices = found.frames["predictions"]["top_bid"], curve["reserve"]
    start = whole_log(curve, "reserve")["reserve"][0]
    shown = curve.filter(prices <= max(start, policy["single_reserve"], *bids.drop_nulls()))
    return replace(found, frames={**found.frames, "curve": shown})


def _prediction_charts(points: pl.DataFrame) -> Iterator[Chart]:
    points = points.drop_nulls().sort("prediction")
    if points.height == 0:
        return
    dots = points.gather_every(-(-points.height // _MOST_DOTS))
    right, top = (points[name].quantile(_SHOWN_SHARE) or 0.0 for name in ("prediction", "top_bid"))
    yield line_chart(
        "Reserves against the predicted bid",
        [
            Line("Top bid", dots["prediction"], dots["top_bid"], colour=COLOURS[0], style="dots"),
            Line("Reserve", points["prediction"], points["reserve"], colour=COLOURS[1]),
        ],
        Axis("Predicted top bid", limits=(min(points["prediction"][0], 0), 1.05 * right)),
        Axis("Price", limits=(0, 1.1 * top)),
        "A sample of auctions, each predicted by a fit that did not see it. Those under the line "
        "go unsold. The highest few are off the chart.",
    )


def _clusters(table: pl.DataFrame) -> Table:
    shown = table.head(MOST_ROWS)
    spans = [
        "No prediction" if low is None else f"{amount(low)} to {amount(high)}"
        for low, high in shown.select("prediction_from", "prediction_to").iter_rows()
    ]
    rules = [
        price(reserve)
        if reserve is not None
        else f"{slope:.3g} \N{MULTIPLICATION SIGN} prediction {intercept:+.4g}".removesuffix(" +0")
        for reserve, slope, intercept in shown.select("reserve", "slope", "intercept").iter_rows()
    ]
    lifts = [
        new / old - 1 if old > 0 else None
        for old, new in shown.select("baseline", "revenue").iter_rows()
    ]
    return Table(
        "Clusters",
        [
            Column("Predicted top bid", spans, numeric=False),
            Column("Reserve", rules, numeric=False),
            numbers("Auctions", shown["auctions"], count, minor=True),
            numbers("Sold", shown["sell_through"], share, minor=True),
            numbers("Lift", lifts, change, bars=True),
        ],
        f"On the fitted auctions. {shown_of(table.height, 'first', 'clusters')}",
    )


def _methods(report: ClusterReport) -> Table:
    methods, chosen = report["validation"]["methods"], report["policy"]["method"]
    tried = list(methods.values())
    return Table(
        "Methods tried",
        [
            Column("Method", list(methods), numeric=False),
            Column("Predictor", [each["predictor"] or "" for each in tried], False, minor=True),
            numbers("Clusters", [each["clusters"] for each in tried], count, minor=True),
            numbers(
                "Against a single reserve",
                [each["lift_over_single"] for each in tried],
                change,
                bars=True,
            ),
        ],
        "Each at its best, on validation auctions. The chosen one is marked.",
        list(methods).index(chosen),
    )
