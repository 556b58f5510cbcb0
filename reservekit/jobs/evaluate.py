"""The `evaluate` command: what a given table or model would have earned on a log."""

from typing import cast

import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.progress import announce
from reservekit.core.reports.files import EvaluateReport, ReplayedRow
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import EvaluateOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import load_reserves, read_for_replay
from reservekit.logs.formats.block import columns_of
from reservekit.logs.options import LogOptions
from reservekit.measure.breakdown import breakdown
from reservekit.measure.diagnostics.assumptions import censored_notice, floor_draw_notice
from reservekit.measure.diagnostics.fit_warnings import replay_notices
from reservekit.measure.diagnostics.unmatched_keys import MisspeltKeys, UnseenLevels
from reservekit.measure.holdout import split_log
from reservekit.measure.replay import score


@job(EvaluateOptions)
def evaluate(options: EvaluateOptions) -> Result:
    """Replay a log under a table or model, to see what it would have earned.

    Returns
    -------
    Result
        `table` has the revenue by segment and bidder: the `baseline`, the `optimized` revenue under
        the reserves, and the `lift`. `report["revenue"]` has the same for the whole log, with an
        interval.

        With `holdout`, `report["holdout"]` has the replay of the auctions that a fit would hold
        out. That is a held-out figure only if the reserves were fitted without them.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> log = pl.DataFrame({"top_bid": [1.0, 3.0, 4.0], "second_bid": [0.5, 1.0, 2.5]})
    >>> revenue = reservekit.evaluate(log, pl.DataFrame({"reserve": [3.0]})).report["revenue"]
    >>> revenue["baseline"], revenue["optimized"], revenue["lift"]
    (4.0, 6.0, 0.5)
    """
    log_options, seller_value = LogOptions.within(options), options.seller_value
    loaded = load_reserves(options.reserves, log_options, options.mechanism, assumed=None)
    loaded = loaded.spelt_as(options.by)
    reading = read_for_replay([loaded], options.logs, log_options).with_seller_value(seller_value)
    reading = reading.with_random_floors(options.random_floors)
    log, policy = reading.log, loaded.for_log(reading).policy
    announce("Replaying")
    replayed, table = score(log, policy, seller_value), breakdown(log, policy, seller_value)
    split = split_log(log, options.holdout, options.seed)
    fallback = replayed.share(replayed.policy.fallback)
    unseen = UnseenLevels.in_log(log, policy)
    settings = {**options.values(), "reserves": loaded.name, "mechanism": policy.mechanism}
    notices = [
        _holdout_unchecked(loaded.name) if split else None,
        *reading.notices,
        *loaded.notices,
        censored_notice(log),
        floor_draw_notice(log, options.seed),
        *replay_notices(log, policy, replayed, seller_value),
        MisspeltKeys.in_log(log, policy).notice(loaded.name),
        *unseen.notices("auctions"),
        _UNMATCHED if policy.has_exact_rows and fallback == 1 else None,
    ]
    report: EvaluateReport = {
        **heading("evaluate", settings, notices),
        "input": reading.summary,
        **replayed.sections(),
        "holdout": split.section(split.score(policy, seller_value)) if split else None,
        "fallback_share": fallback,
        "segments": _records(table, "segment", ["bidder"]),
        "bidders": _records(table, "bidder", list(log.names.by)),
        **unseen.sections(),
    }
    report["revenue"]["lift_ci95"] = replayed.lift_interval()
    return Result(table, public_report(report), frames={"rejects": reading.rejects})


_UNMATCHED = Notice(
    Code.NO_MATCH,
    "No auction matched a row of the table, other than a fallback. Keys are compared as text: "
    "check their spelling, case and leading zeros.",
)


def _holdout_unchecked(name: str) -> Notice:
    return Notice(
        Code.HOLDOUT_UNCHECKED,
        f"The held-out lift is valid only if {name} was fitted without those auctions, which "
        "evaluate cannot tell. A fit uses its whole log, so on that same log this lift is too "
        "high. Use the fit's own held-out lift, or evaluate on a later log.",
    )


def _records(table: pl.DataFrame, level: str, summed_over: list[str]) -> list[ReplayedRow]:
    """Return the revenue table's rows by segment or by bidder, as `level` says, as dictionaries."""
    kept = [name for name in table.columns if name not in ("level", *summed_over)]
    rows = columns_of(table.filter(table["level"] == level), kept)
    return cast(list[ReplayedRow], rows.to_dicts())
