"""The `simulate-ab` command: what a live A/B test of some reserves would show."""

from dataclasses import asdict
from typing import cast

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.report.verdicts import baseline_name
from reservekit.core.progress import announce
from reservekit.core.reports.planning import AbTestReport, AuctionSplit, BidderRollout
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.signature import job
from reservekit.jobs.options.tools import AbTestOptions
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import load_reserves, read_for_replay
from reservekit.logs.options import LogOptions
from reservekit.measure.ab_test import Design, auction_split, roll_out
from reservekit.measure.diagnostics.assumptions import censored_notice
from reservekit.measure.diagnostics.fit_warnings import replay_notices
from reservekit.measure.diagnostics.unmatched_keys import UnseenLevels
from reservekit.measure.replay import score

_NO_EAGER = Notice(
    Code.NO_REPLAY,
    "This log has only the top two bids, so the eager columns are empty: when a bidder is shut "
    "out, a lower bid may win or set the price. Give a log with every bid to see them.",
)


@job(AbTestOptions)
def simulate_ab(options: AbTestOptions) -> Result:
    """Show what an A/B test of some reserves would find, split by bidder or split by auction.

    Returns
    -------
    Result
        `table` has, for each number of `treated_bidders`, `lazy_revenue` and `eager_revenue` as
        means over random groups, and their 5% and 95% points as `lazy_low`, `lazy_high`,
        `eager_low` and `eager_high`. Its first row is the baseline. A top-two log leaves the eager
        columns null.

        `frames["split"]` is the split by auction, with a row for each `treated_share`:
        `auctions_needed` to detect the lift and, over random splits of this log, the 5% and 95%
        points of the measured lift (`lift_low`, `lift_high`) and the shares `detected` and
        `shows_loss`. `report["auction_split"]` has the same for the share that was asked for.

        For a model, or a log with no bidder names, the split by auction is the table, and
        `report["rollout"]` is None.

    Examples
    --------
    >>> import reservekit
    >>> log = reservekit.generate(auctions=2000, slots=3, bidders=4).table
    >>> test = reservekit.simulate_ab(log, reservekit.optimize_single(log))
    >>> test.table["treated_bidders"].to_list()
    [0, 1, 2, 3, 4]
    """
    log_options, seller_value = LogOptions.within(options), options.seller_value
    design = Design(options.treated_share, options.alpha, options.power)
    loaded = load_reserves(options.reserves, log_options, options.mechanism).spelt_as(options.by)
    is_table = bool(loaded.policy.table)
    reading = read_for_replay([loaded], options.logs, log_options, prefer_all_bids=is_table)
    reading.require_second_price()
    policy = loaded.for_log(reading).policy
    log, seed, own = reading.log, log_options.seed, policy.table

    announce("Replaying")
    replayed = score(log, policy, seller_value)
    table = split = auction_split(log, policy, seller_value, design, seed)
    notices = [
        *reading.notices,
        *loaded.notices,
        censored_notice(log),
        *replay_notices(log, policy, replayed, seller_value),
        *UnseenLevels.in_log(log, policy).notices("auctions"),
        _no_lift(baseline_name(reading.summary)) if replayed.gain <= 0 else None,
    ]
    section: BidderRollout | None = None
    if own is None or not reading.has_bidders:
        cause = f"{loaded.name} is a model" if own is None else "The log names no bidders"
        message = f"{cause}, so there is no rollout by bidder. The table is the split by auction."
        notices.append(Notice(Code.NO_ROLLOUT, message))
    else:
        rollout = roll_out(log, own, seller_value, options.groups, seed)
        table = rollout.table()
        section = {
            "bidders": int(rollout.treated[-1]),
            "groups": len(rollout.lazy),
            "lazy": rollout.summary(rollout.lazy),
            "eager": rollout.summary(rollout.eager),
        }
        notices += [rollout.notice("eager"), rollout.notice("lazy")]
        notices.append(_NO_EAGER if rollout.eager is None else None)
    settings = {**options.values(), "reserves": loaded.name, "mechanism": own and own.mechanism}
    chosen = split.filter(split["treated_share"] == design.treated_share).row(0, named=True)
    report: AbTestReport = {
        **heading("simulate-ab", settings, notices),
        "input": reading.summary,
        **replayed.sections(),
        "rollout": section,
        "auction_split": cast(AuctionSplit, asdict(design) | chosen),
    }
    report["revenue"]["lift_ci95"] = replayed.lift_interval()
    return Result(table, public_report(report), frames={"split": split, "rejects": reading.rejects})


def _no_lift(baseline: str) -> Notice:
    return Notice(
        Code.NO_LIFT,
        f"On this log the reserves earn no more than {baseline}, so a test has no gain to find.",
    )
