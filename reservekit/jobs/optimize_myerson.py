"""`optimize-myerson`."""

from dataclasses import asdict, replace
from typing import Any, Unpack, cast

from reservekit.artifacts.report.document import build_report
from reservekit.artifacts.saved.envelope import Document
from reservekit.artifacts.saved.myerson_model import myerson_document
from reservekit.core.errors import require
from reservekit.core.progress import announce
from reservekit.core.warnings import Notice
from reservekit.jobs.options.signature import FitKeywords
from reservekit.jobs.result import Result
from reservekit.jobs.steps.fitting import Fitting, Measured
from reservekit.logs.formats.detect import Logs
from reservekit.market.fit import Fit
from reservekit.market.log import AuctionLog
from reservekit.market.policies.myerson import MyersonAuction
from reservekit.market.policies.policy import Needs, Policy
from reservekit.measure.diagnostics.dependence import Dependence, dependence
from reservekit.measure.replay.score import Score, score
from reservekit.solvers.myerson.solve import LEAST_WINS, solve_myerson
from reservekit.solvers.single import solve_single

_NO_REPLAY = Notice(
    "no-replay",
    "This log has only the top two bids. That is enough for the curves, but not to replay the "
    "auction: a lower bid may have the highest marginal revenue, and the price depends on who made "
    "the other bids. Run evaluate with the --model on a log of every bid to see what it earns.",
)


def optimize_myerson(logs: Logs, **options: Unpack[FitKeywords]) -> Result:
    """Each bidder's marginal revenue curve, and as `model` the auction that the curves define.

    The table has the keys, `reserve`, `mechanism` and `auctions` of each curve, repeated for each
    of its points: `bid` and `marginal_revenue`, to be joined by straight lines in the order given.
    `frames["reserves"]` has one row a curve. `min_auctions` is 30 unless given.

    The report's `single_reserve` sets the auction beside the best single reserve. On a top-two log
    nothing can be replayed, so every `optimized` figure of the auction is None.
    """
    if options.get("min_auctions") is None:
        options["min_auctions"] = LEAST_WINS
    fitting = Fitting.start(
        "optimize-myerson", logs, options, Needs(bidders=True), wishes=Needs(all_bids=True)
    )
    for name in ("bid", "marginal_revenue"):
        require(name not in fitting.log.names.by, f"--by cannot be {name!r}, a column of the table")
    found = dependence(fitting.log, fitting.spec.seed)
    if not fitting.reading.has_all_bids:
        return _curves_only(fitting, found)
    measured = fitting.measure(solve_myerson)
    announce("Comparing with a single reserve")
    single = _beside_single(fitting, measured)
    return fitting.finish(
        measured,
        {},
        {"single_reserve": single, "dependence": asdict(found)},
        notices=[found.notice, _behind_notice(single)],
        model=_model(fitting, measured.fit),
    )


def _model(fitting: Fitting, fit: Fit) -> Document:
    return myerson_document(cast(MyersonAuction, fit.policy), fitting.spec.seller_value)


def _fit_single(fitting: Fitting, log: AuctionLog) -> Policy:
    """Under the same limits, except that a yardstick is not held to the previous table."""
    limits = replace(fitting.spec.limits, max_change=None, previous=None)
    free = replace(fitting, spec=replace(fitting.spec, limits=limits))
    return free.solve(solve_single, log).policy


def _single_reserve(fitting: Fitting) -> Score:
    return score(fitting.log, _fit_single(fitting, fitting.log), fitting.spec.seller_value)


def _beside_single(fitting: Fitting, measured: Measured) -> dict[str, Any]:
    """A single reserve's revenue and lift, and the auction's lift over it."""
    seller_value, fitted = fitting.spec.seller_value, _single_reserve(fitting)
    section = _section(fitted, measured.fitted.policy.revenue)
    if fitting.split is None or measured.blind is None:
        return {**section, "holdout": None}
    held_out = fitting.split.held_out
    single = _fit_single(fitting, fitting.split.training)
    paired = score(held_out, measured.blind, seller_value, single)
    held = _section(score(held_out, single, seller_value), paired.policy.revenue)
    return {**section, "holdout": {**held, "myerson_lift_ci95": paired.lift_interval()}}


def _section(single: Score, myerson: float | None) -> dict[str, Any]:
    revenue = single.policy.revenue
    over = myerson / revenue - 1 if myerson is not None and revenue > 0 else None
    return {"revenue": revenue, "lift": single.lift, "myerson_lift": over}


def _behind_notice(single: dict[str, Any]) -> Notice | None:
    held = single["holdout"]
    if held is None or held["myerson_lift_ci95"] is None or held["myerson_lift_ci95"][1] >= 0:
        return None
    return Notice(
        "behind-single-reserve",
        f"On held-out auctions this auction earns {-held['myerson_lift']:.2%} less than a single "
        "reserve. Use optimize-single, or compare to rank every policy.",
    )


def _curves_only(fitting: Fitting, found: Dependence) -> Result:
    for option, asked in (
        ("--require-lift", fitting.options.require_lift is not None),
        ("--min-auctions auto", fitting.options.min_auctions == "auto"),
    ):
        require(
            not asked,
            f"{option} replays the auction, and a log of the top two bids cannot be replayed",
            "Leave it out, or give a log with every bid.",
        )
    announce("Fitting")
    fit, single = fitting.solve(solve_myerson, fitting.log), _single_reserve(fitting)
    unknown = {
        name: {**dict.fromkeys(section), "baseline": section["baseline"]}
        for name, section in single.sections().items()
    }
    notices = [notice for notice in fitting.notices if notice and notice.code != "no-holdout"]
    report = build_report(
        fitting.command,
        fitting.settings,
        {"input": fitting.reading.summary, **unknown, "holdout": None},
        fit.details,
        {"single_reserve": {**_section(single, None), "holdout": None}},
        {"dependence": asdict(found)},
        notices=[*notices, _NO_REPLAY, found.notice],
    )
    frames = {"rejects": fitting.reading.rejects, **fit.frames}
    return Result(fit.table, report, _model(fitting, fit), frames)
