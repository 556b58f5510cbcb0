"""The pages of `simulate-ab` and `sample-size`: how much evidence a decision takes."""

from collections.abc import Iterator

import polars as pl

from reservekit.artifacts.report.formatting import as_price
from reservekit.artifacts.report.html import columns
from reservekit.artifacts.report.html.blocks import Chart, JobOutput, Page, Stat, Table, Tone
from reservekit.artifacts.report.html.columns import change, count, numbers, share
from reservekit.artifacts.report.html.plot import Axis, Line, line_chart
from reservekit.artifacts.report.html.reserves import busiest
from reservekit.artifacts.report.verdicts import baseline_name, rules_rolled_out
from reservekit.core.reports.planning import AbTestReport, SampleSizeReport


def rollout_page(found: JobOutput[AbTestReport]) -> Page:
    report, split = found.report, found.frames["split"]
    design, revenue = report["auction_split"], report["revenue"]
    rules = rules_rolled_out(report)
    gains, needed = revenue["optimized"] > revenue["baseline"], design["auctions_needed"]
    detail = "No number of auctions would show a difference."
    if needed is not None:
        detail = (
            f"A test on {100 * design['treated_share']:g}% of auctions needs {needed:,} in all to "
            f"detect the {'gain' if gains else 'loss'} {100 * design['power']:g}% of the time."
        )
    tone: Tone = "doubt"
    mechanism = report["settings"]["mechanism"]
    if not gains:
        answer = "These reserves have no gain for a test to find"
    elif (own := rules.get(mechanism or "", rules.get("eager"))) and own["misleading"]:
        answer = "Test these reserves by auction: a test on some bidders can show a false loss"
    else:
        answer, tone = "A test split by auction can show what these reserves earn", "good"
    stats = [
        Stat(f"Full rollout, {rule}", change(own["lift"]), "on this log")
        for rule, own in rules.items()
        if own["lift"] is not None
    ]
    if needed is not None:
        stats.append(Stat("Auctions needed", count(needed), "treated and control together"))
        if design["detected"] is not None:
            stats.append(Stat("Detected on this log", share(design["detected"]), "of splits"))
    charts = [_rollout_chart(found.table, list(rules))] if rules else []
    return Page(
        answer, detail, tone, stats, [*charts, *_split_charts(split)], [_split_table(split)]
    )


def _rollout_chart(table: pl.DataFrame, rules: list[str]) -> Chart:
    baseline = table["lazy_revenue"][0]

    def heights(name: str) -> pl.Series:
        return table[name] / baseline - 1 if baseline > 0 else table[name]

    lines = [
        Line(
            f"{rule.capitalize()} reserves",
            table["treated_bidders"],
            heights(f"{rule}_revenue"),
            (heights(f"{rule}_low"), heights(f"{rule}_high")),
        )
        for rule in rules
    ]
    return line_chart(
        "Revenue as reserves reach more bidders",
        lines,
        Axis("Bidders with a reserve", "count"),
        Axis("Change in revenue", "change") if baseline > 0 else Axis("Revenue"),
        "The mean over random groups of bidders. Nine groups in ten fall within the band.",
        level=0,
    )


def _split_charts(split: pl.DataFrame) -> Iterator[Chart]:
    rows = split.drop_nulls("auctions_needed")
    if rows.height > 1:
        yield line_chart(
            "Auctions that a test needs",
            [Line("", rows["treated_share"], rows["auctions_needed"])],
            Axis("Share of auctions with the reserves", "share"),
            Axis("Auctions", log=True),
            "When the test is split by auction, with every bidder treated.",
        )


def _split_table(split: pl.DataFrame) -> Table:
    return Table(
        "A test split by auction",
        [
            numbers("Treated", split["treated_share"], share),
            numbers("Auctions needed", split["auctions_needed"], count),
            numbers("Measured lift, 5% point", split["lift_low"], change, minor=True),
            numbers("95% point", split["lift_high"], change, minor=True),
            numbers("Detected", split["detected"], share),
            numbers("Shows a loss", split["shows_loss"], share),
        ],
        "Beyond the first two columns, the figures are over random splits of this log.",
    )


def sample_size_page(found: JobOutput[SampleSizeReport]) -> Page:
    bound, learning = found.report["bound"], found.report.get("learning")
    within, most = (as_price(bound[key], found.report) for key in ("epsilon", "max_value"))
    worst = (
        f"With probability {100 * (1 - bound['delta']):.10g}%, a reserve fitted on "
        f"{bound['auctions']:,} auctions earns within {within} an auction of the "
        f"best, in any market where no bid is over {most}."
    )
    if learning is None:
        answer = f"{bound['auctions']:,} auctions fall short by at most {within} each"
        return Page(answer, f"{worst} Give a log to see what a real market needs.")
    beyond, baseline = f"over {learning['length']:,}", baseline_name(found.report["input"])
    stats = [
        Stat(label, beyond if needed is None else count(needed), note)
        for needed, label, note in (
            (learning["break_even"], "Break-even", f"auctions to beat {baseline} on average"),
            (learning["needed_q50"], "First ahead, median", "auctions, over random sequences"),
            (learning["needed_q95"], "First ahead, 95% point", "auctions, over random sequences"),
        )
    ]
    if learning["best_lift"] is not None:
        stats.append(Stat("Best possible lift", change(learning["best_lift"]), "on this log"))
    even = learning["break_even"]
    return Page(
        f"A reserve pays once it is fitted on {even:,} auction{'s' * (even != 1)}"
        if even is not None
        else f"A reserve fitted on {learning['length']:,} auctions does not yet pay",
        f"That is for one reserve on a log like this. {worst}",
        "doubt" if even is None else "good",
        stats,
        _learning_charts(columns.whole_log(found.frames["curve"], "history"), baseline),
        list(_segment_tables(found.table)),
    )


def _learning_charts(curve: pl.DataFrame, baseline: str) -> list[Chart]:
    history, across = curve["history"], Axis("Auctions fitted on", "count")
    band = (curve["revenue_low"], curve["revenue_high"])
    least, best = 0.8 * curve["baseline"][0], curve["best"][0]
    lines = [
        Line("Fitted reserve", history, curve["revenue"], band),
        Line(baseline.capitalize(), history, curve["baseline"], style="dashed"),
        Line("Best reserve", history, curve["best"], style="dashed"),
    ]
    return [
        line_chart(
            "Learning curve",
            lines,
            across,
            Axis("Revenue an auction", limits=(least, best + 0.08 * (best - least))),
            "The mean over random sequences of auctions. Nine in ten fall within the band.",
        ),
        line_chart(
            f"Chance of beating {baseline}",
            [Line("", history, curve["beats_baseline"])],
            across,
            Axis("Sequences ahead", "share", (0, 1.03)),
            f"The share of sequences whose fitted reserve earns more than {baseline}.",
        ),
    ]


def _segment_tables(table: pl.DataFrame) -> Iterator[Table]:
    if by := table.columns[: table.get_column_index("auctions")]:
        shown = busiest(table)
        yield Table(
            "Auctions needed by segment",
            [
                *columns.keys(shown, by),
                numbers("In the log", shown["auctions"], count, minor=True),
                numbers("Best lift", shown["best_lift"], change),
                numbers("First ahead, median", shown["needed_q50"], count, minor=True),
                numbers("Break-even", shown["break_even"], count, bars=True),
            ],
            "A dash is more than the length of the sequences, and * is the whole log. "
            + columns.shown_of(table.height, "largest", "rows"),
        )
