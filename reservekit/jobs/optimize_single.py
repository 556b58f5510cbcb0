"""The `optimize-single` command: one reserve for each segment."""

from dataclasses import replace

from reservekit.jobs.options.fitting import SingleOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.confidence import with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.solvers.exact import revenue_curve, solve_single
from reservekit.solvers.pooling.solve import pool_single


@job(SingleOptions)
def optimize_single(options: SingleOptions) -> Result:
    """Fit a reserve for each segment, and one for the whole log as the fallback.

    Segments with few auctions borrow from similar ones. `pooling="none"` turns that off, and gives
    the reserves that earn most on this log.

    Returns
    -------
    Result
        `table` has the `by` columns, `reserve`, `mechanism` and `auctions`. The fallback's key is
        `*`. `report["holdout"]` has the lift on held-out auctions and its interval, and
        `report["revenue"]` has the lift on the auctions that were fitted, which flatters it. With
        `confidence`, a level such as 0.95, the table adds `reserve_low` and `reserve_high`, and
        `report["confidence"]` has an interval for revenue.

        With `curve=True`, `frames["curve"]` has revenue and sell-through against the reserve.
        `charts=True` adds that and `frames["breakdown"]`, the lift by segment and bidder. With
        `arms=True`, `frames["arms"]` is the table as arms to serve.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> log = pl.DataFrame({"slot": ["side", "top"] * 100, "top_bid": [1.0, 3.0] * 100})
    >>> fit = reservekit.optimize_single(log.with_columns(second_bid=0.5), by="slot")
    >>> fit.table.select("slot", "reserve").rows()
    [('*', 3.0), ('side', 1.0), ('top', 3.0)]
    >>> fit.report["revenue"]["lift"]
    3.0
    """
    fitting = Fitting.start("optimize-single", options)
    fitting, measured = fitting.measure_table(pool_single, solve_single)
    measured = with_confidence(fitting, measured, solve_single, options.confidence)
    if options.curve:
        frames = {"curve": revenue_curve(fitting.log, fitting.spec.seller_value)}
        measured = replace(measured, fit=replace(measured.fit, frames=frames))
    return fitting.finish(measured, fitting.report(measured))
