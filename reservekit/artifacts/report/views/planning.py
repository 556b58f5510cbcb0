"""Presents the results of `simulate-ab` and `sample-size`: how many auctions a test needs."""

from collections.abc import Iterator

import polars as pl

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.charts import Axis, Chart, Line, LineChart
from reservekit.artifacts.report.tables import Table, key_columns, numbers
from reservekit.artifacts.report.verdicts import baseline_name
from reservekit.artifacts.report.view import JobOutput, View, view_for
from reservekit.artifacts.report.views import reserves
from reservekit.artifacts.report.views.summary import replay_view
from reservekit.core.errors import counted
from reservekit.core.reports.planning import AbTestReport, SampleSizeReport


@view_for("simulate-ab")
def ab_test_view(output: JobOutput[AbTestReport]) -> View:
    report, view = output.report, replay_view(output.report)
    rollout, split = report["rollout"], report["auction_split"]
    tried = {"lazy": rollout["lazy"], "eager": rollout["eager"]} if rollout else {}
    rules = {rule: own for rule, own in tried.items() if own}
    for rule, own in rules.items():
        if own["lift"] is not None:
            view.say(f"Full rollout, {rule}: {fmt.change(own['lift'])}")
            view.stat(f"Full rollout, {rule}", fmt.change(own["lift"]), "on this log")
    gains = report["revenue"]["optimized"] > report["revenue"]["baseline"]
    view.detail = "No number of auctions would show a difference."
    if (needed := split["auctions_needed"]) is not None:
        sentence = (
            f"A test on {100 * split['treated_share']:g}% of auctions needs {needed:,} in all to "
            f"detect this {'gain' if gains else 'loss'} {100 * split['power']:g}% of the time"
        )
        view.say(sentence)
        view.detail = f"{sentence}."
        view.stat("Auctions needed", fmt.count(needed), "treated and control together")
        if (detected := split["detected"]) is not None:
            view.say(f"On this log, {detected:.0%} of random splits by auction detect it")
            view.stat("Detected on this log", fmt.share(detected), "of splits")
    served = rules.get(report["settings"]["mechanism"] or "", rules.get("eager"))
    view.tone = "doubt"
    if not gains:
        view.headline = "These reserves have no gain for a test to find"
    elif served and served["misleading"]:
        risk = "a test on some bidders can show a false loss"
        view.headline = f"Test these reserves by auction: {risk}"
    else:
        view.headline = "A test split by auction can show what these reserves earn"
        view.tone = "good"
    view.charts = lambda: _ab_test_charts(output, list(rules))
    view.tables = lambda: [_split_table(output.frames["split"])]
    return view


def _ab_test_charts(output: JobOutput[AbTestReport], rules: list[str]) -> Iterator[Chart]:
    if rules:
        table, lines = output.table, []
        baseline = table["lazy_revenue"][0]
        for rule in rules:
            revenues = (table[f"{rule}_{part}"] for part in ("revenue", "low", "high"))
            mean, low, high = (each / baseline - 1 if baseline > 0 else each for each in revenues)
            label = f"{rule.capitalize()} reserves"
            lines.append(Line(label, table["treated_bidders"], mean, (low, high)))
        across = Axis("Bidders with a reserve", "count")
        up = Axis("Change in revenue", "change") if baseline > 0 else Axis("Revenue")
        caption = "The mean over random groups of bidders. Nine groups in ten fall within the band."
        yield LineChart("Revenue as reserves reach more bidders", lines, across, up, caption, 0)
    if (splits := output.frames["split"].drop_nulls("auctions_needed")).height > 1:
        yield LineChart(
            "Auctions that a test needs",
            [Line("", splits["treated_share"], splits["auctions_needed"])],
            Axis("Share of auctions with the reserves", "share"),
            Axis("Auctions", log=True),
            "When the test is split by auction, with every bidder treated.",
        )


def _split_table(split: pl.DataFrame) -> Table:
    columns = [
        numbers("Treated", split["treated_share"], fmt.share),
        numbers("Auctions needed", split["auctions_needed"], fmt.count),
        numbers("Measured lift, 5% point", split["lift_low"], fmt.change, minor=True),
        numbers("95% point", split["lift_high"], fmt.change, minor=True),
        numbers("Detected", split["detected"], fmt.share),
        numbers("Shows a loss", split["shows_loss"], fmt.share),
    ]
    caption = "Beyond the first two columns, the figures are over random splits of this log."
    return Table("A test split by auction", columns, caption)


@view_for("sample-size")
def sample_size_view(output: JobOutput[SampleSizeReport]) -> View:
    report, view, bound = output.report, replay_view(output.report), output.report["bound"]
    within, most = fmt.as_price(bound["epsilon"], report), fmt.as_price(bound["max_value"], report)
    worst = (
        f"Worst case: with probability {100 * (1 - bound['delta']):.10g}%, a reserve fitted on "
        f"{bound['auctions']:,} auctions earns within {within} per auction of the best, if no bid "
        f"is over {most}"
    )
    if (learning := report.get("learning")) is None:
        view.say(worst)
        view.headline = f"{bound['auctions']:,} auctions fall short by at most {within} each"
        view.detail = f"{worst}. Give a log to see what a real market needs."
        view.if_no_chart = "Give it a log to draw a learning curve."
        return view
    baseline, length = baseline_name(report["input"]), learning["length"]
    median, late, even = (
        f"more than {length:,}" if needed is None else fmt.count(needed)
        for needed in (learning["needed_q50"], learning["needed_q95"], learning["break_even"])
    )
    view.say(
        f"Auctions until a fitted reserve first beats {baseline}: {median} in half of the "
        f"sequences, {late} in 95%"
    )
    view.lines += [f"Auctions until it stays ahead on average: {even}", worst]
    view.stat("Break-even", even, f"auctions to beat {baseline} on average")
    view.stat("First ahead, median", median, "auctions, over random sequences")
    view.stat("First ahead, 95% point", late, "auctions, over random sequences")
    if learning["best_lift"] is not None:
        view.stat("Best possible lift", fmt.change(learning["best_lift"]), "on this log")
    view.headline, view.tone = f"A reserve fitted on {length:,} auctions does not yet pay", "doubt"
    if (needed := learning["break_even"]) is not None:
        view.headline = f"A reserve pays once it is fitted on {counted(needed, 'auction')}"
        view.tone = "good"
    view.detail = f"That is for one reserve on a log like this. {worst}."
    view.charts = lambda: _learning_charts(output.frames["curve"], baseline)
    view.tables = lambda: _segment_tables(output.table)
    return view


def _learning_charts(curves: pl.DataFrame, baseline: str) -> Iterator[Chart]:
    curve = reserves.whole_log_rows(curves, "history")
    x, across = curve["history"], Axis("Auctions fitted on", "count")
    lines = [
        Line("Fitted reserve", x, curve["revenue"], (curve["revenue_low"], curve["revenue_high"])),
        Line(baseline.capitalize(), x, curve["baseline"], style="dashed"),
        Line("Best reserve", x, curve["best"], style="dashed"),
    ]
    least, best = 0.8 * curve["baseline"][0], curve["best"][0]
    up = Axis("Revenue per auction", limits=(least, best + 0.08 * (best - least)))
    caption = "The mean over random sequences of auctions. Nine in ten fall within the band."
    yield LineChart("Learning curve", lines, across, up, caption)
    lines, up = [Line("", x, curve["beats_baseline"])], Axis("Sequences ahead", "share", (0, 1.03))
    caption = f"The share of sequences whose fitted reserve earns more than {baseline}."
    yield LineChart(f"Chance of beating {baseline}", lines, across, up, caption)


def _segment_tables(table: pl.DataFrame) -> Iterator[Table]:
    if by := reserves.keys_before(table, "auctions"):
        shown = reserves.busiest(table)
        columns = [
            *key_columns(shown, by),
            numbers("In the log", shown["auctions"], fmt.count, minor=True),
            numbers("Best lift", shown["best_lift"], fmt.change),
            numbers("First ahead, median", shown["needed_q50"], fmt.count, minor=True),
            numbers("Break-even", shown["break_even"], fmt.count, bars=True),
        ]
        caption = "A dash is more than the length of the sequences, and * is the whole log. "
        caption += reserves.shown_of(table.height, "largest", "rows")
        yield Table("Auctions needed by segment", columns, caption)
