"""The `inspect` command, which reports how a log was read and what the log means."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.arrays import Floats
from reservekit.core.errors import shell_line
from reservekit.core.options import flag
from reservekit.core.reports.files import ColumnsFound, Dialect, InspectReport, Meaning
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import InspectOptions
from reservekit.jobs.result import Result
from reservekit.logs.columns.layout import FORMS, Layout
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.look import Logs
from reservekit.logs.meaning import status_counts
from reservekit.logs.next_steps import (
    first_price_commands,
    log_arguments,
    offered_segments,
    reading_arguments,
    segments_to_use,
)
from reservekit.logs.options import LogOptions
from reservekit.logs.plan.plans import FilePlan
from reservekit.logs.reader import Reading, read_log
from reservekit.market.auctions import Auctions
from reservekit.measure.diagnostics.assumptions import censored_notice
from reservekit.measure.sampling import sorted_sample

_COUNTED_IN_FINDINGS = ("repeated_auctions", "reused_ids")
_QUANTILES = {"min": 0, "p01": 0.01, "p25": 0.25, "p50": 0.5, "p75": 0.75, "p99": 0.99, "max": 1}


@job(InspectOptions)
def inspect(options: InspectOptions) -> Result:
    """Read a log as every other function would, and say how it was read.

    Returns
    -------
    Result
        `table` has the findings as `item` and `value`. In the report, `input` counts what was read,
        `columns` says which column holds what, and `meaning` says what kind of auction it is
        and what to run next.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate(auctions=2000, slots=3, bidders=4).table
    >>> report = reservekit.inspect(log, by="slot").report
    >>> report["input"]["auctions"], report["input"]["segments"], report["input"]["auction_type"]
    (2000, 3, 'second-price')
    """
    asked = LogOptions.within(options)
    reading = read_log(options.logs, asked, only_looks=True, prefer_all_bids=True)
    plan, layout = reading.plan, reading.plan.layout
    pins = [list(_pinning_options(file)) for file in plan.files]
    shared = [pin for pin in pins[0] if all(pin in others for others in pins)]
    # If reused auction ids were split, --auction-col is left out, as it would join them again.
    if reading.stats.reused_ids:
        shared = [pin for pin in shared if pin[0] != "--auction-col"]
    notices = [*reading.notices, censored_notice(reading.log)]
    columns = {part: getattr(layout, part) for part in ColumnsFound.__annotations__}
    unsold = reading.log.total(lambda batch: int((batch.top == 0).sum()))
    report: InspectReport = {
        **heading("inspect", options.values(), notices),
        "input": reading.summary,
        "meaning": _meaning(options.logs, reading, unsold),
        "dialect": _dialect(plan.files[0]),
        "dialects": [{"file": file.source.name, **_dialect(file)} for file in plan.files],
        "form": layout.form,
        "columns": cast(ColumnsFound, columns),
        "quantiles": _quantiles(reading),
        "unsold_auctions": unsold,
        "pin_options": [word for pin in shared for word in pin],
    }
    table = pl.DataFrame(list(_table_rows(report, layout)), ["item", "value"], orient="row")
    return Result(table, public_report(report), frames={"rejects": reading.rejects})


def _dialect(file: FilePlan) -> Dialect:
    dialect = dict(file.source.dialect)
    if "encoding" in dialect:
        dialect["decimal"] = file.styles[file.layout.prices[0]].decimal
    if time_format := file.time.format or file.time.day:
        dialect["time_format"] = time_format
    return dialect


def _pinning_options(file: FilePlan) -> Iterator[tuple[str, str]]:
    """Yield the flags and values that would read this file the same way with no guessing."""
    layout = file.layout
    if layout.preset is not None:
        yield "--preset", layout.preset.name
    yield from (("--auction-col", name) for name in layout.auction)
    if layout.bidder is not None:
        yield "--bidder-col", layout.bidder
    if layout.floor in layout.guessed and layout.floor_scale == 1:
        yield "--floor-col", str(layout.floor)
    if layout.has_guessed_user:
        yield "--unit-col", layout.unit[0]
    if layout.form == "top-two":
        yield from zip(("--top-col", "--second-col"), layout.prices, strict=False)
    else:
        yield from (("--bid-col", name) for name in layout.prices)
    for key, value in _dialect(file).items():
        if key not in ("format", "compression"):
            yield flag(key), "tab" if value == "\t" else str(value)


def _quantiles(reading: Reading) -> dict[str, dict[str, float] | None]:
    """Estimate quantiles of all bids, of top bids and of second bids. Zeros are left out."""

    def every_bid(batch: Auctions) -> Floats:
        return np.append(batch.top, batch.second) if batch.bids is None else batch.bids.price

    kinds = {"bid": every_bid, "top_bid": lambda b: b.top, "second_bid": lambda b: b.second}
    quantiles: dict[str, dict[str, float] | None] = {}
    for name, prices in kinds.items():
        values = sorted_sample(reading.log, prices)
        if len(values := values[values > 0]) == 0:
            quantiles[name] = None
            continue
        points = np.quantile(values, list(_QUANTILES.values()), method="inverted_cdf")
        # The maximum is exact, since it is the price most likely to be a mistake.
        points[-1] = reading.log.fold(lambda b, prices=prices: prices(b).max(initial=0.0), max)  # type: ignore[misc]
        quantiles[name] = dict(zip(_QUANTILES, points.tolist(), strict=True))
    return quantiles


def _table_rows(report: InspectReport, layout: Layout) -> Iterator[tuple[str, str]]:
    counts, meaning = report["input"], report["meaning"]
    for key, said in meaning.items():
        if isinstance(said, str):
            yield key.replace("_", " "), said
    if meaning["segments"]:
        yield "segment by", ", ".join(meaning["segments"])
    yield from (("found", sentence) for sentence in counts["findings"])
    yield from (("note", note) for note in meaning["notes"])
    yield "files", str(len(counts["files"]))
    dialects = [{k: v for k, v in each.items() if k != "file"} for each in report["dialects"]]
    for key in dict.fromkeys(key for dialect in dialects for key in dialect):
        values = dict.fromkeys(str(each[key]) for each in dialects if key in each)
        yield key.replace("_", " "), " or ".join(values).replace("\t", "tab")
    yield "form", FORMS[layout.form]
    for part, names in report["columns"].items():
        if names:
            yield f"{part} column", ", ".join(names) if isinstance(names, tuple) else str(names)
    for key, value in counts.items():
        if type(value) is int and key not in _COUNTED_IN_FINDINGS:
            yield key.replace("_", " "), str(value)
    yield "auctions with no bid", str(report["unsold_auctions"])
    for name, points in report["quantiles"].items():
        if points:
            yield name.replace("_", " "), ", ".join(f"{key} {x:.12g}" for key, x in points.items())
    yield "to pin these guesses", "reservekit COMMAND LOG " + shell_line(report["pin_options"])
    yield from (("run next", command) for command in meaning["next_commands"])


def _meaning(logs: Logs, reading: Reading, unsold: int) -> Meaning:
    """Describe in sentences what kind of log this is, and which commands to run next."""
    plan, preset = reading.plan, reading.plan.layout.preset
    return {
        "preset": f"{preset.name} ({preset.title})" if preset else "none",
        "auction_type": f"{reading.rule.kind}, since {reading.rule.reason}",
        "eligible_bids": _eligible(reading),
        "floors": _floors(reading),
        "currency": _currency(reading),
        "unsold_auctions": _unsold(reading, unsold),
        "period": _period(reading),
        "segments": offered_segments(plan),
        "notes": list(preset.notes if preset else ()),
        "next_commands": _next_commands(logs, reading),
    }


def _eligible(reading: Reading) -> str:
    layout, stats = reading.plan.layout, reading.stats
    statuses = status_counts(reading.plan, stats)
    if (condition := reading.plan.options.eligible) is not None:
        which = f"bids for which {condition}"
    elif layout.preset and layout.standing_columns:
        which = layout.preset.eligible_bids
    elif unclear := [
        name
        for name, met in statuses.items()
        if met[BidStanding.UNKNOWN] and len(stats.values[name]) > 1
    ]:
        return f"not known, since {unclear[0]} may rule some out: say which count with --eligible"
    elif ruling := [name for name, met in statuses.items() if met[BidStanding.OUT]]:
        which = f"bids not ruled out by {' or '.join(ruling)}"
    else:
        return "every bid, since nothing says otherwise"
    return f"{which}: {stats.bids:,} of {stats.bids + stats.ineligible_bids:,}"


def _floors(reading: Reading) -> str:
    log = reading.log
    if (column := reading.summary["floor_column"]) is not None:
        floored = log.total(lambda batch: np.count_nonzero(batch.floor))
        return f"{floored:,} of {log.count:,} auctions have one, in {column}"
    return "none are logged"


def _currency(reading: Reading) -> str:
    if reading.currency is None:
        return "not known: name it with --to-currency"
    rates = [f"{code} at {rate:g}" for code, rate in reading.plan.options.rates.items()]
    return reading.currency + (f", converting {' and '.join(rates)}" if rates else "")


def _period(reading: Reading) -> str:
    if period := reading.summary["period"]:
        span = f"{period['start']} to {period['end']}"
        return span if period["time_column"] else f"{span}, by the dates of the files"
    return "not known: name a column of times with --time-col"


def _unsold(reading: Reading, unsold: int) -> str:
    preset = reading.plan.layout.preset
    if preset and preset.logs_unsold is False:
        return "this log leaves out auctions with no bid, so sell-through is overstated"
    if unsold:
        return f"{unsold:,} of {reading.log.count:,} have no eligible bid"
    return "none are here, so sell-through is overstated if auctions with no bid were left out"


def _next_commands(logs: Logs, reading: Reading) -> list[str]:
    plan = reading.plan
    if reading.log.first_price:
        return first_price_commands(
            logs, plan.options, segments_to_use(plan), reading.currency, reading.log
        )
    words = [word for name in segments_to_use(plan) for word in ("--by", name)]
    words += reading_arguments(plan.options)
    return [shell_line(["reservekit", "compare", *log_arguments(logs), *words])]
