"""`simulate-ab`."""

from dataclasses import asdict
from typing import Literal, Unpack

from reservekit.artifacts.report.document import build_report
from reservekit.artifacts.report.verdicts import baseline_name
from reservekit.core.errors import require
from reservekit.core.progress import announce
from reservekit.core.warnings import Notice
from reservekit.jobs.options.fitting import check_price
from reservekit.jobs.options.signature import ReadKeywords, options_from, settings_of
from reservekit.jobs.result import Result
from reservekit.jobs.steps.load_reserves import Reserves, load_reserves
from reservekit.logs.formats.detect import Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable
from reservekit.measure.diagnostics.fit_warnings import censored_notice
from reservekit.measure.diagnostics.outliers import outlier_notice
from reservekit.measure.diagnostics.unseen_levels import UnseenLevels
from reservekit.measure.experiments.auction_split import Design, auction_split
from reservekit.measure.experiments.rollout import roll_out
from reservekit.measure.replay.score import score

_NO_EAGER = Notice(
    "no-replay",
    "This log has only the top two bids, so the eager columns are empty: when a bidder is shut "
    "out, a lower bid may win or set the price. Give a log with every bid to see them.",
)


def simulate_ab(
    logs: Logs,
    reserves: Reserves,
    *,
    mechanism: Literal["single", "lazy", "eager"] | None = None,
    seller_value: float = 0.0,
    groups: int = 40,
    treated_share: float = 0.5,
    alpha: float = 0.05,
    power: float = 0.8,
    **options: Unpack[ReadKeywords],
) -> Result:
    """What an A/B test of some reserves would show, split by bidder or split by auction.

    The table has, for each number of `treated_bidders`, `lazy_revenue` and `eager_revenue` as
    means over random groups, and their 5% and 95% points as `lazy_low`, `lazy_high`, `eager_low`
    and `eager_high`. Its first row is the baseline. A top-two log leaves the eager columns null.

    `frames["split"]` is the split by auction, with a row for each `treated_share`:
    `auctions_needed` to detect the lift and, over random splits of this log, the 5% and 95% points
    of the measured lift (`lift_low`, `lift_high`) and the shares `detected` and `shows_loss`.
    For a model, or a log with no bidder names, that is the table, and `report["rollout"]` is None.
    """
    check_price("--seller-value", seller_value)
    require(isinstance(groups, int) and 1 <= groups <= 10_000, "--groups must be from 1 to 10,000")
    require(0 < treated_share < 1, "--treated-share must be above 0 and under 1")
    require(1e-9 <= alpha <= 0.5, "--alpha must be above 0 and at most 0.5", "The usual is 0.05.")
    require(0.5 <= power < 1, "--power must be at least 0.5 and under 1", "The usual is 0.8.")
    design, log_options = Design(treated_share, alpha, power), options_from(LogOptions, options)
    loaded = load_reserves(reserves, log_options, mechanism, assumed="eager")
    policy = loaded.spelt_as(log_options.by).policy
    own = policy if isinstance(policy, ReserveTable) else None
    with loaded.naming_its_columns(log_options.by):
        reading = read_log(logs, log_options, policy.needs, Needs(all_bids=own is not None))
    log, seed = reading.log, log_options.seed

    announce("Replaying")
    replayed = score(log, policy, seller_value)
    table = split = auction_split(log, policy, seller_value, design, seed)
    notices = [
        *reading.notices,
        *loaded.notices,
        censored_notice(log, reading.plan.layout.unused_floor),
        outlier_notice(log, policy),
        *UnseenLevels.in_log(log, policy).notices("auctions"),
        _no_lift(baseline_name(settings_of(log_options))) if replayed.gain <= 0 else None,
    ]
    section = None
    if own is None or not reading.has_bidders:
        cause = f"{loaded.name} is a model" if own is None else "The log names no bidders"
        message = f"{cause}, so there is no rollout by bidder. The table is the split by auction."
        notices.append(Notice("no-rollout", message))
    else:
        rollout = roll_out(log, own, seller_value, groups, seed)
        table = rollout.table()
        section = {
            "bidders": rollout.treated[-1],
            "groups": len(rollout.lazy),
            "lazy": rollout.summary(rollout.lazy),
            "eager": rollout.summary(rollout.eager),
        }
        notices += [rollout.notice("eager"), rollout.notice("lazy")]
        notices.append(_NO_EAGER if rollout.eager is None else None)
    settings = {
        **settings_of(log_options),
        "reserves": loaded.name,
        "mechanism": own and own.mechanism,
        "seller_value": seller_value,
        "groups": groups,
        **asdict(design),
    }
    chosen = split.filter(split["treated_share"] == treated_share).row(0, named=True)
    report = build_report(
        "simulate-ab",
        settings,
        {"input": reading.summary},
        replayed.sections(),
        {"revenue": {"lift_ci95": replayed.lift_interval()}},
        {"rollout": section, "auction_split": {**asdict(design), **chosen}},
        notices=notices,
    )
    return Result(table, report, frames={"split": split, "rejects": reading.rejects})


def _no_lift(baseline: str) -> Notice:
    return Notice(
        "no-lift",
        f"On this log the reserves earn no more than {baseline}, so a test has no gain to find.",
    )
