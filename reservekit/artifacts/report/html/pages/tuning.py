"""The page of `tune-fpa`: what each arm earned, and the floors to serve next."""

from collections.abc import Sequence

import polars as pl

from reservekit.artifacts.report.formatting import amount
from reservekit.artifacts.report.html import columns
from reservekit.artifacts.report.html.blocks import Chart, Column, JobOutput, Page, Stat, Table
from reservekit.artifacts.report.html.columns import count, numbers, price, share
from reservekit.artifacts.report.html.pages.replays import lift_stat
from reservekit.artifacts.report.html.plot import Axis, Estimate, interval_chart
from reservekit.artifacts.report.html.reserves import busiest, key_names
from reservekit.core.reports.first_price import ArmRevenue, TuningReport


def tuning_page(found: JobOutput[TuningReport]) -> Page:
    learning = found.report["learning"]
    guesses, rounds, arms = learning["reserves"], learning["rounds"], learning["arms"]
    stats = [Stat("Rounds", count(rounds), "learned from so far")]
    if rounds == 0:
        answer = "The experiment is ready: serve these floors"
    elif len(guesses) == 1:
        answer = (
            f"After round {rounds:,}, the best guess is a floor of {amount(guesses[0]['reserve'])}"
        )
    else:
        stepped = sum(guess["stepped"] for guess in guesses)
        answer = f"In round {rounds:,}, {stepped:,} of {len(guesses):,} floors took a step"
    if floors := learning["floors"]:
        stats.append(Stat("Auctions", count(floors["matched"]), "matched to an arm"))
    stats += lift_stat("Probes against control", learning["against_control"])
    measured = [arm for arm in arms if arm["revenue_per_auction_ci95"]]
    return Page(
        answer,
        "Serve each arm to its share of the traffic, at random. Then run tune-fpa on that period's "
        "log, with the floor that each auction got.",
        "plain",
        stats if arms else [],
        [_arms_chart(measured)] if measured else [],
        [*([_last_round(measured)] if measured else []), _next_floors(found.table)],
    )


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
