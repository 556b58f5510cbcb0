"""Presents the results of `monitor` (what live floors earn) and `diff` (how two tables differ)."""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np
import polars as pl

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.charts import Axis, Chart, Colour, Line, LineChart, Row, RowChart
from reservekit.artifacts.report.tables import Column, Table, key_columns, numbers
from reservekit.artifacts.report.verdicts import periods_in_words
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views import reserves
from reservekit.artifacts.report.views.summary import common_view
from reservekit.core.errors import counted
from reservekit.core.reports.live import (
    AUCTIONS_IN_A_PRICE,
    DiffReport,
    LivePeriod,
    LiveResult,
    MonitorReport,
)

_OVER_CONTROL = Axis("Over the control", "change")


@view_for("monitor")
def monitor_view(output: JobOutput[MonitorReport]) -> View:
    report, live = output.report, output.report["live"]
    view = View([live["summary"]])
    view.headline, view.main_lift = live["summary"], ("lift as paid", live)
    view.tone = "bad" if live["verdict"] == "losing" else "doubt"
    if live["verdict"] == "gaining" and not report["warnings"]:
        view.tone = "good"
    view.if_no_chart = "A lift needs auctions with the floors and others without, side by side."
    view.detail = view.if_no_chart if live["gain"] is None else _how_gain_is_measured(live)
    measured = [each for each in live["periods"] if each["gain"] is not None]
    _add_earnings(view, report, many_periods=len(measured) > 1)
    view.charts = lambda: [
        *(_charts_over_time(report, measured) if len(measured) > 1 else _lift_now(live)),
        *_segment_charts(output.table),
    ]
    view.tables = lambda: _monitor_tables(output.table, live)
    return common_view(report, view)


def _how_gain_is_measured(live: LiveResult) -> str:
    units = "Money is the sum of the logged prices."
    if live["prices"] == "cpm":
        units = "Prices are per thousand auctions, and money is a thousandth of their sum."
    if (total := live["cumulative"]) and total["periods"] > 1:
        units += (
            " The running total compares each period with its own control, so it can differ from "
            "this log taken whole."
        )
    return (
        "The control is the share of the traffic that ran without these floors. The gain is what "
        f"the other auctions paid, less what as many paid in the control. {units}"
    )


def _add_earnings(view: View, report: MonitorReport, many_periods: bool) -> None:
    """Add the gain, lift and sell-through of the floors: in this log, and over all periods."""
    live, currency = report["live"], report["input"]["currency"]
    total, has_history = live["cumulative"], report["settings"].get("history")
    if total and (has_history or many_periods):
        span = periods_in_words(live, total["periods"])
        ends = [fmt.money(end, None) for end in total["money_ci95"] or ()]
        note = f"95% interval {ends[0]} to {ends[1]}" if ends else ""
        view.stat(f"Gain over {span}", fmt.money(total["money"], currency), note)
        view.lift_stat(f"Lift over {span}", total)
    elif live["money"] is not None:
        view.stat("Gain in this log", fmt.money(live["money"], currency))
    if live["gain"] is not None:
        rule, sold = report["input"]["auction_type"].replace("-", " "), live["sell_through"]
        size = f"{counted(live['auctions'], 'auction')}, against {live['control_auctions']:,}"
        view.say(f"Lift as paid, at {rule}: {fmt.lift_of(live)} on {size} in the control")
        title = "Sell-through"
        view.say(f"{title}: {sold['floors']:.1%}, against {sold['control']:.1%} in the control")
        if (has_history or many_periods) and (last := live["periods"][-1])["lift"] is not None:
            sold = last["sell_through"]
            title = f"Sell-through on {last['day']}" if last["day"] else "Latest sell-through"
            view.lift_stat(f"Lift on {last['day']}" if last["day"] else "Latest lift", last)
        else:
            view.lift_stat("Lift in this log", live)
        note = f"{fmt.share(sold['control'] or 0)} in the control"
        view.stat(title, fmt.share(sold["floors"] or 0), note)
    if live["no_floors"]:
        part, why = fmt.share(live["no_floors_share"]), "came late or not at all"
        auctions = f"{part} of the auctions ({live['no_floors']:,})"
        view.say(f"No floors: {auctions}, as the floors {why}. They count on neither side")
        view.stat("Had no floors", part, f"They {why}. These auctions count on neither side.")
    if total and has_history:
        periods = counted(total["periods"], "period")
        view.say(f"Running total over {periods}: {fmt.lift_of(total)}")


def _charts_over_time(report: MonitorReport, periods: Sequence[LivePeriod]) -> Iterator[Chart]:
    live, currency = report["live"], report["input"]["currency"]
    x, across = _time_axis(periods)
    gains = [each["running_gain"] / AUCTIONS_IN_A_PRICE[live["prices"]] for each in periods]
    title = f"Running gain in {currency}" if currency else "Running gain"
    line = Line("", x, gains, colour=Colour.GREEN)
    caption = "Each period is compared with its own control. The line falls while the floors lose."
    yield LineChart(title, [line], across, Axis("Gain so far"), caption, level=0)

    low, high = np.array([each["lift_ci95"] or (None, None) for each in periods], float).T
    line = Line("", x, np.array([each["lift"] for each in periods], float), (low, high))
    yield LineChart("Lift", [line], across, _OVER_CONTROL, "With its 95% interval.", level=0)

    line = Line("", x, np.array([each["mean_floor"] for each in periods], float))
    caption = "The mean floor that was served outside the control."
    yield LineChart("Floors", [line], across, Axis("Mean floor", limits=(0, None)), caption)

    sold = [each["sell_through"] for each in periods]
    floors, control = np.array([(each["floors"], each["control"]) for each in sold], float).T
    lines = [Line("With floors", x, floors), Line("Control", x, control, colour=Colour.MUTED)]
    caption = "The gap is the sales that the floors give up."
    yield LineChart("Sell-through", lines, across, reserves.SOLD_AXIS, caption)


def _time_axis(periods: Sequence[LivePeriod]) -> tuple[list[int], Axis]:
    """Return x values and an axis for periods: their dates if all differ, or else 1, 2, 3..."""
    try:
        days = [date.fromisoformat(each["day"] or "").toordinal() for each in periods]
    except ValueError:
        days = []
    if len(set(days)) == len(periods):
        return days, Axis("", "date")
    return list(range(1, len(periods) + 1)), Axis("Period", "count")


def _lift_now(live: LiveResult) -> Iterator[Chart]:
    if live["lift"] is not None and (interval := live["lift_ci95"]):
        rows = [Row("Floors", [live["lift"]], interval)]
        caption = "The line is a 95% interval. With --history, each day is drawn."
        yield RowChart("Lift", "estimates", rows, _OVER_CONTROL, caption, on_page=True)


def _segment_charts(table: pl.DataFrame) -> Iterator[Chart]:
    if (segments := table[1:].drop_nulls(["lift", "lift_low", "lift_high"])).height < 2:
        return
    shown = segments.sort("losing", "auctions", descending=True, maintain_order=True)
    shown, keys = shown.head(reserves.CHART_ROWS), reserves.keys_before(table, "auctions")
    rows = reserves.chart_rows(shown, keys, ["lift"], ["lift_low", "lift_high"])
    for at in shown["losing"].arg_true():
        rows[at] = rows[at]._replace(colour=Colour.RED)
    left_out = reserves.shown_of(segments.height, "losing or busiest", "segments", len(rows))
    caption = "Each line is a 95% interval. Among many segments, some lie under zero by chance. "
    caption += f"One is red if that is unlikely. {left_out}"
    yield RowChart("Lift by segment in this log", "estimates", rows, _OVER_CONTROL, caption)


def _monitor_tables(table: pl.DataFrame, live: LiveResult) -> Iterator[Table]:
    if live["segments"] and live["gain"] is not None:
        rows = table[1:].sort("losing", pl.col("gain").abs(), descending=True, nulls_last=True)
        shown = rows.head(reserves.TABLE_ROWS)
        ends = shown.select("lift_low", "lift_high").iter_rows()
        intervals = [None if pair[0] is None else pair for pair in ends]
        columns = [
            *key_columns(shown, reserves.keys_before(table, "auctions")),
            numbers("Auctions", shown["auctions"], fmt.count, minor=True),
            numbers("Sold", shown["sell_through"], fmt.share, minor=True),
            numbers("Lift", shown["lift"], fmt.change),
            numbers("95% interval", intervals, fmt.bounds, minor=True),
            numbers("Gain", shown["gain"] / AUCTIONS_IN_A_PRICE[live["prices"]], bars=True),
        ]
        if shown["losing"].any():
            columns.append(Column("", ["loses" * each for each in shown["losing"]], numeric=True))
        caption = "Among many segments, some intervals lie under zero by chance. One is marked as "
        caption += "losing only if that is unlikely for any of them. "
        caption += reserves.shown_of(rows.height, "that matter most", "segments")
        yield Table("Segments in this log", columns, caption)
    if arms := live["arms"][: reserves.TABLE_ROWS]:
        columns = [
            Column("Arm", [fmt.key_text([arm["arm"]]) for arm in arms]),
            numbers("Share", [arm["share"] for arm in arms], fmt.share),
            numbers("Mean floor", [arm["mean_floor"] for arm in arms], minor=True),
            numbers("Sold", [arm["sell_through"] for arm in arms], fmt.share, minor=True),
            numbers("Revenue per auction", [arm["revenue_per_auction"] for arm in arms]),
            numbers("Lift", [arm["lift"] for arm in arms], fmt.change),
        ]
        caption = reserves.shown_of(len(live["arms"]), "first", "arms")
        yield Table("Arms in this log", columns, caption)


@view_for("diff")
def diff_view(output: JobOutput[DiffReport]) -> View:
    report, found = output.report, output.report["changes"]
    view = View(headline="What changes between the two tables", if_no_chart="No reserve changes.")
    view.say(
        f"Rows: {found['changed']:,} changed, {found['added']:,} added, {found['removed']:,} "
        f"removed, {found['unchanged']:,} the same; {found['raised']:,} reserves rise and "
        f"{found['lowered']:,} fall"
    )
    if found["to_fallback"] or found["from_fallback"]:
        moved = counted(found["to_fallback"], "key")
        view.say(f"Moved to a fallback: {moved}; from one: {found['from_fallback']:,}")
    for arm in found["arms"]:
        old, new = arm["old_share"] or 0, arm["new_share"] or 0
        view.say(f"Arm {arm['arm']}: {old:.1%} -> {new:.1%} of the traffic")
    if rules := found["mechanisms"]:
        view.say(f"The mechanism changes from {rules[0]} to {rules[1]}")
    if stake := found["at_stake"]:
        traffic = f"{counted(stake['auctions'], 'auction')} ({stake['share_of_auctions']:.1%})"
        revenue = f"{fmt.as_total(stake['revenue'], report)} ({stake['share_of_revenue'] or 0:.1%})"
        view.say(f"At stake: {traffic}, with a revenue of {revenue}")
        if (gain := stake["gain"]) is not None:
            view.say(
                f"Replayed on this log, the new table earns {fmt.as_total(abs(gain), report)} "
                f"{'less' if gain < 0 else 'more'}. That flatters a table that was fitted on it"
            )
    view.charts = lambda: [_changes_chart(output.table)] if output.table.height else []
    return common_view(report, view)


def _changes_chart(table: pl.DataFrame) -> Chart:
    shown, legend = table.head(reserves.CHART_ROWS), [("Old", Colour.GREY), ("New", Colour.BLUE)]
    rows = reserves.chart_rows(shown, reserves.keys_before(table, "change"), ["old", "new"])
    caption = "The greatest effect is at the top. A key with no row of its own is drawn at its "
    caption += f"fallback. {reserves.shown_of(table.height, 'first', 'rows', len(rows))}"
    return RowChart("Reserves that change", "dots", rows, reserves.RESERVE_AXIS, caption, legend)
