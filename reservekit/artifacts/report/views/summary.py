"""The summary lines that any command may have: held-out lift, revenue, and what was read."""

from typing import cast

from reservekit.artifacts.report import formatting as fmt
from reservekit.artifacts.report.verdicts import (
    against_previous,
    baseline_name,
    has_warning,
    was_kept,
)
from reservekit.artifacts.report.view import View
from reservekit.core.errors import counted
from reservekit.core.reports.fitting import FitSections, RecommendedFloors
from reservekit.core.reports.shared import Change, Holdout, Input, Lift, Report, Revenue, Settings
from reservekit.core.warnings import Code

_AGAINST_PREVIOUS = {
    "ahead": "",
    "level": ", so the table in use is not clearly beaten",
    "behind": ", so the table in use earns more",
}


class _AnyReport(Report, FitSections, total=False):
    revenue: Revenue
    sell_through: Change
    holdout: Holdout | None
    recommended_floors: RecommendedFloors | None


def common_view(of: Report, start: View | None = None) -> View:
    """Return a `View` that summarises a report's lift, revenue, sell-through and input, if any.

    If `start` is given, the lines are appended to that view.
    """
    report, view = cast(_AnyReport, of), start or View()
    if was_kept(report):
        view.say(f"Kept the table in use, since {report['guardrails']['reason']}. The new fit had:")
    floors = report.get("recommended_floors")
    if held := floors["holdout"] if floors else report.get("holdout"):
        view.main_lift = "held-out lift", held
        _add_holdout(view, report, held)
    if (revenue := report.get("revenue")) and revenue.get("optimized") is not None:
        view.main_lift = view.main_lift or ("lift on this log", cast(Lift, revenue))
        change = "" if revenue["lift"] is None else f", {fmt.lift_of(revenue)}"
        before, after = (
            fmt.total(revenue["baseline"], report),
            fmt.as_total(revenue["optimized"], report),
        )
        view.say(f"Revenue on this log: {before}{_baseline(report, 'with')} -> {after}{change}")
        if fmt.in_money(1, report) < 1:
            view.say("Prices are CPM, so this revenue is a thousandth of their sum in the report")
    if (sold := report.get("sell_through")) and sold.get("optimized") is not None:
        held_out = f", {_shares(held['sell_through'])} held out" if held else ""
        view.say(f"Sell-through: {_shares(sold)} on this log{held_out}")
    if (chosen := report.get("fit")) and (pooling := chosen.get("pooling")):
        scaled = " and is scaled to the row's prices" * pooling["scaled"]
        view.say(f"Pooling: each row's parent counts as {pooling['strength']:,} auctions{scaled}")
    elif chosen:
        view.say(f"Cross-validation chose --min-auctions {chosen['min_auctions']}")
    if (read := fmt.log_read(report)) and read["files"]:
        view.say(_read_line(read, report["settings"]))
        view.lines += (sentence.removesuffix(".") for sentence in read.get("findings", ()))
    if (confidence := report.get("confidence")) and confidence["revenue_ci"]:
        low, high = confidence["revenue_ci"]
        span, level = (
            f"{fmt.total(low, report)} to {fmt.as_total(high, report)}",
            confidence["level"],
        )
        view.say(f"Expected revenue of this many auctions: {span} ({100 * level:g}% interval)")
    return view


def replay_view(report: Report, start: View | None = None) -> View:
    """Return a report's standard summary, with a footnote on what a replay assumes."""
    view, read = common_view(report, start), fmt.log_read(report)
    rules = read.get("auction_type", "second-price") if read else "second-price"
    view.footnote = (
        f"A replay runs the logged bids under {rules} rules, and assumes that bids do not react "
        "to reserves."
    )
    return view


def _add_holdout(view: View, report: _AnyReport, held: Holdout) -> None:
    size = f"on {counted(held['auctions'], 'auction')}"
    size += f" of {counted(units, 'unit')}" if (units := held.get("units")) else ""
    floors = report.get("recommended_floors")
    if has_warning(report, Code.HOLDOUT_UNCHECKED):
        size += ", if the fit never saw them"
    elif str(Code.UNTESTED) in floors["warnings"] if floors else has_warning(report, Code.UNTESTED):
        size += ", for a fit unlike this one"
    earned = fmt.as_total(held["optimized"], report)
    if held["lift"] is None:
        view.say(f"Held-out revenue: {earned} {size}, against a baseline of 0")
    else:
        view.say(f"Held-out lift{_baseline(report, 'over')}: {fmt.lift_of(held)} {size}")
    if not has_warning(report, Code.FIRST_PRICE_LOG) and (side := against_previous(held)):
        previous = held["against_previous"]
        change = fmt.lift_of(previous)
        if previous["lift"] is None:
            change = f"{fmt.total(previous['previous'], report)} -> {earned}"
        view.say(f"Against the previous table: {change}{_AGAINST_PREVIOUS[side]}")


def _baseline(report: Report, preposition: str) -> str:
    """Return a phrase that names the baseline, or "" if it is the usual one of no reserve."""
    read = fmt.log_read(report)
    if read and (read["floor_column"] or read["value_column"]):
        return f" {preposition} {baseline_name(read)}"
    return ""


def _shares(sold: Change) -> str:
    return f"{sold['baseline']:.1%} -> {sold['optimized']:.1%}"


def _read_line(read: Input, settings: Settings) -> str:
    """Return the line that counts what was read, before --sample or --trim dropped anything."""
    dropped = read["dropped_auctions"]
    counts = [counted(read["auctions"] + dropped, "auction"), counted(read["bids"], "bid")]
    counts += [f"{read[key]:,} {key}" for key in ("bidders", "segments") if read[key] > 1]
    files = read["files"][0] if len(read["files"]) == 1 else f"{len(read['files']):,} files"
    total = read["auctions"] + dropped
    new = read.get("new_auctions", total)
    line = f"Read {', '.join(counts)} from {files if new == total else 'the ledger'}"
    known = {"preset": read["preset"], "in": read["currency"]}
    if kind := ", ".join(f"{word} {value}" for word, value in known.items() if value):
        line += f" ({kind})"
    if period := fmt.period_of(read):
        line += f", {period}"
    if new != total:
        line += f"; {files} added {counted(new, 'auction')}" if new else "; none is new"
    if ineligible := read["ineligible_bids"]:
        line += f"; left out {counted(ineligible, 'ineligible bid')}"
    if dropped:
        causes = ["--sample"] * (settings["sample"] < 1) + ["--trim"] * (settings["trim"] > 0)
        line += f"; {' and '.join(causes)} dropped {counted(dropped, 'auction')}"
        line += f", leaving {read['auctions']:,}"
    return line
