"""Presents what reserves earn in a replay, for `evaluate` and the second-price optimisers."""

import math
from collections.abc import Iterator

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
from reservekit.artifacts.report.tables import Column, Table, numbers
from reservekit.artifacts.report.verdicts import (
    NEW_RULE,
    against_previous,
    baseline_name,
    cost_of_switching,
    has_warning,
)
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views import reserves
from reservekit.artifacts.report.views.summary import replay_view
from reservekit.core.errors import counted
from reservekit.core.reports.files import EvaluateReport
from reservekit.core.reports.fitting import ClusterReport, EagerReport, MyersonReport
from reservekit.core.reports.shared import Holdout, Lift, ReplayReport, Revenue
from reservekit.core.warnings import Code
from reservekit.market.auctions import ANY

UNTESTED = "The fit on the whole log is not the one that was measured: see the warnings."
_MOST_BIDDERS_DRAWN = 8  # Each then has its own colour.
_RESERVES, _MYERSON = "these reserves", "Myerson's auction"


@view_for("optimize-single", "optimize-lazy")
def reserves_view(output: JobOutput[ReplayReport]) -> View:
    """Describe a fitted table of reserves: its held-out lift, its rows and its revenue curves."""
    view, table = _fit_view(output.report, _RESERVES), output.table
    view.charts = lambda: [
        reserves.reserve_bars(table),
        *reserves.curve_charts(output.frames.get("curve")),
        *reserves.evidence_charts(table),
    ]
    view.tables = lambda: reserves.reserve_tables(table)
    return _with_lift_charts(view, output)


@view_for("optimize-eager-lp")
def eager_view(output: JobOutput[EagerReport]) -> View:
    """Describe fitted eager reserves, and a proven bound on what any eager reserves could earn."""
    report, view = output.report, reserves_view(output)
    most = fmt.as_total(report["revenue"]["upper_bound"], report)
    # A proven share is never rounded up.
    proven = f"{math.floor(report['revenue']['certified_ratio'] * 1e4) / 1e4:.2%}"
    view.say(
        f"Upper bound: no eager reserves earn over {most} on this log; these earn {proven} of that"
    )
    view.stat("Proven share of the best", proven, "of any eager reserves on this log")
    if lp := report.get("lp"):
        value, mean = fmt.total(lp["value"], report), fmt.total(lp["mean_draw_revenue"], report)
        roundings = f"its {lp['draws']:,} roundings earn {mean} on average"
        view.say(f"LP on {lp['grid']} prices: {value}; {roundings}")
    if earned := [f"{name} {fmt.total(own, report)}" for name, own in report["baselines"].items()]:
        view.say(f"Baselines, applied eagerly: {', '.join(earned)}")
    return view


@view_for("optimize-myerson")
def myerson_view(output: JobOutput[MyersonReport]) -> View:
    report, frames = output.report, output.frames
    is_replayed = report["revenue"]["optimized"] is not None
    view = _fit_view(report, _MYERSON) if is_replayed else replay_view(report)
    view.tables = lambda: reserves.reserve_tables(frames["reserves"])
    curve = frames.get("curve") if is_replayed else None
    view.charts = lambda: [_marginal_revenue_chart(output), *reserves.curve_charts(curve)[:1]]
    held = report["single_reserve"]["holdout"]
    single, where = (held, "held out") if held else (report["single_reserve"], "on this log")
    if single["lift"] is not None:
        view.say(f"A single reserve's lift, {where}: {fmt.lift(single['lift'])}")
    if single["myerson_lift"] is not None:
        over = Lift(lift=single["myerson_lift"], lift_ci95=single.get("myerson_lift_ci95"))
        view.say(f"{_MYERSON} over a single reserve, {where}: {fmt.lift_of(over)}")
        view.lift_stat("Against a single reserve", over if held else None)
    if not is_replayed:
        view.headline = "The curves are fitted, but this log cannot show what they earn"
        view.detail = f"Replaying {_MYERSON} takes every bid, and this log has only the top two."
        view.tone = "doubt"
        return view
    view.headline += ", but needs a new auction rule" * (view.tone == "good")
    view.next_step = (
        f"{_MYERSON} {NEW_RULE}: the winner is chosen by marginal revenue. The reserves below "
        "will not earn this on their own. For floors, use compare or optimize-eager-lp."
    )
    return _with_lift_charts(view, output)


@view_for("cluster-reserves")
def clusters_view(output: JobOutput[ClusterReport]) -> View:
    report, view = output.report, _fit_view(output.report, _RESERVES)
    policy, predictor, held = report["policy"], report["predictor"], report["holdout"]
    if held and (paired := held["against_single"]) and paired["lift"] is not None:
        view.say(f"Held out, against a single reserve: {fmt.lift_of(paired)}")
        view.lift_stat("Against a single reserve", paired)
    if held and held["method"] != policy["method"]:
        view.say(f"The held-out figures are of a fit that chose another method: {held['method']}")
    if policy["method"] == "single":
        view.say(f"Chose a single reserve of {fmt.as_price(policy['single_reserve'], report)}")
    else:
        clusters = f" with {policy['clusters']} clusters" if policy["clusters"] > 1 else ""
        fit = "" if predictor["r_squared"] is None else f" (R squared {predictor['r_squared']:.3f})"
        view.say(f"Method: {policy['method']}{clusters}. Predictor: {predictor['kind']}{fit}")
    tried = [
        f"{name} {fmt.lift(method['lift_over_single'])}"
        for name, method in report["validation"]["methods"].items()
        if name != "single" and method["lift_over_single"] is not None
    ]
    if tried:
        view.say(f"Validation, against a single reserve: {', '.join(tried)}")
    if output.written is not None and "model" not in output.written:
        view.say("To use these reserves with apply or evaluate, save them with --model FILE")
    view.charts, view.tables = lambda: _model_charts(output), lambda: _model_tables(output)
    return _with_lift_charts(view, output)


@view_for("evaluate")
def evaluate_view(output: JobOutput[EvaluateReport]) -> View:
    report, view = output.report, replay_view(output.report)
    revenue, baseline = report["revenue"], baseline_name(report["input"])
    is_myerson = report["settings"]["mechanism"] == "myerson"
    view.headline, view.tone = _verdict(report, revenue, _MYERSON if is_myerson else _RESERVES)
    view.detail = (
        f"Replayed on {counted(report['input']['auctions'], 'auction')}. "
        f"{interval_sentence(revenue, baseline)} If the reserves were fitted on these same "
        f"auctions, this overstates what to expect.{f' It {NEW_RULE}.' * is_myerson}"
    )
    _add_replay_stats(view, report, "Lift on this log")
    label, fallback = "Used a fallback or matched no row", fmt.share(report["fallback_share"])
    view.say(f"{label}: {fallback} of auctions")
    view.stat(label, fallback, "of auctions")
    breakdown = output.table, "this log", baseline
    view.charts = lambda: [*_lift_charts(report), *reserves.lift_bars(*breakdown)]
    view.tables = lambda: reserves.lift_tables(report, *breakdown)
    return view


def first_price_log_view(output: JobOutput[ReplayReport]) -> View:
    """Describe the result of any second-price command that was given a first-price log.

    The command's own lines and charts are left out, since they assume second-price rules.
    """
    report, view = output.report, replay_view(output.report)
    view.headline = "Winners pay their own bids in this log, so no replay can show a lift"
    view.tone = "bad"
    view.detail = (
        "In a replay, a floor can only turn bids away. Do not serve second-price reserves here. "
        "Learn floors on live traffic with tune-fpa, as the first warning shows."
    )
    view.if_no_chart = "Winners pay their own bids in this log. Use optimize_fpa and tune_fpa."
    if "revenue" in report:
        revenue, sold = report["revenue"], report["sell_through"]
        paid = fmt.as_total(revenue["baseline"], report)
        view.stat("Winners paid", paid, f"{fmt.share(sold['baseline'])} sold")
        if revenue["lift"] is not None:
            note = f"{fmt.share(sold['optimized'])} sold, if bids stay as they are"
            view.stat("With these reserves", fmt.change(revenue["lift"]), note)
        view.charts = lambda: _lift_charts(report)
    return view


def _fit_view(report: ReplayReport, subject: str) -> View:
    """Return a `View` whose headline gives the held-out lift. `subject` names what was fitted."""
    view, held, baseline = replay_view(report), report["holdout"], baseline_name(report["input"])
    _add_replay_stats(view, report, "Lift on the fitted log")
    if held is None:
        view.headline, view.tone = f"The lift of {subject} is untested", "doubt"
        view.detail = (
            "No auctions were held out. The figures here come from the auctions that the fit "
            "saw, and overstate what to expect."
        )
        return view
    view.headline, view.tone = _verdict(report, held, subject)
    view.detail = f"Measured on {held['auctions']:,} auctions that the fit never saw. "
    view.detail += interval_sentence(held, baseline)
    if has_warning(report, Code.UNTESTED):
        view.headline = f"Do not ship {subject} yet: the held-out lift is that of another fit"
        view.detail, view.tone = f"{UNTESTED} {view.detail}", "bad"
    elif unbeaten := previous_verdict(held, subject):
        view.headline, view.tone, why = unbeaten
        view.detail = f"{why} {view.detail}"
    return view


def _verdict(
    report: ReplayReport | EvaluateReport, earned: Holdout | Revenue, subject: str
) -> tuple[str, Tone]:
    """Return a headline on whether a policy beats the baseline, and a tone such as "good"."""
    gain, interval = earned["lift"], earned["lift_ci95"]
    name, baseline = subject[0].upper() + subject[1:], baseline_name(report["input"])
    earns, does = ("earn", "do") if subject == _RESERVES else ("earns", "does")
    if gain is None or interval is None:
        if earned["optimized"] <= 0:
            return f"These auctions earn nothing, with {subject} or without", "doubt"
        revenue = fmt.total(earned["optimized"], report)
        return f"{name} {earns} {revenue}, against nothing with {baseline}", "good"
    if interval[0] > 0:
        return f"{name} {earns} {gain:.2%} more than {baseline}", "good"
    if interval[1] < 0:
        return f"{name} {earns} {-gain:.2%} less than {baseline}", "bad"
    return f"{name} {does} not clearly earn more than {baseline}", "doubt"


def previous_verdict(held: Holdout, subject: str) -> tuple[str, Tone, str] | None:
    """Return a headline, tone and explanation if a new fit does not beat the current reserves."""
    if (cost := cost_of_switching(held, subject)) is None:
        return None
    tone: Tone = "bad" if against_previous(held) == "behind" else "doubt"
    detail = "Neither earns anything."
    if interval := held["against_previous"]["lift_ci95"]:
        detail = f"The 95% interval of the lift over the table in use is {fmt.bounds(interval)}, "
        detail += "which flatters that table if it was fitted on this log."
    return f"The table in use is not beaten: {cost}", tone, detail


def interval_sentence(earned: Holdout | Revenue, baseline: str) -> str:
    if (interval := earned["lift_ci95"]) is None:
        return "There is no lift to give, as the baseline is zero."
    return f"The 95% interval of the lift over {baseline} is {fmt.bounds(interval)}."


def _add_replay_stats(view: View, report: ReplayReport, lift_label: str) -> None:
    revenue, held = report["revenue"], report["holdout"]
    if held:
        add_holdout_stats(view, held)
    earned = fmt.as_total(revenue["optimized"], report)
    if revenue["lift"] is None:
        view.stat("Revenue", earned, f"from nothing with {baseline_name(report['input'])}")
    else:
        totals = f"{fmt.total(revenue['baseline'], report)} to {earned}"
        view.stat(lift_label, fmt.change(revenue["lift"]), totals)
    add_cost_stats(view, held or report, "held out" if held else "this log")


def add_holdout_stats(view: View, held: Holdout) -> None:
    if held["lift"] is not None:
        view.stat("Held-out lift", fmt.change(held["lift"]), f"on {held['auctions']:,} auctions")
    view.lift_stat("Against the previous table", held.get("against_previous"))


def add_cost_stats(view: View, replay: Holdout | ReplayReport, where: str) -> None:
    """Add the figures for what reserves cost: the fall in sell-through and in welfare."""
    sold, welfare = replay["sell_through"], replay["welfare"]
    before, after = fmt.share(sold["baseline"]), fmt.share(sold["optimized"])
    view.stat(f"Sell-through, {where}", after, f"from {before}")
    if welfare["baseline"] > 0:
        lost = fmt.change(welfare["optimized"] / welfare["baseline"] - 1)
        view.stat(f"Welfare, {where}", lost, "value to whoever gets the item")


def _with_lift_charts(view: View, output: JobOutput[ReplayReport]) -> View:
    """Put a chart of overall lift before a view's charts, and lift by segment after them."""
    report, charts, tables = output.report, view.charts, view.tables
    where = "held-out auctions" if report["holdout"] else "the fitted auctions"
    breakdown = output.frames.get("breakdown"), where, baseline_name(report["input"])
    view.charts = lambda: [*_lift_charts(report), *charts(), *reserves.lift_bars(*breakdown)]
    view.tables = lambda: [*tables(), *reserves.lift_tables(report, *breakdown)]
    return view


def _lift_charts(report: ReplayReport) -> Iterator[Chart]:
    """Yield a chart of the lift, or of the two revenues if the baseline earns nothing."""
    revenue, held = report["revenue"], report.get("holdout")
    baseline = baseline_name(report["input"])
    if revenue["lift"] is None:
        if revenue["optimized"]:
            old, new = (fmt.in_money(revenue[key], report) for key in ("baseline", "optimized"))
            before = Row(baseline.removeprefix("the ").capitalize(), [old])
            bars = [before, Row("With reserves", [new])]
            yield RowChart("Revenue", "bars", bars, Axis("Revenue"), "On the whole log.")
        return
    rows = []
    if held and held["lift"] is not None and held["lift_ci95"]:
        rows.append(Row(f"Held out\n{fmt.change(held['lift'])}", [held["lift"]], held["lift_ci95"]))
    name, colour = "Fitted log", Colour.GREY
    caption = "The lift on the fitted log tends to be too high."
    if report["command"] == "evaluate":
        name, colour = "This log", Colour.BLUE
        caption = "If the reserves were fitted on this log, its lift flatters them."
    interval = revenue.get("lift_ci95") or ()
    rows.append(Row(f"{name}\n{fmt.change(revenue['lift'])}", [revenue["lift"]], interval, colour))
    if any(row.interval for row in rows):
        caption = f"A line is a 95% interval. {caption}"
    yield RowChart("Lift", "estimates", rows, Axis(f"Lift over {baseline}", "change"), caption)


def _marginal_revenue_chart(output: JobOutput[MyersonReport]) -> Chart:
    """Chart the marginal revenue curves of the busiest bidders in the largest segment."""
    points, table = output.table, output.frames["reserves"]
    seller_value = output.report["settings"]["seller_value"]
    *by, _ = reserves.keys_before(table)
    named = table.filter(table["bidder"] != ANY)
    segment = reserves.busiest(named if named.height else table, 1).row(0)[: len(by)]
    for name, value in zip(by, segment, strict=True):
        points, table = (frame.filter(frame[name] == value) for frame in (points, table))
    shown, lines = reserves.busiest(table, _MOST_BIDDERS_DRAWN), []
    for bidder, reserve in shown.select("bidder", "reserve").iter_rows():
        curve, mark = points.filter(bidder=bidder), (reserve, seller_value)
        label = "* (any other)" if bidder == ANY else fmt.key_text([bidder])
        lines.append(Line(label, curve["bid"], curve["marginal_revenue"], mark=mark))
    highest = 3 * max(shown["reserve"].to_list()) or max(points["bid"].to_list())
    where = f"In {fmt.key_text(segment)}. " if set(segment) - {ANY} else ""
    some = f" The {shown.height} busiest of {table.height:,} are drawn."
    return LineChart(
        "Marginal revenue curves",
        lines,
        Axis("Bid", limits=(0, highest)),
        Axis("Marginal revenue", limits=(-highest / 2, highest)),
        f"{where}The bid with the highest marginal revenue wins, if that reaches the seller value. "
        f"A dot marks each reserve.{some if table.height > shown.height else ''}",
        level=seller_value,
    )


def _model_charts(output: JobOutput[ClusterReport]) -> Iterator[Chart]:
    """Yield charts of a model's reserve by predicted top bid, and of revenue by reserve."""
    sample, policy = output.frames["predictions"], output.report["policy"]
    if (points := sample.drop_nulls().sort("prediction")).height:
        dots = points.gather_every(-(-points.height // reserves.MOST_DOTS))
        right, top = (points[name].quantile(0.98) or 0.0 for name in ("prediction", "top_bid"))
        bids = Line("Top bid", dots["prediction"], dots["top_bid"], style="dots")
        yield LineChart(
            "Reserves against the predicted bid",
            [bids, Line("Reserve", points["prediction"], points["reserve"], colour=Colour.ORANGE)],
            Axis("Predicted top bid", limits=(min(points["prediction"][0], 0), 1.05 * right)),
            Axis("Price", limits=(0, 1.1 * top)),
            "A sample of auctions, each predicted by a fit that did not see it. Those under the "
            "line go unsold. The highest few are off the chart.",
        )
    curve, note = output.frames.get("curve"), ""
    if curve is not None and (ignored := policy["ignored_auctions"]):
        start = reserves.whole_log_rows(curve, "reserve")["reserve"][0]
        end = max(start, policy["single_reserve"], *sample["top_bid"].drop_nulls())
        curve = curve.filter(curve["reserve"] <= end)
        note = f" It stops short of the outlying bids of {counted(ignored, 'auction')}, "
        note += "which the model ignored."
    for chart in reserves.curve_charts(curve)[:1]:
        yield chart._replace(caption=chart.caption + note)


def _model_tables(output: JobOutput[ClusterReport]) -> Iterator[Table]:
    """Yield tables of the clusters that `cluster-reserves` made, and of the methods it tried."""
    shown = output.table.head(reserves.TABLE_ROWS)
    spans = [
        "No prediction" if low is None else f"{fmt.amount(low)} to {fmt.amount(high)}"
        for low, high in shown.select("prediction_from", "prediction_to").iter_rows()
    ]
    rules = [
        fmt.price(reserve)
        if reserve is not None
        else f"{slope:.3g} \N{MULTIPLICATION SIGN} prediction {intercept:+.4g}".removesuffix(" +0")
        for reserve, slope, intercept in shown.select("reserve", "slope", "intercept").iter_rows()
    ]
    revenues = shown.select("baseline", "revenue").iter_rows()
    lifts = [new / old - 1 if old > 0 else None for old, new in revenues]
    columns = [
        Column("Predicted top bid", spans),
        Column("Reserve", rules),
        numbers("Auctions", shown["auctions"], fmt.count, minor=True),
        numbers("Sold", shown["sell_through"], fmt.share, minor=True),
        numbers("Lift", lifts, fmt.change, bars=True),
    ]
    left_out = reserves.shown_of(output.table.height, "first", "clusters")
    yield Table("Clusters", columns, f"On the fitted auctions. {left_out}")

    methods = output.report["validation"]["methods"]
    lifts = [each["lift_over_single"] for each in methods.values()]
    columns = [
        Column("Method", list(methods)),
        Column("Predictor", [each["predictor"] or "" for each in methods.values()], minor=True),
        numbers("Clusters", [each["clusters"] for each in methods.values()], fmt.count, minor=True),
        numbers("Against a single reserve", lifts, fmt.change, bars=True),
    ]
    caption = "Each at its best, on validation auctions. The chosen one is marked."
    chosen = list(methods).index(output.report["policy"]["method"])
    yield Table("Methods tried", columns, caption, chosen)
