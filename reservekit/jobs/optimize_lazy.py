"""`optimize-lazy`."""

from reservekit.jobs.options.fitting import LazyOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.confidence import with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.policies.policy import Needs
from reservekit.solvers.lazy import solve_lazy, solve_monopoly


@job(LazyOptions)
def optimize_lazy(options: LazyOptions) -> Result:
    """A reserve for each bidder, checked only against the highest bid.

    With `confidence`, a level such as 0.95, the table has `reserve_low` and `reserve_high`, and
    the report's `confidence` has an interval for revenue.
    """
    every_bid = options.method == "monopoly"
    exact = solve_monopoly if every_bid else solve_lazy
    fitting = Fitting.start("optimize-lazy", options, Needs(bidders=True, all_bids=every_bid))
    solver = exact
    if fitting.pools:
        from reservekit.solvers.pooling.solve import pool_lazy

        solver = pool_lazy
    measured = fitting.measure(solver)
    measured = with_confidence(
        fitting, measured, solver, exact, options.confidence, every_bid=every_bid
    )
    return fitting.finish(measured, fitting.report(measured))
