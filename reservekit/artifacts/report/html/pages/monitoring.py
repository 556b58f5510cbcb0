"""The page of `monitor`: what the live floors earn, and how that has gone over time."""

from collections.abc import Iterable, Sequence
from datetime import date

import numpy as np
import polars as pl

from reservekit.artifacts.report.html import columns
from reservekit.artifacts.report.html.blocks import (
    Chart,
    Column,
    JobOutput,
    Page,
    Stat,
    Table,
    Tone,
)
from reservekit.artifacts.report.html.canvas import MUTED
from reservekit.artifacts.report.html.columns import bounds, change, count, numbers, share
from reservekit.artifacts.report.html.pages.replays import lift_stat
from reservekit.artifacts.report.html.plot import (
    GOOD,
    Axis,
    Estimate,
    Line,
    interval_chart,
    line_chart,
)
from reservekit.artifacts.report.verdicts import money, periods_in_words
from reservekit.core.arrays import Floats
from reservekit.core.reports.live import AUCTIONS_IN_A_PRICE, LivePeriod, LiveResult, MonitorReport

_TONES: dict[str, Tone] = {"gaining": "good", "losing": "bad"}


def monitor_page(found: JobOutput[MonitorReport]) -> Page:
    live, currency = found.report["live"], found.report["input"]["currency"]
    measured = [each for each in live["periods"] if each["gain"] is not None]
    tone = _TONES.get(live["verdict"], "doubt")
    charts = _over_time(live, currency) if len(measured) > 1 else _this_log(live)
    tables = [_segments(found.table, live)] if live["segments"] and live["gain"] is not None else []
    return Page(
        live["summary"],
        _detail(found.report),
        "doubt" if tone == "good" and found.report["warnings"] else tone,
        _stats(live, currency, bool(found.report["settings"].get("history")) or len(measured) > 1),
        charts,
        [*tables, *([_arms(live)] if live["arms"] else [])],
    )


def _detail(report: MonitorReport) -> str:
    live = report["live"]
    if live["gain"] is None:
        return "A lift needs auctions with the floors and others without, side by side."
    units = "Prices are for a thousand auctions, and money is a thousandth of their sum."
    if live["prices"] != "cpm":
        units = "Money is the sum of the logged prices."
    if (total := live["cumulative"]) and total["periods"] > 1:
        units += (
            " The running total holds each period against its own control, so it can differ from "
            "this log taken whole."
        )
    return (
        "The control is the share of the traffic that ran without these floors. The gain is what "
        f"the other auctions paid, less what as many paid in the control. {units}"
    )


def _stats(live: LiveResult, currency: str | None, has_history: bool) -> list[Stat]:
    stats = []
    if has_history and (total := live["cumulative"]):
        note = ""
        if interval := total["money_ci95"]:
            note = f"95% interval {money(interval[0], None)} to {money(interval[1], None)}"
        over = periods_in_words(live, total["periods"])
        stats.append(Stat(f"Gain over {over}", money(total["money"], currency), note))
        stats += lift_stat(f"Lift over {over}", total)
    elif live["money"] is not None:
        stats.append(Stat("Gain in this log", money(live["money"], currency)))
    if live["gain"] is not None:
        sold, title = live["sell_through"], "Sell-through"
        if has_history and (last := live["periods"][-1])["lift"] is not None:
            sold = last["sell_through"]
            title = f"Sell-through on {last['day']}" if last["day"] else "Latest sell-through"
            stats += lift_stat(f"Lift on {last['day']}" if last["day"] else "Latest lift", last)
        else:
            stats += lift_stat("Lift in this log", live)
        note = f"{share(sold['control'] or 0)} in the control"
        stats.append(Stat(title, share(sold["floors"] or 0), note))
    if live["no_floors"]:
        note = "They came late or not at all. These auctions count on neither side."
        stats.append(Stat("Had no floors", share(live["no_floors_share"]), note))
    return stats


def _over_time(live: LiveResult, currency: str | None) -> list[Chart]:
    periods = [each for each in live["periods"] if each["gain"] is not None]
    x, axis = _days(periods)
    per = AUCTIONS_IN_A_PRICE[live["prices"]]
    running = Line("", x, [each["running_gain"] / per for each in periods], colour=GOOD)
    low, high = zip(*(each["lift_ci95"] or (None, None) for each in periods), strict=True)
    lifts = Line("", x, _floats(p["lift"] for p in periods), (_floats(low), _floats(high)))
    floors = Line("", x, _floats(each["mean_floor"] for each in periods))
    sold = [
        Line("With floors", x, _floats(each["sell_through"]["floors"] for each in periods)),
        Line("Control", x, _floats(p["sell_through"]["control"] for p in periods), colour=MUTED),
    ]
    return [
        line_chart(
            f"Running gain{f' in {currency}' if currency else ''}",
            [running],
            axis,
            Axis("Gain so far"),
            "Each period is held against its own control. The line falls while the floors lose.",
            level=0,
        ),
        line_chart(
            "Lift", [lifts], axis, Axis("Over the control", "change"), "With its 95% interval.", 0
        ),
        line_chart(
            "Floors",
            [floors],
            axis,
            Axis("Mean floor", limits=(0, None)),
            "The mean floor that was served outside the control.",
        ),
        line_chart(
            "Sell-through",
            sold,
            axis,
            Axis("Auctions sold", "share", (0, 1.02)),
            "The gap is the sales that the floors give up.",
        ),
    ]


def _days(periods: Sequence[LivePeriod]) -> tuple[list[int], Axis]:
    """Dates, if each period has its own. Otherwise the periods are counted."""
    try:
        days = [date.fromisoformat(each["day"] or "").toordinal() for each in periods]
    except ValueError:
        days = []
    if len(set(days)) == len(periods):
        return days, Axis("", "date")
    return list(range(1, len(periods) + 1)), Axis("Period", "count")


def _floats(values: Iterable[float | None]) -> Floats:
    return np.array(list(values), np.float64)


def _this_log(live: LiveResult) -> list[Chart]:
    if live["lift"] is None or not (interval := live["lift_ci95"]):
        return []
    caption = "The line is a 95% interval. With --history, each day is drawn."
    estimate = Estimate("Floors", live["lift"], interval)
    return [interval_chart("Lift", [estimate], Axis("Over the control", "change"), caption)]


def _segments(table: pl.DataFrame, live: LiveResult) -> Table:
    keys, rows = table.columns[: table.get_column_index("auctions")], table[1:]
    rows = rows.sort([rows["losing"], rows["gain"].abs()], descending=True, nulls_last=True)
    shown, per = rows.head(columns.MOST_ROWS), AUCTIONS_IN_A_PRICE[live["prices"]]
    intervals = [
        None if low is None else (low, high)
        for low, high in zip(shown["lift_low"], shown["lift_high"], strict=True)
    ]
    verdicts = [Column("", ["loses" * each for each in shown["losing"]], numeric=True)]
    return Table(
        "Segments in this log",
        [
            *columns.keys(shown, keys),
            numbers("Auctions", shown["auctions"], count, minor=True),
            numbers("Sold", shown["sell_through"], share, minor=True),
            numbers("Lift", shown["lift"], change),
            numbers("95% interval", intervals, bounds, minor=True),
            numbers("Gain", shown["gain"] / per, bars=True),
            *verdicts * shown["losing"].any(),
        ],
        "Among many segments, some intervals lie under zero by chance. One is marked as losing "
        "only if that is unlikely for any of them. "
        + columns.shown_of(rows.height, "that matter most", "segments"),
    )


def _arms(live: LiveResult) -> Table:
    arms = live["arms"][: columns.MOST_ROWS]
    return Table(
        "Arms in this log",
        [
            Column("Arm", [columns.key_text([arm["arm"]]) for arm in arms], numeric=False),
            numbers("Share", [arm["share"] for arm in arms], share),
            numbers("Mean floor", [arm["mean_floor"] for arm in arms], minor=True),
            numbers("Sold", [arm["sell_through"] for arm in arms], share, minor=True),
            numbers("Revenue an auction", [arm["revenue_per_auction"] for arm in arms]),
            numbers("Lift", [arm["lift"] for arm in arms], change),
        ],
        columns.shown_of(len(live["arms"]), "first", "arms"),
    )
