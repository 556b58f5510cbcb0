"""`optimize-single`."""

from typing import Unpack

from reservekit.jobs.options.signature import FitKeywords
from reservekit.jobs.result import Result
from reservekit.jobs.steps.confidence import check_confidence, with_confidence
from reservekit.jobs.steps.fitting import Fitting
from reservekit.logs.formats.detect import Logs
from reservekit.solvers.revenue_curve import revenue_curve
from reservekit.solvers.single import solve_single


def optimize_single(
    logs: Logs,
    *,
    curve: bool = False,
    confidence: float | None = None,
    **options: Unpack[FitKeywords],
) -> Result:
    """The reserve that earns most in each segment, and for the whole log as the fallback.

    With `curve`, `frames["curve"]` has revenue and sell-through against the reserve.
    With `confidence`, a level such as 0.95, the table has `reserve_low` and `reserve_high`, and
    the report's `confidence` has an interval for revenue.
    """
    check_confidence(confidence)
    fitting = Fitting.start("optimize-single", logs, options)
    measured = with_confidence(fitting, fitting.measure(solve_single), solve_single, confidence)
    frames = {"curve": revenue_curve(fitting.log, fitting.spec.seller_value)} if curve else {}
    return fitting.finish(measured, {"confidence": confidence}, frames=frames)
