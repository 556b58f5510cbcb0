"""Presents the results of `monitor` (what live floors earn) and `diff` (how two tables differ)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.charts import (
    Axis,
    Chart,
    Colour,
    Line,
    LineChart,
    Row,
    RowChart,
    Tone,
)
from reservekit.artifacts.report.tables import Column, Table, key_columns, numbers
from reservekit.artifacts.report.verdicts import (
    DOUBTS_ABOUT_LIFT,
    certainty_of,
    has_warning,
    main_total,
    periods_in_words,
)
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views import reserves
from reservekit.artifacts.report.views.summary import common_view
from reservekit.core.arrays import Floats
from reservekit.core.errors import counted
from reservekit.core.reports.live import (
    AUCTIONS_IN_A_PRICE,
    DiffReport,
    LivePeriod,
    LiveResult,
    MonitorReport,
    RunningTotal,
)

_OVER_CONTROL = Axis("Over the control", "change")
_NOT_PROVEN = {"unclear": "Could be chance", "doubtful": "In doubt"}
_MOST_POINTS = 120  # With more periods than this, a chart shows the means of whole weeks.


@view_for("monitor")
def monitor_view(output: JobOutput[MonitorReport]) -> View:
    report, live = output.report, output.report["live"]
    view = View([live["summary"]])
    view.headline, view.main_lift = live["summary"], ("lift as paid", live)
    total, _ = main_total(report, _has_history(report))
    loses = live["verdict"] == "losing" or certainty_of(total or live) == "loss"
    view.tone = "bad" if loses else "doubt"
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


def _has_history(report: MonitorReport) -> bool:
    """Return whether the run had a history. One given in Python is not among the settings."""
    return bool(report["settings"].get("history") or report["live"].get("in_period"))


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
    total, has_history = live["cumulative"], _has_history(report)
    chosen, when = main_total(report, has_history)
    if chosen and live.get("in_period"):
        _add_money(view, report, when, chosen["money"], chosen)
        view.main_lift = f"lift {when}", chosen
    if total and (has_history or many_periods):
        span = periods_in_words(live, total["periods"])
        if not (chosen and live.get("in_period") and chosen["periods"] == total["periods"]):
            _add_money(view, report, f"over {span}", total["money"], total)
        view.lift_stat(f"Lift over {span}", total)
    elif live["money"] is not None:
        _add_money(view, report, "in this log", live["money"], live)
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
        gain = f"a {'loss' if total['money'] < 0 else 'gain'} of "
        gain += fmt.money(abs(total["money"]), currency)
        view.say(f"Running total over {periods}: {fmt.lift_of(total)}, {gain}")


def _add_money(
    view: View, report: MonitorReport, when: str, money: float, of: RunningTotal | LiveResult
) -> None:
    """Add a gain or a loss to the page's main figures, with a note on how sure it is."""
    ends = [fmt.money(end, None) for end in cast(RunningTotal, of).get("money_ci95") or ()]
    certainty = certainty_of(of, has_warning(report, *DOUBTS_ABOUT_LIFT))
    notes = [_NOT_PROVEN.get(certainty), f"95% interval {' to '.join(ends)}" * bool(ends)]
    figure, note = fmt.money(money, report["input"]["currency"]), ". ".join(filter(None, notes))
    view.stat(f"{'Loss' if money < 0 else 'Gain'} {when}", figure, note)


def _charts_over_time(report: MonitorReport, periods: Sequence[LivePeriod]) -> Iterator[Chart]:
    yield _running_gain_chart(report)

    days, across = _time_axis(periods)
    run = 1 if len(periods) <= _MOST_POINTS else 7 * math.ceil(len(periods) / _MOST_POINTS / 7)
    means = f" Each point is the mean of {periods_in_words(report['live'], run)}." * (run > 1)

    def points(values: Iterable[float | None]) -> Floats:
        """Average the values in runs, weighted by auctions. The first run takes what is over."""
        known = np.array(list(values), float)
        weights = np.array([each["auctions"] for each in periods]) * np.isfinite(known)
        starts = np.append(0, np.arange(len(known) % run + run, len(known), run))
        sums, weight = np.add.reduceat([np.nan_to_num(known) * weights, weights], starts, axis=1)
        return known if run == 1 else sums / np.where(weight > 0, weight, np.nan)

    x = points(days)
    low, high = np.array([each["lift_ci95"] or (None, None) for each in periods], float).T
    lifts, band = points(each["lift"] for each in periods), None if means else (low, high)
    line, caption = Line("", x, lifts, band, shows_losses=True), means or "With its 95% interval."
    yield LineChart("Lift", [line], across, _OVER_CONTROL, caption.strip(), level=0)

    line = Line("", x, points(each["mean_floor"] for each in periods))
    caption = f"The mean floor that was served outside the control.{means}"
    yield LineChart("Floors", [line], across, Axis("Mean floor", limits=(0, None)), caption)

    sold = [each["sell_through"] for each in periods]
    lines = [
        Line("With floors", x, points(each["floors"] for each in sold)),
        Line("Control", x, points(each["control"] for each in sold), colour=Colour.MUTED),
    ]
    caption = f"The gap is the sales that the floors give up.{means}"
    yield LineChart("Sell-through", lines, across, reserves.SOLD_AXIS, caption)


def _running_gain_chart(report: MonitorReport) -> Chart:
    """Chart the money gained so far: red under zero, and dashed if the total is not proven."""
    live, currency = report["live"], report["input"]["currency"]
    x, across = _time_axis(periods := live["periods"])
    gains = [each["running_gain"] / AUCTIONS_IN_A_PRICE[live["prices"]] for each in periods]
    caption = "Each period is compared with its own control. The line falls while the floors lose."
    certainty = certainty_of(live["cumulative"], has_warning(report, *DOUBTS_ABOUT_LIFT))
    colour = Colour.BLUE if certainty == "gain" else Colour.MUTED
    line = Line("", x, gains, colour=colour, shows_losses=True)
    if certainty in _NOT_PROVEN:
        line, caption = line._replace(style="dashed"), f"{caption} It is dashed until it is proven."
    title = f"Running gain in {currency}" if currency else "Running gain"
    return LineChart(title, [line], across, Axis("Gain so far"), caption, level=0)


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
        gains = numbers("Gain", shown["money"], bars=True)
        tones: list[Tone] = ["plain" if p and p[0] * p[1] > 0 else "doubt" for p in intervals]
        columns = [
            *key_columns(shown, reserves.keys_before(table, "auctions")),
            numbers("Auctions", shown["auctions"], fmt.count, minor=True),
            numbers("Sold", shown["sell_through"], fmt.share, minor=True),
            numbers("Lift", shown["lift"], fmt.change),
            numbers("95% interval", intervals, fmt.bounds, minor=True),
            gains._replace(tones=tones),
        ]
        if shown["losing"].any():
            columns.append(Column("", ["loses" * each for each in shown["losing"]], numeric=True))
        caption = "Among many segments, some intervals lie under zero by chance. One is marked as "
        caption += "losing only if that is unlikely for any of them. A hollow bar could be chance. "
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
