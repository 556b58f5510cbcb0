"""Presents the results of the first-price commands: `optimize-fpa`, `simulate-fpa`, `tune-fpa`."""

from collections.abc import Iterator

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
    IF_BIDDERS,
    certainty_of,
    lifts_in_words,
    response_in_words,
    start_in_words,
)
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views import reserves
from reservekit.artifacts.report.views.summary import common_view
from reservekit.core.errors import counted
from reservekit.core.reports.first_price import (
    Rehearsal,
    SimulationReport,
    StartReport,
    TuningReport,
)
from reservekit.market.auctions import ANY

_ROUNDS, _LOGS, _REVENUE = Axis("Round", "count"), Axis("Log", "count"), Axis("Revenue per auction")
_MOST_POINTS = 500
_NOT_LEARNING: dict[str, tuple[str, Tone]] = {
    "holding": ("higher floors drove buyers away, so the starting floors are held", "bad"),
    "checking": ("buyers may be leaving, so the starting floors are back for a check", "doubt"),
    "braking": ("the probes clearly lost, so the tuner is back at the last good floors", "bad"),
}


@view_for("optimize-fpa")
def starting_floors_view(output: JobOutput[StartReport]) -> View:
    """Describe `optimize-fpa`: what its floors earn under each way that bidders may respond."""
    report, view = output.report, common_view(output.report)
    lifts, assumed = report["lift_by_response"], report["assumed"]["response"]
    least, most = fmt.change(min(lifts.values())), fmt.change(max(lifts.values()))
    before = "the bids as logged" if report["input"].get("floor_column") else "no floor"
    view.say(
        f"Against {before}, these floors earn {least} to {most}, depending on how bidders respond"
    )
    for name, value in lifts.items():
        as_assumed = ", as assumed" if name == assumed else ""
        view.say(f"If bidders {IF_BIDDERS[name]} ({name}{as_assumed}): {fmt.change(value)}")
        view.stat(f"Response {name}", fmt.change(value), f"if bidders {IF_BIDDERS[name]}")
    hoped = "" if assumed == "none" else f"up to {most} if bidders react, and "
    if hoped and assumed in lifts:
        hoped = f"{fmt.change(lifts[assumed])} if bidders react as assumed, and "
    view.headline = f"These floors earn {hoped}{fmt.change(lifts['none'])} if no bid changes"
    view.tone, view.detail = "doubt", start_in_words(report["assumed"])
    view.detail += " Only an experiment can show how they really react."
    view.next_step = "Start an experiment from the table, here called start.csv."
    view.next_command = "reservekit tune-fpa --reserves start.csv --state tuner.json -o arms.csv"

    def charts() -> Iterator[Chart]:
        curve = output.frames["curve"]
        lines = [
            Line(name, curve["multiple"], curve[name], mark=(1, lifts[name])) for name in lifts
        ]
        across, up = Axis("Multiple of the table's floors"), Axis(f"Lift over {before}", "change")
        caption = "The dots are this table. Lower floors gain less, and risk less."
        yield LineChart("Lift under each response", lines, across, up, caption, level=0)
        yield from reserves.evidence_charts(output.table)
        yield reserves.reserve_bars(output.table)

    view.charts, view.tables = charts, lambda: reserves.reserve_tables(output.table)
    return view


@view_for("simulate-fpa")
def simulation_view(output: JobOutput[SimulationReport]) -> View:
    """Describe `simulate-fpa`: how close a learner gets to the best first-price reserve."""
    report, view = output.report, common_view(output.report)
    settings, learning = report["settings"], report["learning"]
    view.tables = lambda: reserves.reserve_tables(output.table) if output.table.height > 1 else ()
    if market := learning["market"]:
        _add_rehearsal(view, output, market)
        return view
    learned, best = (fmt.as_price(learning[key], report) for key in ("reserve", "best_reserve"))
    whole = " for the whole log" if len(learning["reserves"]) > 1 else ""
    view.say(f"Learned reserve{whole}: {learned}, and the best is {best}")
    view.stat("Learned reserve", learned, "median of the trials")
    view.stat("Best reserve", best, "against these bidders")
    shares = {
        "at the chosen reserve": learning["share_of_best"],
        "at the probes served": learning["served_share_of_best"],
        "at the end": learning["final_share_of_best"],
    }
    if known := {when: fmt.share(value) for when, value in shares.items() if value is not None}:
        listed = ", ".join(f"{value} {when}" for when, value in known.items())
        view.say(f"Share of the best revenue over {settings['rounds']:,} rounds: {listed}")
        view.stats += ((when.capitalize(), known[when], "of the best revenue") for when in known)
    served = known.get("at the probes served")
    earned = f"{served} of the best possible revenue" if served else "nothing"
    view.headline = f"While learning, the reserve earns {earned} in simulation"
    assumed = response_in_words(learning["response"], learning["response_parameters"])
    view.detail = (
        f"The algorithm {learning['algorithm']} ran {settings['trials']:,} times for "
        f"{settings['rounds']:,} rounds of {settings['samples']:,} auctions, against simulated "
        f"bidders whose response is {assumed}."
    )
    if lifts := report["lift_by_response"]:
        stakes = lifts_in_words(learning["response"], lifts)
        view.lines += [f"Assumed response: {assumed}", stakes]
        view.stat("If no bid changes", fmt.change(lifts["none"]), "against no floor")
        view.detail += f" {stakes}."
    view.charts = lambda: _simulation_charts(output)
    return view


def _simulation_charts(output: JobOutput[SimulationReport]) -> Iterator[Chart]:
    learning, frames = output.report["learning"], output.frames
    lines = [
        _line_with_band("At the chosen reserve", frames["learning"], "share_of_best"),
        _line_with_band("At the probes served", frames["learning"], "served_share_of_best"),
    ]
    up, caption = Axis("Share of the best revenue", "share"), "Means over trials, with 95% bands."
    yield LineChart("Learning curve", lines, _ROUNDS, up, caption, level=1)
    trace = reserves.whole_log_rows(frames["trace"], "round")
    yield _reserve_by_round(trace, learning["best_reserve"], "For the whole log.")
    curve, learned = frames["curve"], learning["reserve"]
    nearest = int((curve["reserve"] - learned).abs().arg_min() or 0)
    caption = "The truth of the simulation, which the learner never sees. The dot is its answer."
    for name, up in (("revenue", _REVENUE), ("sell_through", reserves.SOLD_AXIS)):
        line = Line("", curve["reserve"], curve[name], mark=(learned, curve[name][nearest]))
        title = f"{name.replace('_', '-').capitalize()} against the reserve"
        yield LineChart(title, [line], Axis("Reserve"), up, caption)


def _add_rehearsal(view: View, output: JobOutput[SimulationReport], market: Rehearsal) -> None:
    """Add to the view what the `tune-fpa` algorithm earned in a simulated market."""
    best, served = fmt.change(market["attainable_lift"]), fmt.change(market["served_lift"])
    final = fmt.change(market["final_lift"])
    said = [
        f"On the synthetic market {market['name']}, of {counted(market['slots'], 'slot')}, the "
        f"best floors earn {best} against the start",
        f"The tuner earns {served} while learning and {final} at the end",
    ]
    during, after = market["served_share_of_lift"], market["final_share_of_lift"]
    if during is not None and after is not None:
        said.append(f"That is {during:.0%} and {after:.0%} of the attainable lift")
    if market["alarms"]:
        said.append(
            f"It warns of spillover in {market['alarms']:.0%} of the trials, and holds the "
            f"starting floors in {market['holds']:.0%}"
        )
    view.lines += said
    view.headline = f"In a rehearsal, the tuner ends at {final} against its start"
    view.detail = " ".join(f"{sentence}." for sentence in said)
    view.stat("Best floors", best, "against the start")
    view.stat("While learning", served, "at the probes served")
    view.stat("At the end", final, "at the best guesses")

    def charts() -> Iterator[Chart]:
        trace, best = output.frames["trace"], output.report["learning"]["best_reserve"]
        line, up = _line_with_band("", trace, "lift"), Axis("Revenue against the start", "change")
        caption = "Against keeping the starting floor. The mean over trials, with its 95% band."
        yield LineChart("Lift by round", [line], _ROUNDS, up, caption, level=0)
        yield _reserve_by_round(trace, best, "The best guess, averaged over traffic.")

    view.charts = charts


def _line_with_band(label: str, frame: pl.DataFrame, name: str) -> Line:
    frame = frame.gather_every(-(-frame.height // _MOST_POINTS))
    return Line(label, frame["round"], frame[name], (frame[f"{name}_low"], frame[f"{name}_high"]))


def _reserve_by_round(trace: pl.DataFrame, best: float, caption: str) -> Chart:
    ends = [trace["round"][0], trace["round"][-1]]
    target = Line("Best", ends, [best, best], colour=Colour.MUTED, style="dashed")
    lines = [_line_with_band("Learner", trace, "reserve"), target]
    caption += " The mean over trials, with its 95% band."
    return LineChart("Reserve by round", lines, _ROUNDS, Axis("Reserve"), caption)


@view_for("tune-fpa")
def tuning_view(output: JobOutput[TuningReport]) -> View:
    """Describe a round of `tune-fpa`: what each arm earned, and the floors to serve next."""
    report, view = output.report, common_view(output.report)
    learning, rounds = report["learning"], report["learning"]["rounds"]
    view.detail = (
        f"{learning['reason']} Serve each arm to its share of the traffic, at random. Then run "
        "tune-fpa on that period's log."
    )
    view.charts, view.tables = lambda: _tuning_charts(output), lambda: _tuning_tables(output)
    _add_earnings(view, report)
    if not rounds and learning["status"] == "learning":
        view.headline, view.stats = "The experiment is ready: serve these floors", []
        view.say("Serve these arms, then run again with the period's log")
        return view
    state, view.tone = _NOT_LEARNING.get(learning["status"]) or (_floors_changed(report), "plain")
    view.headline = f"After round {rounds:,}, {state}"
    if certainty_of(learning["cumulative"]) == "loss":
        view.tone = "bad"
    view.say(view.headline)
    alarm, arms = learning["spillover"], [arm["arm"] for arm in learning["arms"]]
    if alarm and learning["status"] in ("checking", "holding"):
        overall = fmt.change(alarm["overall_change"])
        view.stat("All traffic", overall, "against the start, at the alarm")
    alarm_just_cleared = alarm and alarm["since_round"] > rounds
    lacks_control = arms and "control" not in arms
    if learning["status"] == "learning" and (alarm_just_cleared or lacks_control):
        view.say(learning["reason"])
    return view


def _floors_changed(report: TuningReport) -> str:
    """Say how many segments got new floors in this round, not counting `*` fallback rows."""
    rows = report["learning"]["reserves"]
    if len(rows) == 1:
        return f"the best guess is a floor of {fmt.as_price(rows[0]['reserve'], report)}"
    segments = [row for row in rows if ANY not in row.values()] or rows
    changed = sum(row["stepped"] for row in segments)
    which = "all" if changed == len(segments) > 1 else f"{changed:,} of"
    return f"the floors of {which} {counted(len(segments), 'segment')} changed"


def _add_earnings(view: View, report: TuningReport) -> None:
    """Add what the arms earned in this round, and the running total over all rounds."""
    learning = report["learning"]
    view.stat("Rounds", fmt.count(learning["rounds"]), "so far")
    if floors := learning["floors"]:
        view.stat("Auctions", fmt.count(floors["matched"]), "matched to an arm")
    for arm in learning["arms"]:
        if (interval := arm["revenue_per_auction_ci95"]) is not None:
            view.say(
                f"Arm {arm['arm']}: {arm['revenue_per_auction']:,.4g} per auction (95% interval "
                f"{interval[0]:,.4g} to {interval[1]:,.4g}), {arm['sell_through']:.1%} of "
                f"{arm['auctions']:,} sold"
            )
    if control := learning["against_control"]:
        *probes, baseline = (arm["auctions"] for arm in learning["arms"])
        verdict = fmt.lift_of(control)
        if control["lift"] is None and not (any(probes) and baseline):
            verdict += f", as no auction ran at {'the control' if any(probes) else 'a probe'}"
        view.say(f"Probes against control: {verdict}")
        view.lift_stat("Probes against control", control)
    if total := learning["cumulative"]:
        rounds, overstated = counted(total["rounds"], "round"), total["overstated"]
        word = "loss" if total["gain"] < 0 else "gain"
        size = fmt.as_price(abs(total.get("money", total["gain"])), report)
        doubt = ", which is overstated if buyers have left" * overstated
        view.say(f"Running total over {rounds}: {fmt.lift_of(total)}, a {word} of {size}{doubt}")
        view.main_lift = f"{'overstated ' * overstated}running lift", total
        view.lift_stat(f"Running total{', overstated' * overstated}", total)
        if not overstated:
            chance = ". It could be chance" * (certainty_of(total) == "unclear")
            view.stat(word.capitalize(), size, f"against the control, in {rounds}{chance}")


def _tuning_charts(output: JobOutput[TuningReport]) -> Iterator[Chart]:
    rows = [
        Row(arm["arm"], [arm["revenue_per_auction"] or 0.0], interval)
        for arm in output.report["learning"]["arms"]
        if (interval := arm["revenue_per_auction_ci95"])
    ]
    if rows:
        caption = "In this log, over all segments. Each line is a 95% interval."
        yield RowChart("Revenue by arm", "estimates", rows, _REVENUE, caption, on_page=True)
    if (logs := output.frames["watch"]).height > 1:
        control = Line("At the starting floors", logs["log"], logs["control"], colour=Colour.MUTED)
        lines = [Line("All traffic", logs["log"], logs["all"]), control]
        caption = "If the line for the starting floors sinks as floors rise, buyers may be leaving."
        yield LineChart("Revenue in the latest logs", lines, _LOGS, _REVENUE, caption)
    segments, floors, caption = _next_floors(output.table, reserves.CHART_ROWS)
    labels = reserves.chart_rows(segments, reserves.keys_before(segments), [])
    rows = [Row(row.label, values) for row, *values in zip(labels, *floors.values(), strict=True)]
    legend = list(zip(floors, (Colour.BLUE, Colour.ORANGE, Colour.GREY), strict=False))
    yield RowChart("Floors to serve next", "dots", rows, reserves.RESERVE_AXIS, caption, legend)


def _tuning_tables(output: JobOutput[TuningReport]) -> Iterator[Table]:
    if arms := [a for a in output.report["learning"]["arms"] if a["revenue_per_auction_ci95"]]:
        columns = [
            Column("Arm", [arm["arm"] for arm in arms]),
            numbers("Auctions", [arm["auctions"] for arm in arms], fmt.count),
            numbers("Sold", [arm["sell_through"] for arm in arms], fmt.share),
            numbers("Revenue per auction", [arm["revenue_per_auction"] for arm in arms]),
        ]
        yield Table("The arms in this log", columns)
    segments, floors, caption = _next_floors(output.table, reserves.TABLE_ROWS)
    columns = key_columns(segments, reserves.keys_before(segments))
    columns += [numbers(name, values, fmt.price) for name, values in floors.items()]
    yield Table("Floors to serve next", columns, caption)


def _next_floors(table: pl.DataFrame, most: int) -> tuple[pl.DataFrame, dict[str, pl.Series], str]:
    """Return the busiest segments, each arm's floors for those segments, and a caption."""
    arms = [reserves.busiest(part, most) for part in table.partition_by("arm", maintain_order=True)]
    floors = {
        f"{arm['arm'][0].capitalize()}, {arm['share'][0]:.0%}": arm["reserve"] for arm in arms
    }
    left_out = reserves.shown_of(table.height // len(arms), "largest", "segments", most)
    return arms[0], floors, f"Each arm with its share of the traffic. {left_out}"
