"""`optimize-single`."""

from dataclasses import replace

from reservekit.jobs.options.fitting import SingleOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.confidence import with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.solvers.revenue_curve import revenue_curve
from reservekit.solvers.single import solve_single


@job(SingleOptions)
def optimize_single(options: SingleOptions) -> Result:
    """The reserve that earns most in each segment, and for the whole log as the fallback.

    With `curve`, `frames["curve"]` has revenue and sell-through against the reserve.
    With `confidence`, a level such as 0.95, the table has `reserve_low` and `reserve_high`, and
    the report's `confidence` has an interval for revenue.
    """
    fitting = Fitting.start("optimize-single", options)
    solver = solve_single
    if fitting.pools:
        from reservekit.solvers.pooling.solve import pool_single

        solver = pool_single
    measured = with_confidence(
        fitting, fitting.measure(solver), solver, solve_single, options.confidence
    )
    if options.curve:
        frames = {"curve": revenue_curve(fitting.log, fitting.spec.seller_value)}
        measured = replace(measured, fit=replace(measured.fit, frames=frames))
    return fitting.finish(measured, fitting.report(measured))
