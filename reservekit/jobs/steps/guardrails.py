"""The guardrails of a fit: its price limits, and the checks that can refuse a new table."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import public_report
from reservekit.artifacts.report.formatting import lift
from reservekit.core.errors import GuardrailError
from reservekit.core.reports.fitting import FitReport
from reservekit.core.reports.shared import Guardrails
from reservekit.jobs.options.shared import PriceLimits, PriceRange
from reservekit.market.fit import AnyFit, FitSpec
from reservekit.market.limits import Limits
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.fit_warnings import price_move
from reservekit.measure.replay import Score, score

if TYPE_CHECKING:
    from reservekit.jobs.steps.fitting import Fitting, Measured

_CLEAR_LOSS = 0.01


def price_limits(options: PriceLimits) -> Limits:
    return replace(price_range(options), max_change=options.max_change)


def price_range(options: PriceRange) -> Limits:
    return Limits(
        min_reserve=float(options.min_reserve),
        max_reserve=float(options.max_reserve),
        tick=None if options.tick is None else float(options.tick),
        ladder=tuple(sorted(set(map(float, options.ladder)))),
    )


def enforce_guardrails(fitting: "Fitting", measured: "Measured[AnyFit]", report: FitReport) -> None:
    """Raise `GuardrailError` if a fit sells too little, misses `--require-lift` or loses money.

    The outcome goes in the report. With `--allow-keep`, the previous table may be kept instead.
    """
    options, fitted, paired = fitting.options, measured.fitted, measured.against_previous
    least, least_sold = options.require_lift, options.min_sell_through
    cause, remedy, may_keep = None, "No table was written, and any earlier one stands.", False
    if (sold := fitted.share(fitted.policy.sold)) < least_sold * (1 - 1e-9):
        cause = f"the reserves sell {sold:.2%} of the auctions, under --min-sell-through"
        cause += f" {least_sold:g}"
    elif least is not None:
        rival = "the previous table" if fitting.previous else fitting.baseline
        cause = short_of_lift(paired or measured.held, measured.untested, rival, least)
        may_keep = paired is not None and not paired.shows_lift(least)
    elif not options.accepts_loss and (loss := _evidence_of_loss(fitting, measured)):
        cause, remedy, may_keep = loss[0], f"{remedy} {loss[1]}", fitting.previous is not None
    outcome: Guardrails = {"refused": bool(cause), "reason": cause}
    if may_keep and options.allow_keep:
        outcome = {"refused": False, "kept": True, "reason": cause}
    if cause is not None or least is not None:
        report.setdefault("guardrails", {}).update(outcome)
    if outcome["refused"]:
        raise GuardrailError(str(cause), remedy, public_report(report))


def short_of_lift(paired: Score | None, untested: float, rival: str, least: float) -> str | None:
    """Return the reason why a fit fails `--require-lift`, or None if it passes.

    `paired` compares the training fit with `rival` on the holdout. The low end of its lift is cut
    by `untested`, the share of revenue by which the final fit falls short of the training fit.
    """
    if paired is None:
        return "the log is too small to hold auctions out, so --require-lift cannot be met"
    if (interval := paired.lift_interval()) is None:
        gains = paired.shows_lift() and not untested
        return None if gains else f"the held-out auctions show no gain over {rival}"
    if interval[0] > least and (not untested or (1 + interval[0]) * (1 - untested) - 1 > least):
        return None
    if untested and replace(paired, final_fit=None).shows_lift(least):
        return (
            f"the new reserves are not the ones that cleared --require-lift {least:g}: they "
            f"earn {untested:.1%} less on the auctions that were not held out"
        )
    return (
        f"the held-out lift over {rival} could be as low as {interval[0]:+.2%}, which does not "
        f"clear --require-lift {least:g}"
    )


def _evidence_of_loss(fitting: "Fitting", measured: "Measured[AnyFit]") -> tuple[str, str] | None:
    """If a replay shows the fit losing to the baseline, return the error's cause and advice."""
    spec, split, baseline = fitting.spec, fitting.split, fitting.baseline
    policy, held, outliers = measured.fit.policy, measured.held, measured.outliers

    def loss_on(log: AuctionLog) -> str | None:
        replayed = score(log, policy, spec.seller_value)
        if not _loses_in_sample(replayed) or _limits_force_loss(log, policy, spec):
            return None
        return f"earn {-(replayed.lift or 0.0):.1%} less than {baseline}"

    override = ""
    if held and (interval := held.lift_interval()):
        least = min((1 + interval[0]) * (1 - measured.untested) - 1, interval[0])
        override = (
            f" To write them anyway, pass --require-lift={math.ceil(100 * least - 1) / 100:g}."
        )
    gain = measured.fitted.gain
    if outliers and outliers.max_revenue > gain / 2 and (loss := loss_on(outliers.rest)):
        return (
            "a handful of very high bids set these reserves, and on all the other auctions they "
            f"{loss}",
            f"Leave those bids out with --trim {outliers.trim:g}, or cap the reserves with "
            f"--max-reserve.{override}",
        )
    if split is None or held is None or measured.training_fit is None:
        if gain < 0 and (loss := loss_on(fitting.log)):
            advice = f"Keep {baseline}, or see what other policies earn with compare."
            return f"these reserves {loss}, even on this log", advice
        return None
    if measured.untested and (loss := loss_on(split.training)):
        return (
            f"the held-out auctions set these reserves, and on all the other auctions they {loss}",
            "Leave out mistyped bids with --trim 0.01 or --where. If prices have really changed, "
            f"fit on the auctions since then with --since.{override}",
        )
    if not _loses(held) or _limits_force_loss(split.held_out, measured.training_fit.policy, spec):
        return None
    advice = f"Keep {baseline}, or try fewer --by columns or a longer log."
    if move := price_move(split):
        advice = f"In the latest auctions {move}, so fit on those alone with --since."
    shown = lift(held.lift, held.sampling_only().lift_interval())
    cause = f"these reserves earn less than {baseline} on the held-out auctions: {shown}"
    return cause, advice + override


def _loses(replayed: Score) -> bool:
    """Whether a replay shows a significant loss against its baseline."""
    interval = replayed.lift_interval()
    return interval is not None and (interval[1] < 0 or _loses_in_sample(replayed))


def _loses_in_sample(replayed: Score) -> bool:
    """Whether a lift's interval lies wholly under -1%, if day-to-day variation is ignored."""
    interval = replayed.sampling_only().lift_interval()
    return interval is not None and interval[1] < -_CLEAR_LOSS


def _limits_force_loss(log: AuctionLog, policy: Policy, spec: FitSpec) -> bool:
    """Whether the price limits explain a loss: the lowest allowed reserves lose about as much."""
    if table := policy.table:
        keys, rows, mechanism = table.key_frame.get_columns(), table.frame.height, table.mechanism
    else:
        rows, mechanism = log.names.segment_count, "single"
        keys = log.names.keys(np.arange(rows), None)
    reserves = pl.Series("reserve", spec.window_for(log, keys, np.zeros(rows)).low)
    lowest = ReserveTable(pl.DataFrame([*keys, reserves]), mechanism)
    if score(log, lowest, spec.seller_value).gain >= 0:
        return False
    return not _loses(score(log, policy, spec.seller_value, lowest))
