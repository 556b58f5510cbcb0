"""The `monitor` command, which measures what live floors earned against a control."""

import math
import time
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import verdict_on
from reservekit.core.errors import EmptyLogError, require
from reservekit.core.progress import announce
from reservekit.core.reports.live import MonitorReport
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import MonitorOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.live.ledger.delivery import late_notice
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.ledger.view import LedgerView
from reservekit.live.measurement import warnings
from reservekit.live.measurement.days import LiveSettings, measure_days, prices_of
from reservekit.live.measurement.history import LiveHistory, Measuring, load_history
from reservekit.live.measurement.overlap import with_marks
from reservekit.live.measurement.report import OWN_COLUMNS, live_section, live_table
from reservekit.live.measurement.statement import period_total
from reservekit.logs.look import Logs
from reservekit.logs.options import AuctionType, DailyLogOptions, LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.policies.policy import Needs


@job(MonitorOptions)
def monitor(options: MonitorOptions) -> Result:
    """Measure what live floors really earned against a control, overall and by segment.

    Returns
    -------
    Result
        `table` has the whole log under `*` and then the segments, the greatest loss first. Each has
        its `lift` between `lift_low` and `lift_high`, its `gain`, and whether it is `losing`.
        `report["live"]` has the same, with a `verdict`.

        `model` is the history with this log in it. Pass it, or the result, as `history` next time.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> log = pl.DataFrame({"arm": ["control", "floors"] * 500, "floor": [0.0, 1.5] * 500})
    >>> log = log.with_columns(top_bid=2.0, second_bid=1.0)
    >>> reservekit.monitor(log, auction_type="second-price").report["live"]["lift"]
    0.5
    """
    log_options, given = DailyLogOptions.within(options), options.history
    stored = load_history(given.model if isinstance(given, Result) else given)
    loaded = _live_table(options, log_options)
    log_options = _with_keys(log_options, loaded)
    with loaded.explaining_missing_columns(options.by) if loaded else nullcontext():
        ledger, reading, is_in_period = _this_log(options, log_options, loaded, stored)
    log, names = reading.log, reading.log.names
    table = loaded.for_log(reading).table("--reserves") if loaded else None
    rules = LiveSettings(options.control, float(options.seller_value), table)
    rules = replace(rules, table_name=loaded.name) if loaded else rules
    announce("Measuring")
    measured = measure_days(reading, rules, has_history := ledger is not None)
    earnings, sides, deployed = measured.earnings, measured.sides, measured.deployed
    if not (reading.rule.stated or (loaded and loaded.states_mechanism)):
        warnings.require_auction_type(log, sides, measured.revenue_of)
    if ledger is None:
        history = LiveHistory(tuple(with_marks(log, measured.records)), currency=reading.currency)
    else:
        kind = cast(AuctionType, reading.rule.kind)
        measuring = Measuring(log_options, kind, rules.control, rules.seller_value, table)
        history = stored.updated(ledger, measuring)

    periods, last = history.periods, measured.records[measured.last_day]
    growth, has_past = history.growth_from(stored), bool(stored.records or stored.closed)
    move = warnings.price_move_in(periods, _fresh_days(ledger, len(growth)))
    loss = earnings.loss(prices_fell=move is not None and move.share < 0 and move.periods <= 2)
    loss = loss if loss and loss.share > options.tolerance else None
    notices = [
        warnings.losing_notice(earnings, loss, names, options.tolerance),
        move.notice if move else None,
        warnings.stale_notice(last.end, time.time(), bool(growth) if has_past else None),
        *measured.flaws,
        *reading.notices,
        *late_notice(stored.late_in(ledger) if ledger else {}),
        *(loaded.notices if loaded else ()),
    ]
    # A day that gained nothing may be older than the table, which its job has since replaced.
    if deployed is not None and earnings.has_floors and (growth[last.day] or not has_past):
        # With no times, a day's earlier files cannot be told from those that this table served.
        is_mixed = has_past and not last.timed and last.logged > growth[last.day]
        checks_floors = reading.facts.has_floors and not is_mixed
        notices += deployed.notices(last.last_part(log), names, checks_floors)

    prices = prices_of(reading, options.prices)
    lifts = live_table(earnings, names, loss is not None, prices)
    settings = {**options.values(), "reserves": loaded and loaded.name, "by": list(names.by)}
    settings["history"] = options.history if isinstance(options.history, str) else None
    section = live_section(earnings, sides, lifts, periods, prices, measured.no_floors)
    if has_history and options.headline == "period":
        period = reading.period if options.period.last and is_in_period else options.period
        section["in_period"] = period_total(history, period, prices)
    head = heading("monitor", settings, notices)
    report: MonitorReport = {**head, "input": reading.summary, "live": section}
    verdict, summary = verdict_on(
        report, loss.share if loss and is_in_period else None, has_history
    )
    days_lost = len(measured.records) if earnings.losing_segments.any() else 0
    steady = warnings.steady_days(periods, move, loss, days_lost)
    report["live"].update({"verdict": verdict, "summary": summary, "steady_days": steady})
    frames = {"rejects": reading.rejects}
    return Result(lifts, public_report(report), history.document(), frames, ledger)


def _live_table(options: MonitorOptions, log_options: LogOptions) -> Loaded | None:
    if options.reserves is None:
        return None
    loaded = load_reserves(options.reserves, log_options, arms=True)
    loaded.table("monitor --reserves")
    return loaded.spelt_as(options.by)


def _with_keys(options: DailyLogOptions, loaded: Loaded | None) -> DailyLogOptions:
    """Return the options with the live table's keys added to `by`."""
    by = tuple(dict.fromkeys([*options.by, *(loaded.policy.needs.by if loaded else ())]))
    for name in by:
        require(name not in OWN_COLUMNS, f"--by cannot be {name!r}, a column of monitor's table")
    return options.changed(by=by)


def _this_log(
    options: MonitorOptions, log_options: LogOptions, loaded: Loaded | None, stored: LiveHistory
) -> tuple[Ledger | None, Reading, bool]:
    """Add the logs to the history's ledger, if there is one, and read them for the report.

    The last value is False if only the history has the period, and the logs' last day was read.
    """
    # If the log does not show its auction type, a first-price table decides it.
    is_first_price = loaded is not None and loaded.policy.mechanism == "first-price"
    kind: AuctionType = "first-price" if is_first_price else "second-price"

    def read(logs: Logs, **changes: object) -> Reading:
        own, needs = log_options.changed(**changes), Needs(served_floors=True, paid=True)
        reading = read_log(logs, own, needs, assumed=kind, either_kind=True)
        return reading.with_seller_value(float(options.seller_value))

    if options.history is None:
        return None, read(options.logs), True
    ledger = Ledger.behind(options.logs, options.history).add(options.logs, log_options, kind)
    view = options.logs if isinstance(options.logs, LedgerView) else _named_auctions(ledger)
    with suppress(EmptyLogError):
        return ledger, read(view), True
    # The ledger lacks the logs' closed days and leaves out strays, but a pipe cannot be reread.
    is_pipe = any(path == "-" or Path(path).is_fifo() for path in ledger.last_delivery.paths)
    try:
        reading = read(view if is_pipe else options.logs)
    except EmptyLogError:
        if options.period.is_open or not any(day.periods for day in stored.during(options.period)):
            raise
        return ledger, read(view, since="last-1d", until=None), False
    notices = dict.fromkeys([*ledger.last_delivery.notices, *reading.notices])
    return ledger, replace(reading, notices=tuple(notices)), True


def _named_auctions(ledger: Ledger) -> LedgerView:
    """Return the auctions of the logs that were just added, as nearly as the ledger can tell."""
    own = ledger.last_delivery
    days = [day for day in ledger.days if day.start in own.days and not day.is_stray]
    if own.new and not (own.repeated or own.corrected) and len(own.files) >= len(own.named):
        return ledger.view(days, deliveries=[ledger.deliveries])
    first, last = own.span or (0.0, 0.0)
    return ledger.view(days, since=first, until=math.nextafter(last, math.inf))


def _fresh_days(ledger: Ledger | None, grown: int) -> int:
    """Count the days that are news. A rerun has those of the run before, and so the same alarms."""
    if ledger is None or grown or ledger.last_delivery.files:
        return grown
    return sum(ledger.deliveries in day.deliveries for day in ledger.view().days)
