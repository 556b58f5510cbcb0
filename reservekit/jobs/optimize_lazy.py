"""`optimize-lazy`."""

from typing import Literal, Unpack

from reservekit.errors import require_choice
from reservekit.jobs.fitting import Fitting
from reservekit.jobs.keywords import FitKeywords
from reservekit.jobs.result import Result
from reservekit.logs.formats import Logs
from reservekit.market.policy import Needs
from reservekit.solvers.lazy import solve_lazy, solve_monopoly

_SOLVERS = {"optimal": solve_lazy, "monopoly": solve_monopoly}


def optimize_lazy(
    logs: Logs,
    *,
    method: Literal["optimal", "monopoly"] = "optimal",
    **options: Unpack[FitKeywords],
) -> Result:
    """A reserve for each bidder, checked only against the highest bid."""
    require_choice("--method", method, _SOLVERS)
    fitting = Fitting.start(logs, options, Needs(bidders=True, all_bids=method == "monopoly"))
    measured = fitting.measure(_SOLVERS[method])
    return fitting.finish("optimize-lazy", measured, {"method": method})
