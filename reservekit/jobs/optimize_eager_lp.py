"""`optimize-eager-lp`."""

from typing import Any, Literal, Unpack

from reservekit.core.warnings import Notice
from reservekit.jobs.options.signature import FitKeywords, options_from, settings_of
from reservekit.jobs.result import Result
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.logs.formats.detect import Logs
from reservekit.market.fit import Fit, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Needs
from reservekit.measure.replay.score import tidy
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.options import EagerOptions
from reservekit.solvers.eager.solve import solve_eager
from reservekit.solvers.shared.sweep import TOLERANCE

# Shares of the time left under --time-limit.
_MAIN_FIT_TIME = 0.7
_FOLD_TIME = 0.05


def optimize_eager_lp(
    logs: Logs,
    *,
    method: Literal["auto", "lp", "dual", "greedy", "lazy", "monopoly"] = "auto",
    grid: int = 30,
    grid_spacing: Literal["quantile", "even"] = "quantile",
    draws: int | None = None,
    polish: bool = True,
    time_limit: float | None = None,
    **options: Unpack[FitKeywords],
) -> Result:
    """A reserve for each bidder, applied before the winner is chosen, and a bound on the best.

    The report adds `revenue.upper_bound` and `revenue.certified_ratio`; `baselines`, the revenue
    of `zero`, `single`, `monopoly`, `lazy` and `greedy` reserves applied eagerly; `lp` and `dual`,
    where those methods ran; and `search`. There are no frames beyond the standard ones.
    """
    given = {
        "method": method,
        "grid": grid,
        "grid_spacing": grid_spacing,
        "draws": draws,
        "polish": polish,
        "time_limit": time_limit,
    }
    search = options_from(EagerOptions, given)
    clock = Clock.after(search.time_limit)
    fitting = Fitting.start("optimize-eager-lp", logs, options, Needs(bidders=True, all_bids=True))

    def solver(log: AuctionLog, spec: FitSpec) -> Fit:
        """Only the fit on the whole log needs a bound, and it gets most of the time."""
        if log is fitting.log:
            share = _MAIN_FIT_TIME if fitting.split else 1.0
            return solve_eager(log, spec, search, clock=clock.share(share))
        held_out = fitting.split is not None and log is fitting.split.training
        own = Clock.after(clock.left * (1.0 if held_out else _FOLD_TIME))
        fit = solve_eager(log, spec, search, certify=False, clock=own)
        if own.cut_short:
            clock.record("holdout" if held_out else "cross-validation")
        return fit

    measured = fitting.measure(solver)
    stages = {"stopped_early": bool(clock.cut_short), "cut_short": clock.cut_short}
    return fitting.finish(
        measured,
        settings_of(search),
        _figures(measured),
        {"search": stages},
        notices=[_time_notice(clock)],
    )


def _figures(measured: Measured) -> dict[str, dict[str, Any]]:
    """The solver's sums to the digits of the replay's, and the certified ratio."""
    sections = {
        name: {key: tidy(v) if isinstance(v, float) else v for key, v in section.items()}
        for name, section in measured.fit.details.items()
    }
    earned, bound = measured.fitted.policy.revenue, sections["revenue"]["upper_bound"]
    if bound < earned * (1 - 100 * TOLERANCE):
        raise RuntimeError(f"the bound {bound} is under the revenue {earned} that it bounds")
    if bound <= earned * (1 + TOLERANCE / 10):
        bound = earned
    ratio = earned / bound if bound > 0 else 1.0
    return {**sections, "revenue": {"upper_bound": bound, "certified_ratio": ratio}}


def _time_notice(clock: Clock) -> Notice | None:
    if not clock.cut_short:
        return None
    return Notice(
        "time-limit",
        f"The search stopped early at --time-limit (cut short: {', '.join(clock.cut_short)}). The "
        "table is the best found so far and the bound holds, but another run may give other ones.",
    )
