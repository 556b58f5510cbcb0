"""The `optimize-lazy` command: a reserve for each bidder, checked after the winner is chosen."""

from reservekit.jobs.options.fitting import LazyOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.confidence import with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.solvers.exact import solve_lazy, solve_monopoly
from reservekit.solvers.pooling.solve import pool_lazy


@job(LazyOptions)
def optimize_lazy(options: LazyOptions) -> Result:
    """Fit a lazy reserve for each bidder: only the highest bidder's reserve is checked.

    Returns
    -------
    Result
        `table` has the `by` columns, `bidder`, `reserve`, `mechanism` and `auctions`.
        `report["holdout"]` has the lift on held-out auctions and its interval, and
        `report["revenue"]` has the lift on the auctions that were fitted, which flatters it. With
        `confidence`, a level such as 0.95, the table adds `reserve_low` and `reserve_high`, and
        `report["confidence"]` has an interval for revenue.

        With `arms=True`, `frames["arms"]` is the table as arms to serve. With `charts=True`,
        `frames["curve"]` is revenue at each single reserve, and `frames["breakdown"]` is the lift
        by segment and bidder.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> log = pl.DataFrame({"bidder": ["a", "b"] * 100, "top_bid": [1.0, 3.0] * 100})
    >>> fit = reservekit.optimize_lazy(log.with_columns(second_bid=0.5))
    >>> fit.table.select("bidder", "reserve").rows()
    [('*', 3.0), ('a', 1.0), ('b', 3.0)]
    """
    exact = solve_monopoly if options.method == "monopoly" else solve_lazy
    fitting = Fitting.start("optimize-lazy", options, exact.capabilities.needs)
    fitting, measured = fitting.measure_table(pool_lazy, exact)
    measured = with_confidence(fitting, measured, exact, options.confidence)
    return fitting.finish(measured, fitting.report(measured))
