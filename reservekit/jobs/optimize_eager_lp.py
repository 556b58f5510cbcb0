"""The `optimize-eager-lp` command: a reserve for each bidder, and a bound on the best revenue."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

from reservekit.core.errors import GuardrailError, MemoryLimitError
from reservekit.core.reports.fitting import EagerReport
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import EagerOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.fitting import Fitting
from reservekit.market.fit import FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.search import EagerFit
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.options import SearchOptions
from reservekit.solvers.pooling.eager import pool_eager
from reservekit.solvers.sweep import TOLERANCE

# Shares of the time left under --time-limit.
_MAIN_FIT_TIME = 0.7
_FOLD_TIME = 0.05


@job(EagerOptions)
def optimize_eager_lp(options: EagerOptions) -> Result:
    """Fit per-bidder reserves, applied before the winner is chosen, and bound optimal revenue.

    Returns
    -------
    Result
        `table` has the `by` columns, `bidder`, `reserve`, `mechanism` and `auctions`.
        `report["holdout"]` has the lift on held-out auctions and its interval, and
        `report["revenue"]` has the lift on the auctions that were fitted, which flatters it.

        The report adds `revenue.upper_bound` and `revenue.certified_ratio`; `baselines`, the
        revenue of `zero`, `single`, `monopoly`, `lazy` and `greedy` reserves applied eagerly; `lp`
        and `dual`, where those methods ran; and `search`.

        With `arms=True`, `frames["arms"]` is the table as arms to serve. With `charts=True`,
        `frames["curve"]` is revenue at each single reserve, and `frames["breakdown"]` is the lift
        by segment and bidder.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("asymmetric", auctions=200).table
    >>> revenue = reservekit.optimize_eager_lp(log).report["revenue"]
    >>> revenue["baseline"] < revenue["optimized"] <= revenue["upper_bound"]
    True
    """
    search = SearchOptions.within(options)
    clock = Clock.after(search.time_limit)
    fitting = Fitting.start("optimize-eager-lp", options, solve_eager.capabilities.needs)

    def timed(solve: Callable[[AuctionLog, FitSpec, Clock], EagerFit]) -> Solver[EagerFit]:
        """Wrap a solver in the time limit, most of which goes to the fit on the whole log."""

        def solver(log: AuctionLog, spec: FitSpec) -> EagerFit:
            if log is fitting.log:
                return solve(log, spec, clock.share(_MAIN_FIT_TIME if fitting.split else 1.0))
            held_out = fitting.split is not None and log is fitting.split.training
            own = Clock.after(clock.left * (1.0 if held_out else _FOLD_TIME))
            fit = solve(log, spec, own)
            if own.cut_short:
                clock.record("holdout" if held_out else "cross-validation")
            return fit

        return solver

    def searched(log: AuctionLog, spec: FitSpec, own: Clock) -> EagerFit:
        """Fit unpooled eager reserves. On the whole log, also bound the best revenue."""
        certify = log is fitting.log and log.random_floors is None
        return solve_eager(log, spec, search, certify=certify, clock=own)

    def pooled(log: AuctionLog, spec: FitSpec, own: Clock) -> EagerFit:
        """Fit pooled eager reserves, and take a bound on revenue from the unpooled search."""
        exact = cache(lambda: searched(log, spec, own))
        fit = pool_eager(log, spec, lambda _log, _spec: exact(), own)
        found = EagerFit(fit.policy, fit.table, fit.sections)
        if log is fitting.log and log.random_floors is None:
            with suppress(MemoryLimitError, GuardrailError):
                return replace(found, upper_bound=exact().upper_bound, methods=exact().methods)
        return found

    solvers = pool_eager.capabilities(timed(pooled)), solve_eager.capabilities(timed(searched))
    fitting, measured = fitting.measure_table(*solvers)
    report: EagerReport = {
        **fitting.report(measured, _time_notice(clock)),
        **measured.fit.methods,
        "search": {"stopped_early": bool(clock.cut_short), "cut_short": clock.cut_short},
    }
    earned, bound = report["revenue"]["optimized"], measured.fit.upper_bound
    if math.isinf(bound):  # With no proof, the bound is that every winner pays its bid.
        bound = max(report["welfare"]["baseline"], earned)
    if bound < earned * (1 - 100 * TOLERANCE):
        raise RuntimeError(f"the bound {bound} is under the revenue {earned} that it bounds")
    if bound <= earned * (1 + TOLERANCE / 10):
        bound = earned
    report["revenue"]["upper_bound"] = bound
    report["revenue"]["certified_ratio"] = earned / bound if bound > 0 else 1.0
    return fitting.finish(measured, report)


def _time_notice(clock: Clock) -> Notice | None:
    if not clock.cut_short:
        return None
    return Notice(
        Code.TIME_LIMIT,
        f"The search stopped early at --time-limit (cut short: {', '.join(clock.cut_short)}). The "
        "table is the best found so far and the bound holds, but another run may give other ones.",
    )
