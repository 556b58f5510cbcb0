"""The `optimize-fpa` command, which estimates the floors to start a first-price experiment at."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import start_in_words
from reservekit.core.arrays import Floats
from reservekit.core.progress import announce
from reservekit.core.reports.first_price import Assumed, StartReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import StartOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_constant, with_currency
from reservekit.jobs.steps.first_price import floored_notice
from reservekit.jobs.steps.guardrails import price_range
from reservekit.jobs.steps.serving import load_minimums
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import Reading, read_log
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.solvers.first_price.options import CAUTIOUS, CAUTIOUS_LOSS
from reservekit.solvers.first_price.starting_floors import MULTIPLES, solve_start

_FEW_AUCTIONS, _TOO_LARGE = 1000, 0.1


@job(StartOptions)
def optimize_fpa(options: StartOptions) -> Result:
    """Estimate starting floors for a first-price experiment, from a log that ran without floors.

    By default it picks the best floors that lose at most 1% if no bidder reacts to them. Any other
    `response` is an assumption of how bidders will react.

    Returns
    -------
    Result
        `table` has the `by` columns, `reserve`, `mechanism`, `auctions` and `assumed_response`.
        `report["lift_by_response"]` has the table's lift under each response, and `frames["curve"]`
        has the same for each `multiple` of the table's floors.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("uniform", auctions=2000).table
    >>> lift = reservekit.optimize_fpa(log, response="equilibrium").report["lift_by_response"]
    >>> lift["none"] < 0 < lift["equilibrium"]
    True
    """
    spec = FitSpec(float(options.seller_value), options.min_auctions, price_range(options))
    spec.limits.window(spec.seller_value, np.zeros(0))
    log_options = LogOptions.within(options)
    least = load_minimums(options.min_reserves, log_options, spec.limits)
    reading = read_log(options.logs, log_options, assumed="first-price")
    if least is not None:
        minimums = least.for_log(reading).table("--min-reserves")
        spec = replace(spec, limits=replace(spec.limits, minimums=minimums))
    announce("Fitting")
    start = solve_start(reading.log, spec, options.response, options.shading, options.bidders)
    replay = partial(_replayed, start.reserves, options.shading, spec.seller_value)
    before, perfect, none = reading.log.total(replay)
    curves = {response: gain / before for response, gain in start.gains.items()}
    lifts = {
        "equilibrium": round(float(np.interp(1, MULTIPLES, curves["equilibrium"])), 8),
        "perfect": round(perfect / before - 1, 10) + 0.0,
        "none": round(none / before - 1, 10) + 0.0,
    }
    assumed: Assumed = {
        "response": options.response,
        "shading": options.shading,
        "equilibrium_shading": round(start.shading, 6),
        "bidders": start.bidders,
    }
    notices = [
        _risk_notice(assumed, lifts["none"]),
        *reading.notices,
        floored_notice(reading),
        _evidence_notice(reading, before),
    ]
    report: StartReport = {
        **heading("optimize-fpa", options.values(), notices),
        "input": reading.summary,
        "assumed": assumed,
        "lift_by_response": lifts,
    }
    frames = {"curve": pl.DataFrame({"multiple": MULTIPLES, **curves}), "rejects": reading.rejects}
    table = with_currency(start.table.frame, reading.currency)
    table = with_constant(table, "assumed_response", options.response)
    return Result(table, public_report(report), None, frames)


def _replayed(reserves: Floats, shading: float, seller_value: float, batch: Auctions) -> Floats:
    """Total three revenues: with no floors, with bids that rise to them, and with fixed bids."""
    top, floor = batch.top, reserves[batch.segment]
    rises = np.where(top >= floor * shading * (1 - 1e-12), np.maximum(top, floor), 0.0)
    deal = np.zeros(len(batch)) if batch.exempt_bid is None else batch.exempt_bid
    # Deals are exempt from floors, so their bids do not rise.
    paid = np.maximum([top, np.where(top == deal, top, rises), top * (top >= floor)], deal)
    return np.where(paid > 0, paid, seller_value) @ batch.weight


def _risk_notice(assumed: Assumed, unmoved: float) -> Notice | None:
    """Warn if the floors may lose money. `unmoved` is their lift if no bidder reacts to them."""
    why = start_in_words(assumed)
    if assumed["response"] == CAUTIOUS:
        if unmoved >= -CAUTIOUS_LOSS:
            return None
        why = "The limits, tick or ladder allow no floors that are low enough to be cautious."
    return Notice(
        Code.ASSUMED_RESPONSE,
        f"{why} The table changes revenue by {unmoved:+.1%} if no bid changes, and no log can show "
        "whether they will. Serve it only as the start of an experiment, with tune-fpa --reserves.",
    )


def _evidence_notice(reading: Reading, revenue: float) -> Notice | None:
    log = reading.log
    if (count := int(log.total(lambda batch: np.count_nonzero(batch.top)))) < _FEW_AUCTIONS:
        return Notice(
            Code.THIN_SEGMENTS,
            f"Only {count:,} auctions have a bid. With fewer than {_FEW_AUCTIONS:,}, chance moves "
            "the floors and flatters their lifts.",
        )
    largest = log.fold(lambda batch: (batch.top * batch.weight).max(initial=0), np.maximum.reduce)
    if largest < _TOO_LARGE * revenue:
        return None
    return Notice(
        Code.OUTLIER,
        f"One auction has {largest / revenue:.0%} of the log's revenue, which makes every gain and "
        "loss look smaller. If it is a mistake, drop it with --trim 0.001 or --where.",
    )
