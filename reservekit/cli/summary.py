"""A report in a few lines. It leads with the held-out lift, which is what a seller can expect."""

from collections.abc import Iterator
from typing import Any

from reservekit.artifacts.words import amount, lift

Report = dict[str, Any]


def standard_lines(report: Report) -> Iterator[str]:
    """What any report has to say of its holdout, revenue and input."""
    if held := report.get("holdout"):
        size = f"on {held['auctions']:,} auctions"
        if held["lift"] is None:
            yield f"Held-out revenue: {amount(held['optimized'])} {size}, against a baseline of 0"
        else:
            yield f"Held-out lift: {lift(held['lift'], held['lift_ci95'])} {size}"
        if previous := held.get("against_previous"):
            yield f"Against the previous table: {lift(previous['lift'], previous['lift_ci95'])}"
    if (revenue := report.get("revenue")) and revenue.get("optimized") is not None:
        change = (
            ""
            if revenue["lift"] is None
            else f", {lift(revenue['lift'], revenue.get('lift_ci95'))}"
        )
        before, after = amount(revenue["baseline"]), amount(revenue["optimized"])
        yield f"Revenue on this log: {before} -> {after}{change}"
    if (sold := report.get("sell_through")) and sold.get("optimized") is not None:
        yield f"Sell-through: {sold['baseline']:.1%} -> {sold['optimized']:.1%}"
    if least := report.get("fit", {}).get("min_auctions"):
        yield f"Cross-validation chose --min-auctions {least}"
    if (read := report.get("input")) and "bids" in read and read["files"]:
        counts = [f"{read['auctions']:,} auctions", f"{read['bids']:,} bids"]
        counts += [
            f"{read[key]:,} {key}" for key in ("bidders", "segments") if read.get(key, 0) > 1
        ]
        files = read["files"][0] if len(read["files"]) == 1 else f"{len(read['files']):,} files"
        yield f"Read {', '.join(counts)} from {files}"
