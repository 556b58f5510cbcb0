"""The page of `compare`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from reservekit.artifacts.html.blocks import Chart, Column, Findings, Page, Stat, Table
from reservekit.artifacts.html.columns import bounds, change, numbers, share
from reservekit.artifacts.html.curves import reserve_charts
from reservekit.artifacts.html.plot import COLOURS, GOOD, Axis, Estimate, interval_chart
from reservekit.artifacts.html.replays import (
    effect_stats,
    held_stats,
    interval_sentence,
    lift_tables,
)
from reservekit.artifacts.words import amount

Record = Mapping[str, Any]

_BEATEN = "#9aa5b1"
_LEGEND = (("Recommended", GOOD), ("Not clearly beaten", COLOURS[0]), ("Clearly beaten", _BEATEN))


def compare_page(found: Findings) -> Page:
    report = found.report
    chosen, held, policies = report["recommended"], report["holdout"], report["policies"]
    tested = f"Measured on {held['auctions']:,} auctions that no fit saw."
    if chosen["policy"] == "none":
        answer = "Ship no reserve: none of the policies clearly earns more"
        detail, stats = f"{tested} {chosen['reason']}", []
    else:
        gain = "" if held["lift"] is None else f", for {held['lift']:.2%} more than no reserve"
        answer = f"Ship {chosen['title']}{gain}"
        detail = f"{tested} {interval_sentence(held)} {chosen['reason']} To fit it:"
        earned = Stat("Revenue", amount(held["optimized"]), f"from {amount(held['baseline'])}")
        stats = [*held_stats(held), earned, *effect_stats(held)]
    curves = reserve_charts(found.frames["curve"])[:1] if "curve" in found.frames else []
    return Page(
        answer,
        detail,
        "good" if held["gain_ci95"][0] > 0 else "doubt",
        stats,
        [policy_chart(policies), *curves],
        [
            _ranking(policies, chosen["level"]),
            *_skipped(report["skipped"]),
            *lift_tables(found.frames.get("breakdown"), "held-out auctions"),
        ],
        chosen["command"],
    )


def policy_chart(policies: Sequence[Record]) -> Chart:
    """Each policy's held-out lift with its interval, or its gain if the baseline earns nothing."""
    relative = all(each["lift"] is not None for each in policies)

    estimates = [
        Estimate(
            each["policy"],
            each["lift" if relative else "revenue"],
            each["lift_ci95" if relative else "gain_ci95"],
            GOOD if each["recommended"] else _BEATEN if each["beaten_by"] else COLOURS[0],
        )
        for each in policies
    ]
    across = (
        Axis("Held-out lift over no reserve", "change") if relative else Axis("Held-out revenue")
    )
    chart = interval_chart(
        "Lift by policy", estimates, across, "Each line is a paired 95% interval."
    )
    return replace(chart, legend=_LEGEND)


def _ranking(policies: Sequence[Record], level: float) -> Table:
    def figures(key: str) -> list[Any]:
        return [each[key] for each in policies]

    verdicts = [
        "Ship this"
        if each["recommended"]
        else f"Beaten by {each['beaten_by']}"
        if each["beaten_by"]
        else "Not clearly beaten"
        for each in policies
    ]
    return Table(
        "Ranking",
        [
            Column("Policy", figures("policy"), numeric=False),
            Column("What it is", figures("title"), numeric=False, minor=True),
            numbers("Lift", figures("lift"), change),
            numbers("95% interval", figures("lift_ci95"), bounds, minor=True),
            numbers("Fitted lift", figures("fitted_lift"), change, minor=True),
            numbers("Sold", figures("sell_through"), share),
            numbers("Welfare", figures("welfare"), minor=True),
            Column("Verdict", verdicts, numeric=False),
        ],
        f"A policy is clearly beaten when another's paired {level:.1%} interval over it lies above "
        "zero. A fitted lift far above the held-out one is memorised.",
        figures("recommended").index(True),
    )


def _skipped(skipped: Sequence[Record]) -> Iterator[Table]:
    if skipped:
        headings = {"Policy": "policy", "Why": "reason"}
        columns = [
            Column(heading, [each[key] for each in skipped], numeric=False)
            for heading, key in headings.items()
        ]
        yield Table("Skipped", columns)
