"""The lines that any report may have. The held-out lift, which a seller can expect, is first."""

from collections.abc import Iterator

from reservekit.artifacts.report.formatting import amount, as_total, counted, lift, period_of
from reservekit.artifacts.report.verdicts import (
    against_previous,
    baseline_name,
    has_warning,
    was_kept,
)
from reservekit.core.reports.fitting import FitSections, RecommendedFloors
from reservekit.core.reports.shared import Change, Holdout, Input, Report, Revenue, Settings
from reservekit.core.warnings import Code


class Summarised(Report, FitSections, total=False):
    """The sections that a report of any command may have."""

    input: Input | None
    revenue: Revenue
    sell_through: Change
    holdout: Holdout | None
    recommended_floors: RecommendedFloors | None


_STANDING = {
    "ahead": "",
    "level": ", so the table in use is not clearly beaten",
    "behind": ", so the table in use earns more",
}


def standard_lines(report: Summarised) -> Iterator[str]:
    """What any report has to say of its holdout, revenue and input."""
    floors = report.get("recommended_floors")
    if was_kept(report):
        yield f"Kept the table in use, since {report['guardrails']['reason']}. The new fit had:"
    if held := floors["holdout"] if floors else report.get("holdout"):
        yield from _holdout_lines(report, held)
    if (revenue := report.get("revenue")) and revenue.get("optimized") is not None:
        change = (
            ""
            if revenue["lift"] is None
            else f", {lift(revenue['lift'], revenue.get('lift_ci95'))}"
        )
        before, after = amount(revenue["baseline"]), as_total(revenue["optimized"], report)
        yield f"Revenue on this log: {before}{_under_floors(report, 'with')} -> {after}{change}"
    if (sold := report.get("sell_through")) and sold.get("optimized") is not None:
        shares = [f"{_shares(sold)} on this log"]
        shares += [f"{_shares(held['sell_through'])} held out"] if held else []
        yield f"Sell-through: {', '.join(shares)}"
    if (chosen := report.get("fit")) and (pooling := chosen.get("pooling")):
        level = ", at its own price level" * pooling["scaled"]
        yield f"Pooling gave each row {pooling['strength']:,} auctions' worth of its parent{level}"
    elif chosen:
        yield f"Cross-validation chose --min-auctions {chosen['min_auctions']}"
    if (read := report.get("input")) and "bids" in read and read["files"]:
        yield _read_line(read, report["settings"])
        yield from (sentence.removesuffix(".") for sentence in read.get("findings", ()))
    if (found := report.get("confidence")) and found["revenue_ci"]:
        low, high = found["revenue_ci"]
        yield (
            f"Expected revenue of this many auctions: {amount(low)} to {as_total(high, report)} "
            f"({100 * found['level']:g}% interval)"
        )


def _holdout_lines(report: Summarised, held: Holdout) -> Iterator[str]:
    size = f"on {counted(held['auctions'], 'auction')}"
    size += f" of {counted(units, 'unit')}" if (units := held.get("units")) else ""
    floors = report.get("recommended_floors")
    if has_warning(report, Code.HOLDOUT_UNCHECKED):
        size += ", if the fit never saw them"
    elif str(Code.UNTESTED) in floors["warnings"] if floors else has_warning(report, Code.UNTESTED):
        size += ", for a fit unlike this one"
    if held["lift"] is None:
        earned = as_total(held["optimized"], report)
        yield f"Held-out revenue: {earned} {size}, against a baseline of 0"
    else:
        over = _under_floors(report, "over")
        yield f"Held-out lift{over}: {lift(held['lift'], held['lift_ci95'])} {size}"
    if not has_warning(report, Code.FIRST_PRICE_LOG) and (side := against_previous(held)):
        previous = held["against_previous"]
        change = lift(previous["lift"], previous["lift_ci95"])
        if previous["lift"] is None:
            change = f"{amount(previous['previous'])} -> {as_total(held['optimized'], report)}"
        yield f"Against the previous table: {change}{_STANDING[side]}"


def _under_floors(report: Summarised, preposition: str) -> str:
    """The baseline is named only where it is not the usual one."""
    read = report.get("input")
    if read and (read["floor_column"] or read["value_column"]):
        return f" {preposition} {baseline_name(read)}"
    return ""


def _shares(sold: Change) -> str:
    return f"{sold['baseline']:.1%} -> {sold['optimized']:.1%}"


def _read_line(read: Input, settings: Settings) -> str:
    """Bids are counted before any auction is dropped, so auctions are too."""
    dropped = read["dropped_auctions"]
    counts = [counted(read["auctions"] + dropped, "auction"), counted(read["bids"], "bid")]
    counts += [f"{read[key]:,} {key}" for key in ("bidders", "segments") if read[key] > 1]
    files = read["files"][0] if len(read["files"]) == 1 else f"{len(read['files']):,} files"
    line = f"Read {', '.join(counts)} from {files}"
    kind = [f"preset {read['preset']}"] * bool(read["preset"]) + [f"in {read['currency']}"] * bool(
        read["currency"]
    )
    line += f" ({', '.join(kind)})" if kind else ""
    if period := period_of(read):
        line += f", {period}"
    if out := read["ineligible_bids"]:
        line += f"; {counted(out, 'other bid')} never in the running"
    if not dropped:
        return line
    causes = ["--sample"] * (settings["sample"] < 1) + ["--trim"] * (settings["trim"] > 0)
    return (
        f"{line}; {' and '.join(causes)} dropped {counted(dropped, 'auction')}, "
        f"leaving {read['auctions']:,}"
    )
