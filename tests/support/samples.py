"""One small clean log, and ways to write it."""

import csv
import io

import polars as pl

import reservekit

HEADER = ["auction_id", "bidder", "bid", "slot"]
ROWS = [
    ["007", "café", 1250.5, "NA"],
    ["007", "b", 980.25, "NA"],
    ["007", "café", 1100.0, "NA"],
    ["7", "b", 0.7, "top"],
    ["7", "c", 0.07, "top"],
    ["12e3", "c", 2.25, "top"],
    ["12e3", "b", 2.25, "top"],
    ["12000", "c", 3000.0, "007"],
    ["12000", "b", None, "007"],
    ["5", "", None, "7"],
]
CLEAN = pl.DataFrame(ROWS, HEADER, orient="row")


def as_csv(rows=ROWS, header=HEADER, price=str, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n", **dialect})
    writer.writerow(header)
    writer.writerows(
        [price(cell) if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def fitted(log, **options):
    """What must not depend on how a log is written."""
    table, report = reservekit.optimize_lazy(log, pooling="none", **{"by": "slot", **options})
    counts = [report["input"][key] for key in ("auctions", "bidders", "segments")]
    rows = table.drop("currency", strict=False).rows()
    return rows, report["revenue"], report["sell_through"], report["holdout"], counts


def codes(result):
    return {warning["code"] for warning in result.report["warnings"]}


def message(result, code):
    return " ".join(each["message"] for each in result.report["warnings"] if each["code"] == code)


def replayed(log, reserve=0.0, **options):
    """The log under one floor. Unlike a fit, a replay takes either kind of auction."""
    return reservekit.evaluate(log, pl.DataFrame({"reserve": [reserve]}), **options)


def baseline(log, **options):
    return replayed(log, **options).report["revenue"]["baseline"]


def earned(log, **options):
    """Revenue with no reserve and with the best single one."""
    revenue = reservekit.optimize_single(log, holdout=0, pooling="none", **options).report[
        "revenue"
    ]
    return revenue["baseline"], revenue["optimized"]
