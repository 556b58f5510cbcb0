"""What `tune-fpa` has to say about a log, and about the step that it took."""

from collections.abc import Iterator

import numpy as np

from reservekit.core.warnings import Code, Notice
from reservekit.jobs.steps.first_price.learner import held_notice
from reservekit.jobs.steps.first_price.live_round import ScoredLog
from reservekit.jobs.steps.first_price.tuner_report import is_braking, reason
from reservekit.market.experiment import HIGH, LOW, Experiment
from reservekit.solvers.first_price.live.arm_matching import MatchedLog
from reservekit.solvers.first_price.live.by_labels import NAME_THE_ROUND
from reservekit.solvers.first_price.live.left_out import STRAYS
from reservekit.solvers.first_price.live.sales import Sales
from reservekit.solvers.first_price.live.tuner import Tuner, is_fallback


def log_notices(scored: ScoredLog, current: int) -> Iterator[Notice]:
    matched, main = scored.matched, scored.matched.main
    if not matched.has_unsold:
        yield Notice(
            Code.NO_UNSOLD,
            "The log has no unsold auctions. If they were left out, a higher floor seems to lose "
            "nothing, and the reserves climb until the arms' sizes show it. Log each with an empty "
            "bid.",
        )
    yield from _stray_notices(matched)
    yield from _round_notices(matched, current)
    yield from _rounding_notices(main.sales)
    by_probe = main.counts[main.cell[:, [LOW, HIGH]]]
    if blurred := int((main.blurred & by_probe.any(axis=1)).sum()):
        yield Notice(
            Code.COARSE_FLOORS,
            f"The log rounds floors {matched.placement.rounding}, which makes the two probes alike "
            f"in {blurred:,} segments, so those cannot step. Pass --tick 0.01, or log floors in "
            "full.",
        )
    # The probes have equal shares, so their sizes differ as a fair coin's sides do.
    low, high = by_probe.sum(axis=0).tolist()
    if abs(low - high) > max(6 * scored.main.imbalance_deviation, 0.02 * (low + high)):
        yield Notice(
            Code.UNEVEN_ARMS,
            f"The low probe has {low:,} auctions and the high one {high:,}, though their shares "
            "are equal. That does no harm if arms are drawn at random. If one loses auctions from "
            "the log, such as its unsold ones, the step is biased.",
        )


def _stray_notices(matched: MatchedLog) -> Iterator[Notice]:
    left_out, total = matched.left_out, matched.auctions
    if left_out.unmatched > STRAYS * total:
        what = "ran under a floor that is no arm's"
        if matched.placement.labels is not None:
            what = "name no arm of the latest rounds"
        yield Notice(
            Code.UNMATCHED_FLOORS,
            f"{left_out.unmatched:,} of {total:,} auctions {what}, and were left out: "
            f"{left_out.example}. Give each run only the auctions since the table last changed.",
        )
    main = matched.main
    if main.sizes[main.astray].sum() > STRAYS * total and not left_out.mixes_rounds:
        yield Notice(
            Code.UNMATCHED_FLOORS,
            f"In {int(main.astray.sum()):,} segments the logged floors are not those of the arms "
            "that the log names, so nothing was learned from them. Check for a floorMin, for rules "
            "that the export dropped, and that --by names what the rules match on.",
        )


def _round_notices(matched: MatchedLog, current: int) -> Iterator[Notice]:
    late = [each for each in matched.rounds if each.number != current]
    if sum(each.sizes.sum() for each in late) > STRAYS * matched.auctions:
        parts = " and ".join(f"{each.sizes.sum():,} of round {each.number}" for each in late)
        yield Notice(
            Code.LATE_LOG,
            f"The table is at round {current}, and the log's auctions include {parts}. They count "
            "for the floors that served them. If they are new, the latest table was not deployed.",
        )
    if matched.left_out.mixes_rounds:
        yield Notice(
            Code.MIXED_ROUNDS,
            f"By their floors, {matched.left_out.unnamed_rounds:.1%} of the auctions are of other "
            "rounds than the rest, and the control's cannot be told apart. So this log has no "
            f"lift, and is left out of the running total. {NAME_THE_ROUND}",
        )


def step_notices(experiment: Experiment, tuner: Tuner, left_out: int) -> Iterator[Notice | None]:
    least, needed = tuner.min_auctions, tuner.learner.change_needed(experiment.lanes)
    seen = (experiment.idle == 0) & ~is_fallback(experiment)
    is_free = not experiment.watch.paused and not is_braking(experiment)
    if is_free and experiment.watch.since != experiment.round:
        yield held_notice(needed[experiment.idle == 0], "segments")
        if thin := int((seen & ~experiment.stepped & (needed == 0)).sum()):
            yield Notice(
                Code.THIN_SEGMENTS,
                f"{thin:,} of {int(seen.sum()):,} segments stay put, for want of {least:,} "
                "auctions at each probe (--min-auctions).",
            )
    if left_out:
        yield Notice(
            Code.TOO_MANY_SEGMENTS,
            f"{left_out:,} new segments found no room and keep using the fallback. Raise "
            "--max-segments, or segment more coarsely.",
        )


def status_notices(experiment: Experiment, tuner: Tuner) -> Iterator[Notice]:
    watch, most = experiment.watch, tuner.learner.limits.max_change
    if watch.paused:
        yield Notice(Code.SPILLOVER, reason(experiment, tuner))
    if braking := is_braking(experiment):
        yield Notice(Code.LOSING, reason(experiment, tuner))
    checked = watch.fall is not None and watch.since == experiment.round
    if most is not None and (checked or (braking and experiment.brake.since == experiment.round)):
        now, before = (a.floors[:, [LOW, HIGH]] for a in (experiment.arms, experiment.earlier[0]))
        if (change := np.abs(now.mean(axis=1) / before.mean(axis=1) - 1).max()) > most:
            what = "The check for buyers who leave" if checked else "The brake"
            yield Notice(
                Code.OVER_MAX_CHANGE,
                f"{what} moves floors in one round, whatever --max-change is. In this one they "
                f"move by up to {change:.1%}.",
            )


def values_notice(saved: Experiment, has_values: bool) -> Notice | None:
    if has_values or np.isnan(saved.value).all():
        return None
    return Notice(
        Code.NO_VALUES,
        "The last log was read with --value-col and this one was not, so unsold auctions now earn "
        "--seller-value and the floors will move to suit. The state keeps no column names.",
    )


def limits_notice(saved: Experiment, tuner: Tuner) -> Notice | None:
    """For reserves that this run's limits move further than `--max-change`."""
    most, before = tuner.learner.limits.max_change, saved.lanes.reserve
    change = np.abs(tuner.learner.allowed(before) / before - 1)
    if most is None or not (over := change > most + 1e-9).any():
        return None
    return Notice(
        Code.OVER_MAX_CHANGE,
        f"The new limits, tick or ladder move {int(over.sum()):,} of {len(saved):,} reserves "
        f"further than --max-change, by up to {change.max():.1%}.",
    )


def _rounding_notices(sales: Sales) -> Iterator[Notice]:
    step = np.format_float_positional(sales.step or 0.01, trim="-")
    remedy = f"Pass --tick {step}, so that no bid is rounded across a floor, or log bids in full."
    if sales.rounded:
        yield Notice(
            Code.ROUNDED_BIDS,
            f"Bids are logged in steps of {step}, and {sales.rounded:,} that lie less than a step "
            f"under their floor look like rounded winners, so they count as sales at it. {remedy}",
        )
    if sales.doubtful:
        yield Notice(
            Code.BIDS_UNDER_FLOOR,
            f"{sales.doubtful:,} bids crowd just under their floor, and count as unsold. If they "
            f"are winners whose bids were rounded, the reserves will go astray. {remedy}",
        )
