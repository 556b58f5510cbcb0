"""Adding the `--confidence` intervals to a fit of single or lazy reserves."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.errors import GuardrailError, require
from reservekit.core.reports.fitting import Confidence
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.market.fit import DeclaredSolver, Fit
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.matching import count_stars, match_rows
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.measure.confidence import LEAST_AUCTIONS, reserve_intervals, revenue_interval
from reservekit.solvers.sweep import Terms, sweep

TableFit = Fit[ReserveTable]


def with_confidence(
    fitting: Fitting,
    measured: Measured[TableFit],
    exact: DeclaredSolver[..., TableFit],
    level: float | None,
) -> Measured[TableFit]:
    """Add `reserve_low` and `reserve_high` to a fit's table, and `confidence` to its report.

    The two columns are a confidence interval for each row's best reserve within the price limits.
    If pooling or a guardrail put the row's fitted reserve outside it, it is widened to include it.
    """
    if level is None:
        return measured
    solver, fit, log = measured.solver, measured.fit, fitting.log
    for name in ("reserve_low", "reserve_high"):
        require(name not in log.names.by, f"--by cannot be {name!r}, a column of this table")
    chosen = fit.sections.get("fit")
    spec = replace(fitting.spec, min_auctions=chosen["min_auctions"]) if chosen else fitting.spec
    table = optima = fit.policy
    free = replace(spec, limits=replace(spec.limits, shrink=1.0, min_sell_through=0.0))
    if free.limits != spec.limits or solver is not exact:
        optima = exact(log, free).policy

    def best(tally: Tally, window: Window, slack: Floats | float) -> Floats:
        """Return each row's best reserve. Revenues within `slack` of the highest are tied."""
        swept = sweep(Terms.of_tally(tally, spec.seller_value), window, spec.limits)
        if not np.any(slack):
            return swept.reserve[swept.best()]
        enough = np.maximum.reduceat(swept.value, swept.starts) - slack
        return swept.reserve[swept.best(np.minimum(swept.value, np.repeat(enough, swept.sizes)))]

    def refit(part: AuctionLog) -> Policy:
        try:
            return solver(part, spec).policy
        except GuardrailError:  # Part of a log may be unable to sell the share that all of it can.
            return solver(part, free).policy

    every_bid = exact.capabilities.needs.all_bids
    low, high = reserve_intervals(log, optima, spec, best, level, every_bid=every_bid)
    if table.keys:
        row = match_rows(optima.key_frame, table.key_frame, table.frame.height)
        has_own = count_stars(optima.key_frame)[row] == count_stars(table.key_frame)
        low, high = (np.where(has_own, end[row], np.nan) for end in (low, high))
    missing = int(np.isnan(low).sum())
    section: Confidence = {
        "level": level,
        "revenue_ci": revenue_interval(log, table, refit, spec.seller_value, level, spec.seed),
        "rows_without_interval": missing,
    }
    framed = fit.table.with_columns(
        reserve_low=pl.Series(np.minimum(low, table.reserves), nan_to_null=True),
        reserve_high=pl.Series(np.maximum(high, table.reserves), nan_to_null=True),
    )
    few = f"rest on fewer than {LEAST_AUCTIONS} {'units' if log.has_units else 'auctions'}"
    few += ", too few to subsample" + ", or are partial fallbacks" * fitting.pools
    message = f"{missing:,} of {len(low):,} reserves {few}. Their reserve_low and reserve_high"
    notice = Notice(Code.NO_INTERVAL, f"{message} are empty.") if missing else None
    fit = replace(fit, table=framed, sections={**fit.sections, "confidence": section})
    return replace(measured, fit=fit, notices=(*measured.notices, notice))
