"""The `monitor` command, which measures what live floors earned against a control."""

import time
from contextlib import nullcontext
from dataclasses import replace

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import verdict_on
from reservekit.core.errors import require
from reservekit.core.progress import announce
from reservekit.core.reports.live import MonitorReport
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import MonitorOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.live.measurement import warnings
from reservekit.live.measurement.days import LiveSettings, measure_days, prices_of
from reservekit.live.measurement.history import load_history, new_days_of
from reservekit.live.measurement.report import OWN_COLUMNS, live_section, live_table
from reservekit.live.measurement.statement import period_total
from reservekit.logs.options import AuctionType, DailyLogOptions, LogOptions, Period
from reservekit.logs.reader import Reading, read_log
from reservekit.market.log import require_one_currency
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

        `model` is the history with this log in it. Pass it as `history` next time.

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
    reading = _read(options, log_options, loaded)
    require_one_currency("the history", stored.currency, reading.currency)
    log, names = reading.log, reading.log.names
    table = loaded.for_log(reading).table("--reserves") if loaded else None
    rules = LiveSettings(options.control, float(options.seller_value), table)
    rules = replace(rules, table_name=loaded.name) if loaded else rules
    announce("Measuring")
    measured = measure_days(reading, rules, has_history := options.history is not None)
    earnings, sides, deployed = measured.earnings, measured.sides, measured.deployed
    if not (reading.rule.stated or (loaded and loaded.states_mechanism)):
        warnings.require_auction_type(log, sides, measured.revenue_of)
    new_days = new_days_of(reading, measured.records, stored.records)
    last = new_days[measured.last_day].record
    history, fresh = stored.with_days(new_days.values(), reading.currency)
    periods, added_auctions = history.periods, bool(fresh) if stored.records else None
    move = warnings.price_move_in(periods, fresh)
    loss = earnings.loss(prices_fell=move is not None and move.share < 0 and move.periods <= 2)
    loss = loss if loss and loss.share > options.tolerance else None
    notices = [
        warnings.losing_notice(earnings, loss, names, options.tolerance),
        move.notice if move else None,
        warnings.stale_notice(last.end, time.time(), added_auctions),
        *measured.flaws,
        *reading.notices,
        *(loaded.notices if loaded else ()),
    ]
    # A log that adds nothing may be older than the table, which its job has since replaced.
    if deployed is not None and added_auctions is not False and earnings.has_floors:
        # With no times, a day's earlier files cannot be told from those that this table served.
        checks_floors = reading.facts.has_floors and not (added_auctions and len(last.files) > 1)
        notices += deployed.notices(last.last_part(log), names, checks_floors)

    prices = prices_of(reading, options.prices)
    lifts = live_table(earnings, names, loss is not None, prices)
    settings = {**options.values(), "reserves": loaded and loaded.name, "by": list(names.by)}
    settings["history"] = options.history if isinstance(options.history, str) else None
    section = live_section(earnings, sides, lifts, periods, prices, measured.no_floors)
    period = Period.of(options.since, options.until) if has_history else Period()
    section["in_period"] = period_total(periods, period, prices)
    head = heading("monitor", settings, notices)
    report: MonitorReport = {**head, "input": reading.summary, "live": section}
    verdict, summary = verdict_on(report, loss.share if loss else None, has_history)
    days_lost = len(measured.records) if earnings.losing_segments.any() else 0
    steady = warnings.steady_days(periods, move, loss, days_lost)
    report["live"].update({"verdict": verdict, "summary": summary, "steady_days": steady})
    return Result(lifts, public_report(report), history.document(), {"rejects": reading.rejects})


def _live_table(options: MonitorOptions, log_options: LogOptions) -> Loaded | None:
    if options.reserves is None:
        return None
    loaded = load_reserves(options.reserves, log_options, arms=True)
    loaded.table("monitor --reserves")
    return loaded.spelt_as(options.by)


def _read(options: MonitorOptions, log_options: LogOptions, loaded: Loaded | None) -> Reading:
    needs = Needs(by=loaded.policy.needs.by if loaded else (), served_floors=True, paid=True)
    for name in (*options.by, *needs.by):
        require(name not in OWN_COLUMNS, f"--by cannot be {name!r}, a column of monitor's table")
    # If the log does not show its auction type, a first-price table decides it.
    is_first_price = loaded is not None and loaded.policy.mechanism == "first-price"
    kind: AuctionType = "first-price" if is_first_price else "second-price"
    with loaded.explaining_missing_columns(options.by) if loaded else nullcontext():
        reading = read_log(options.logs, log_options, needs, assumed=kind, either_kind=True)
    return reading.with_seller_value(float(options.seller_value))
