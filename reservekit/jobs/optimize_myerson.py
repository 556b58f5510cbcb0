"""The `optimize-myerson` command: Myerson's optimal auction, fitted on a log."""

from dataclasses import replace

from reservekit.artifacts.report.document import public_report
from reservekit.artifacts.saved.models import in_currency, myerson_document
from reservekit.core.errors import require
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import (
    BesideSingle,
    Correlation,
    CurvesReport,
    MyersonReport,
    SingleReserve,
)
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import MyersonOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_currency
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.market.fit import Fit
from reservekit.market.log import AuctionLog
from reservekit.market.policies.myerson import MyersonAuction
from reservekit.market.policies.policy import Policy
from reservekit.measure.diagnostics.assumptions import dependence, dependence_notice
from reservekit.measure.replay import Score, score
from reservekit.solvers.exact import solve_single
from reservekit.solvers.myerson import solve_myerson

_NO_REPLAY = Notice(
    Code.NO_REPLAY,
    "This log has only the top two bids. That is enough for the curves, but not to replay the "
    "auction: a lower bid may have the highest marginal revenue, and the price depends on who made "
    "the other bids. Run evaluate with the --model on a log of every bid to see what it earns.",
)


@job(MyersonOptions)
def optimize_myerson(options: MyersonOptions) -> Result:
    """Fit each bidder's marginal revenue curve, and the optimal auction that the curves define.

    Returns
    -------
    Result
        `model` is the auction, which `evaluate` takes. `table` has the keys, `reserve`, `mechanism`
        and `auctions` of each curve, repeated for each of its points: `bid` and `marginal_revenue`,
        to be joined by straight lines in the order given. `frames["reserves"]` has one row a curve.
        With `charts=True`, `frames["curve"]` is revenue at each single reserve, and
        `frames["breakdown"]` is the lift by segment and bidder.

        `report["holdout"]` has the lift on held-out auctions, and `report["single_reserve"]` sets
        the auction beside the best single reserve. A log of only the top two bids cannot be
        replayed, so every `optimized` figure of the auction is None.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate("asymmetric", auctions=2000).table
    >>> fit = reservekit.optimize_myerson(log)
    >>> fresh = reservekit.generate("asymmetric", auctions=2000, seed=1).table
    >>> reservekit.evaluate(fresh, fit).report["revenue"]["lift"] > 0
    True
    """
    needs = solve_myerson.capabilities.needs
    fitting = Fitting.start("optimize-myerson", options, needs, prefer_all_bids=True)
    for name in ("bid", "marginal_revenue"):
        require(name not in fitting.log.names.by, f"--by cannot be {name!r}, a column of the table")
    correlation = dependence(fitting.log, fitting.spec.seed)
    if not fitting.reading.has_all_bids:
        return _curves_only(fitting, correlation)
    measured = fitting.measure(solve_myerson)
    announce("Comparing with a single reserve")
    single = _beside_single(fitting, measured)
    notices = dependence_notice(correlation), _behind_notice(single["holdout"])
    report: MyersonReport = {
        **fitting.report(measured, *notices),
        "single_reserve": single,
        "dependence": correlation,
    }
    model = myerson_document(measured.fit.policy, fitting.spec.seller_value)
    return fitting.finish(measured, report, model)


def _fit_single(fitting: Fitting, log: AuctionLog) -> Policy:
    """Fit a single reserve for comparison, under the same limits except `--max-change`."""
    limits = replace(fitting.spec.limits, max_change=None, previous=None)
    free = replace(fitting, spec=replace(fitting.spec, limits=limits))
    return free.solve(solve_single, log).policy


def _single_reserve(fitting: Fitting) -> Score:
    return score(fitting.log, _fit_single(fitting, fitting.log), fitting.spec.seller_value)


def _beside_single(fitting: Fitting, measured: Measured[Fit[MyersonAuction]]) -> SingleReserve:
    """Return a single reserve's revenue and lift, and the lift of Myerson's auction over it."""
    seller_value, fitted = fitting.spec.seller_value, _single_reserve(fitting)
    section = _section(fitted, measured.fitted.policy.revenue)
    if fitting.split is None or measured.training_fit is None:
        return {**section, "holdout": None}
    single = _fit_single(fitting, fitting.split.training)
    paired = fitting.split.score(measured.training_fit.policy, seller_value, single)
    held = _section(score(fitting.split.held_out, single, seller_value), paired.policy.revenue)
    return {**section, "holdout": {**held, "myerson_lift_ci95": paired.lift_interval()}}


def _section(single: Score, myerson: float | None) -> BesideSingle:
    revenue = single.policy.revenue
    over = myerson / revenue - 1 if myerson is not None and revenue > 0 else None
    return {"revenue": revenue, "lift": single.lift, "myerson_lift": over}


def _behind_notice(held: BesideSingle | None) -> Notice | None:
    if held is None or (interval := held["myerson_lift_ci95"]) is None or interval[1] >= 0:
        return None
    loss = -(held["myerson_lift"] or 0)
    return Notice(
        Code.BEHIND_SINGLE_RESERVE,
        f"On held-out auctions this auction earns {loss:.2%} less than a single "
        "reserve. Use optimize-single, or compare to rank every policy.",
    )


def _curves_only(fitting: Fitting, correlation: Correlation) -> Result:
    """Fit marginal revenue curves but skip the replay, which a log of two bids cannot support."""
    cause = "replays the auction, and a log of the top two bids cannot be replayed"
    remedy = "Leave it out, or give a log with every bid."
    require(fitting.options.require_lift is None, f"--require-lift {cause}", remedy)
    require(fitting.options.min_auctions != "auto", f"--min-auctions auto {cause}", remedy)
    announce("Fitting")
    fit, single = fitting.solve(solve_myerson, fitting.log), _single_reserve(fitting)
    replay = single.sections()
    notices = [notice for notice in fitting.notices if notice and notice.code != Code.NO_HOLDOUT]
    report: CurvesReport = {
        **fitting.heading([*notices, _NO_REPLAY, dependence_notice(correlation)]),
        "input": fitting.reading.summary,
        "revenue": {"baseline": replay["revenue"]["baseline"], "optimized": None, "lift": None},
        "sell_through": {"baseline": replay["sell_through"]["baseline"], "optimized": None},
        "welfare": {"baseline": replay["welfare"]["baseline"], "optimized": None},
        "holdout": None,
        **fit.sections,
        "single_reserve": {**_section(single, None), "holdout": None},
        "dependence": correlation,
    }
    frames = {"rejects": fitting.reading.rejects, **fit.frames}
    currency = fitting.reading.currency
    model = in_currency(myerson_document(fit.policy, fitting.spec.seller_value), currency)
    return Result(with_currency(fit.table, currency), public_report(report), model, frames)
