"""`optimize-lazy`."""

from typing import Literal, Unpack

from reservekit.core.errors import require_choice
from reservekit.jobs.options.signature import FitKeywords
from reservekit.jobs.result import Result
from reservekit.jobs.steps.confidence import check_confidence, with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.logs.formats.detect import Logs
from reservekit.market.policies.policy import Needs
from reservekit.solvers.lazy import solve_lazy, solve_monopoly

_SOLVERS = {"optimal": solve_lazy, "monopoly": solve_monopoly}


def optimize_lazy(
    logs: Logs,
    *,
    method: Literal["optimal", "monopoly"] = "optimal",
    confidence: float | None = None,
    **options: Unpack[FitKeywords],
) -> Result:
    """A reserve for each bidder, checked only against the highest bid.

    With `confidence`, a level such as 0.95, the table has `reserve_low` and `reserve_high`, and
    the report's `confidence` has an interval for revenue.
    """
    require_choice("--method", method, _SOLVERS)
    check_confidence(confidence)
    solver, every_bid = _SOLVERS[method], method == "monopoly"
    fitting = Fitting.start("optimize-lazy", logs, options, Needs(bidders=True, all_bids=every_bid))
    measured = with_confidence(
        fitting, fitting.measure(solver), solver, confidence, every_bid=every_bid
    )
    return fitting.finish(measured, {"method": method, "confidence": confidence})
