"""`evaluate`."""

from typing import Any, Literal, Unpack

import polars as pl

from reservekit.artifacts.report.document import build_report
from reservekit.core.progress import announce
from reservekit.core.warnings import Notice
from reservekit.jobs.options.fitting import check_holdout, check_price
from reservekit.jobs.options.signature import ReadKeywords, options_from, settings_of
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Reserves, load_reserves
from reservekit.logs.formats.detect import Logs
from reservekit.logs.formats.source import columns_of
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.myerson import MyersonAuction
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.fit_warnings import censored_notice
from reservekit.measure.diagnostics.misspelt_keys import MisspeltKeys
from reservekit.measure.diagnostics.outliers import outlier_notice
from reservekit.measure.diagnostics.unseen_levels import UnseenLevels
from reservekit.measure.inference.holdout import split_log
from reservekit.measure.replay.breakdown import breakdown
from reservekit.measure.replay.score import score


def evaluate(
    logs: Logs,
    reserves: Reserves,
    *,
    mechanism: Literal["single", "lazy", "eager"] | None = None,
    seller_value: float = 0.0,
    holdout: float = 0.0,
    **options: Unpack[ReadKeywords],
) -> Result:
    """Replay a log under a table or model. The table has the result by segment and bidder.

    With `holdout`, the report also has the replay of the auctions that a fit would hold out.
    That is a held-out figure only if the reserves were fitted without them.
    """
    check_price("--seller-value", seller_value)
    check_holdout(holdout)
    log_options = options_from(LogOptions, options)
    loaded = load_reserves(reserves, log_options, mechanism).spelt_as(log_options.by)
    policy = loaded.policy
    with loaded.naming_its_columns(log_options.by):
        reading = read_log(logs, log_options, policy.needs)
    log, layout = reading.log, reading.plan.layout
    announce("Replaying")
    replayed, table = score(log, policy, seller_value), breakdown(log, policy, seller_value)
    split = split_log(log, holdout, log_options.seed, layout.time is not None)
    fallback = replayed.share(replayed.policy.fallback)
    unseen = UnseenLevels.in_log(log, policy)
    settings = {
        **settings_of(log_options),
        "reserves": loaded.name,
        "mechanism": _mechanism(policy),
        "seller_value": seller_value,
        "holdout": holdout,
    }
    keyed = isinstance(policy, ReserveTable) and not policy.is_fallback.all()
    report = build_report(
        "evaluate",
        settings,
        {"input": reading.summary},
        replayed.sections(),
        {
            "revenue": {"lift_ci95": replayed.lift_interval()},
            "holdout": split and split.section(score(split.held_out, policy, seller_value)),
            "fallback_share": fallback,
            "segments": _records(table, "segment", ["bidder"]),
            "bidders": _records(table, "bidder", list(log.names.by)),
        },
        unseen.sections(),
        notices=[
            _holdout_unchecked(loaded.name) if split else None,
            *reading.notices,
            *loaded.notices,
            censored_notice(log, layout.unused_floor),
            outlier_notice(log, policy),
            MisspeltKeys.in_log(log, policy).notice(loaded.name),
            *unseen.notices("auctions"),
            _UNMATCHED if keyed and fallback == 1 else None,
        ],
    )
    return Result(table, report, frames={"rejects": reading.rejects})


_UNMATCHED = Notice(
    "no-match",
    "No auction met a row of its own in the table. Keys are compared as text: check their "
    "spelling, case and leading zeros.",
)


def _mechanism(policy: Policy) -> str | None:
    if isinstance(policy, MyersonAuction):
        return "myerson"
    return policy.mechanism if isinstance(policy, ReserveTable) else None


def _holdout_unchecked(name: str) -> Notice:
    return Notice(
        "holdout-unchecked",
        f"The held-out figure is held out only if {name} was fitted without those auctions, which "
        "evaluate cannot tell. What a fit writes is fitted on its whole log, so on that log the "
        "figure is too high: use the fit's own held-out lift, or evaluate on a later log.",
    )


def _records(table: pl.DataFrame, level: str, summed_over: list[str]) -> list[dict[str, Any]]:
    kept = [name for name in table.columns if name not in ("level", *summed_over)]
    return columns_of(table.filter(table["level"] == level), kept).to_dicts()
