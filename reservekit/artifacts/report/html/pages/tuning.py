"""The page of `tune-fpa`: what each arm earned, and the floors to serve next."""

from collections.abc import Sequence

import polars as pl

from reservekit.artifacts.report.formatting import as_price, as_total, counted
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
from reservekit.artifacts.report.html.columns import count, numbers, price, share
from reservekit.artifacts.report.html.pages.replays import lift_stat
from reservekit.artifacts.report.html.plot import (
    Axis,
    Estimate,
    Line,
    interval_chart,
    line_chart,
)
from reservekit.artifacts.report.html.reserves import busiest, key_names
from reservekit.core.reports.first_price import ArmRevenue, TuningReport


def tuning_page(found: JobOutput[TuningReport]) -> Page:
    learning, watched = found.report["learning"], found.frames["watch"]
    stats = [Stat("Rounds", count(learning["rounds"]), "so far")]
    if floors := learning["floors"]:
        stats.append(Stat("Auctions", count(floors["matched"]), "matched to an arm"))
    stats += lift_stat("Probes against control", learning["against_control"])
    if total := learning["cumulative"]:
        stats += lift_stat(f"Running total{', overstated' * total['overstated']}", total)
        if not total["overstated"]:
            rounds = counted(total["rounds"], "round")
            word, size = "Loss" if total["gain"] < 0 else "Gain", abs(total["gain"])
            stats.append(
                Stat(word, as_total(size, found.report), f"against the control, in {rounds}")
            )
    if (alarm := learning["spillover"]) and learning["status"] in ("checking", "holding"):
        change = columns.change(alarm["overall_change"])
        stats.append(Stat("All traffic", change, "against the start, at the alarm"))
    measured = [arm for arm in learning["arms"] if arm["revenue_per_auction_ci95"]]
    charts = [_arms_chart(measured)] if measured else []
    charts += [_watch_chart(watched)] if watched.height > 1 else []
    answer, tone = _headline(found.report)
    return Page(
        answer,
        f"{learning['reason']} Serve each arm to its share of the traffic, at random. Then run "
        "tune-fpa on that period's log.",
        tone,
        stats if learning["rounds"] else [],
        charts,
        [*([_last_round(measured)] if measured else []), _next_floors(found.table)],
    )


def _headline(report: TuningReport) -> tuple[str, Tone]:
    learning = report["learning"]
    guesses, rounds = learning["reserves"], learning["rounds"]
    if learning["status"] == "holding":
        return "Higher floors drove buyers away, so the starting floors are held", "bad"
    if learning["status"] == "checking":
        return "Buyers may be leaving, so the starting floors are back for a check", "doubt"
    if learning["status"] == "braking":
        return "The probes clearly lost, so the last good floors are back", "bad"
    if rounds == 0:
        return "The experiment is ready: serve these floors", "plain"
    if len(guesses) == 1:
        floor = as_price(guesses[0]["reserve"], report)
        return f"After round {rounds:,}, the best guess is a floor of {floor}", "plain"
    stepped = sum(guess["stepped"] for guess in guesses)
    return f"In round {rounds:,}, {stepped:,} of {len(guesses):,} floors took a step", "plain"


def _watch_chart(watched: pl.DataFrame) -> Chart:
    lines = [
        Line("All traffic", watched["log"], watched["all"]),
        Line("At the starting floors", watched["log"], watched["control"], colour=MUTED),
    ]
    caption = "If the line for the starting floors sinks as floors rise, buyers may be leaving."
    axes = Axis("Log", "count"), Axis("Revenue an auction")
    return line_chart("Revenue in the latest logs", lines, *axes, caption)


def _arms_chart(arms: Sequence[ArmRevenue]) -> Chart:
    estimates = [
        Estimate(arm["arm"], mean, interval)
        for arm in arms
        if (mean := arm["revenue_per_auction"]) is not None
        and (interval := arm["revenue_per_auction_ci95"])
    ]
    caption = "In this log, over all segments. Each line is a 95% interval."
    return interval_chart("Revenue by arm", estimates, Axis("Revenue an auction"), caption)


def _last_round(arms: Sequence[ArmRevenue]) -> Table:
    return Table(
        "The arms in this log",
        [
            Column("Arm", [arm["arm"] for arm in arms], numeric=False),
            numbers("Auctions", [arm["auctions"] for arm in arms], count),
            numbers("Sold", [arm["sell_through"] for arm in arms], share),
            numbers("Revenue an auction", [arm["revenue_per_auction"] for arm in arms]),
        ],
    )


def _next_floors(table: pl.DataFrame) -> Table:
    """A row for each segment and a column for each arm. Every arm has the same segments."""
    arms = [busiest(part) for part in table.partition_by("arm", maintain_order=True)]
    floors = [
        numbers(f"{arm['arm'][0].capitalize()}, {arm['share'][0]:.0%}", arm["reserve"], price)
        for arm in arms
    ]
    return Table(
        "Floors to serve next",
        [*columns.keys(arms[0], key_names(table)), *floors],
        "Each arm with its share of the traffic. "
        + columns.shown_of(table.height // len(arms), "largest", "segments"),
    )
