"""`optimize-single`."""

from typing import Unpack

from reservekit.jobs.fitting import Fitting
from reservekit.jobs.keywords import FitKeywords
from reservekit.jobs.result import Result
from reservekit.logs.formats import Logs
from reservekit.solvers.curve import revenue_curve
from reservekit.solvers.single import solve_single


def optimize_single(logs: Logs, *, curve: bool = False, **options: Unpack[FitKeywords]) -> Result:
    """The reserve that earns most in each segment, and for the whole log as the fallback.

    With `curve`, `frames["curve"]` has revenue and sell-through against the reserve.
    """
    fitting = Fitting.start(logs, options)
    measured = fitting.measure(solve_single)
    frames = {"curve": revenue_curve(fitting.log, fitting.spec.seller_value)} if curve else {}
    return fitting.finish("optimize-single", measured, {}, frames=frames)
