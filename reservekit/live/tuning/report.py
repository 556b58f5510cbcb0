"""Builds the `learning` section of `tune-fpa`'s report, and the command's warnings."""

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np
import polars as pl

from reservekit.core.errors import InputError
from reservekit.core.reports.first_price import (
    Braking,
    Cumulative,
    LoggedRound,
    Spillover,
    TunedRow,
    Tuning,
)
from reservekit.core.reports.shared import Lift
from reservekit.core.warnings import Code, Notice
from reservekit.live.arms.assignment import HOW_TO_NAME_ROUNDS, TOLERATED_SHARE
from reservekit.live.arms.prices import Sales
from reservekit.live.measurement.records import running_total
from reservekit.live.tuning.evidence import PlacedDay
from reservekit.live.tuning.journal import digest_of
from reservekit.live.tuning.matching import MatchedLog, MatchedRound
from reservekit.live.tuning.safeguards import Signal, Status, Watch
from reservekit.live.tuning.state import Experiment, TunerState
from reservekit.live.tuning.tuner import Tuner
from reservekit.market.arm_labels import CONTROL, HIGH, LOW
from reservekit.solvers.first_price.learners.learner import held_notice
from reservekit.solvers.first_price.learners.state import WEEK


def learning_section(
    state: TunerState, tuner: Tuner, logged: LoggedRound | None, stepped: bool
) -> Tuning:
    experiment, rounds = state.experiment, state.journal.rounds if state.journal else ()
    watch, brake = experiment.watch, experiment.brake
    left = brake.left(experiment.round)
    braking = Braking(lift=brake.lift, since_round=brake.since, rounds_left=left)
    columns = [
        pl.Series("reserve", experiment.best_reserves),
        pl.Series("auctions", experiment.auctions),
        pl.Series("stepped", experiment.stepped),
    ]
    nothing = LoggedRound(floors=None, arms=[], against_control=None, logged_rounds=[])
    return {
        "algorithm": tuner.learner.options.algorithm,
        "rounds": experiment.rounds,
        "stepped": stepped,
        "status": "braking" if experiment.is_braking else str(watch.status),
        "reason": reason(experiment, tuner),
        "spillover": _spillover(watch),
        "brake": braking if brake.since else None,
        "cumulative": _cumulative(state),
        **(logged or nothing),
        "evidence": [
            {
                "round": each.number,
                "auctions": sum(part.auctions for part in each.evidence),
                "digest": digest_of(each.evidence),
            }
            for each in rounds
            if each.evidence
        ],
        "reserves": cast(list[TunedRow], pl.DataFrame([*experiment.keys, *columns]).to_dicts()),
    }


def _cumulative(state: TunerState) -> Cumulative | None:
    if (total := running_total(state.history.periods, state.prices)) is None:
        return None
    experiment = state.experiment
    overstated = experiment.watch.paused or experiment.overstated
    return {**total, "prices": state.prices, "rounds": experiment.scored, "overstated": overstated}


def reason(experiment: Experiment, tuner: Tuner) -> str:
    """Explain in a sentence or two what the tuner is doing now, and why."""
    watch, brake = experiment.watch, experiment.brake
    if experiment.is_braking:
        return (
            f"The probes clearly lost against the control ({brake.lift:+.1%} in the last round "
            "judged), so the tuner went back to the last good floors. It serves those from round "
            f"{brake.since} to round {brake.since + brake.rounds - 1}, and then probes again."
        )
    if watch.fall is None:
        doing = "The tuner is probing a floor on each side of its best guess."
        if not tuner.options.control_share:
            return (
                f"{doing} With no control it cannot measure the gain, or notice a loss or buyers "
                "who leave. Keep one with --control-share 0.1."
            )
        return doing if tuner.watches else f"{doing} It is not watching for buyers who leave."
    fell = f"The control's own revenue fell {-watch.fall:.1%} as the floors rose"
    if watch.status == Status.CHECKING:
        return (
            f"{fell}, so buyers may be leaving. To find the cause, every arm has the starting "
            f"floors for {WEEK} rounds from round {watch.since}, with {watch.left} to go."
        )
    if watch.status == Status.HOLDING:
        return (
            f"{fell}, and it rose {watch.recovery:.1%} back at the starting floors. So the higher "
            f"floors drove buyers away: under them, all traffic earned {watch.overall:+.1%} "
            "against the start. The tuner holds the starting floors, until --spillover off."
        )
    return (
        f"{fell}, and it did not recover at the starting floors ({watch.recovery:+.1%}). So the "
        f"market fell for reasons of its own, and the tuner has been probing again since round "
        f"{watch.since}."
    )


def watch_frame(watch: Watch) -> pl.DataFrame:
    """Return revenue per auction in each recent log, for the control and for all traffic."""
    recent = watch.recent[:, watch.recent[Signal.AUCTIONS] > 0]
    number = np.arange(watch.seen - recent.shape[1], watch.seen) + 1
    control, overall = np.exp(recent[[Signal.CONTROL, Signal.OVERALL]])
    return pl.DataFrame({"log": number, "control": control, "all": overall})


def _spillover(watch: Watch) -> Spillover | None:
    if watch.fall is None or watch.overall is None:
        return None
    return {
        "control_change": watch.fall,
        "overall_change": watch.overall,
        "recovery": watch.recovery,
        "since_round": watch.since,
        "rounds_left": watch.left,
    }


def logged_section(
    logs: Sequence[MatchedLog], lift_of: Callable[[MatchedLog, MatchedRound], Lift]
) -> LoggedRound:
    """Describe the rounds in some logs. The last log has the main one."""
    main, left_out = logs[-1].main, logs[-1].left_out
    lifts = {
        own: lift_of(log, own)
        if own.arms.shares[CONTROL] and not log.left_out.mixes_rounds
        else None
        for log in logs
        for own in log.rounds
    }
    return {
        "floors": {
            "matched": sum(int(each.sizes.sum()) for each in logs),
            "no_floor": left_out.no_floor,
            "unmatched": left_out.unmatched,
            "rounding": logs[-1].assignment.rounding,
        },
        "arms": [main.totals.section(arm, main.arms.shares[arm]) for arm in main.arms.in_use],
        "against_control": lifts[main],
        "logged_rounds": [
            {
                "round": each.number,
                "auctions": int(each.sizes.sum()),
                "against_control": lifts[each],
            }
            for each in sorted(lifts, key=lambda each: each.number)
        ],
    }


def log_notices(matched: MatchedLog, current: int) -> Iterator[Notice]:
    """Yield the warnings about a log itself, such as late, unmatched or rounded auctions."""
    main = matched.main
    if not matched.has_unsold:
        yield Notice(
            Code.NO_UNSOLD,
            "The log has no unsold auctions. If they were left out, a higher floor seems to lose "
            "nothing, and the reserves climb until the arms' sizes show it. Log each with an empty "
            "bid.",
        )
    yield from _unmatched_notices(matched)
    yield from _round_notices(matched, current)
    yield from _rounding_notices(main.sales)
    by_probe = main.counts[main.cell[:, [LOW, HIGH]]]
    if indistinct := int((main.indistinct & by_probe.any(axis=1)).sum()):
        yield Notice(
            Code.COARSE_FLOORS,
            f"The log rounds floors {matched.assignment.rounding}, which makes the two probes "
            f"alike in {indistinct:,} segments, so their floors cannot move. Pass --tick 0.01, or "
            "log floors in full.",
        )
    # The probes have equal shares, so their sizes differ as a fair coin's sides do.
    low, high = by_probe.sum(axis=0).tolist()
    if abs(low - high) > max(6 * main.totals.imbalance_deviation, 0.02 * (low + high)):
        yield Notice(
            Code.UNEVEN_ARMS,
            f"The low probe has {low:,} auctions and the high one {high:,}, though their shares "
            "are equal. That does no harm if arms are drawn at random. If one loses auctions from "
            "the log, such as its unsold ones, the step is biased.",
        )


def placing_notices(days: Sequence[PlacedDay], refusals: Sequence[InputError]) -> Iterator[Notice]:
    """Warn of the auctions on some of a ledger's days that could not be learned from."""
    total, unmatched = (sum(getattr(day, n) for day in days) for n in ("auctions", "unmatched"))
    if unmatched > TOLERATED_SHARE * total:
        yield Notice(
            Code.UNMATCHED_FLOORS,
            f"{unmatched:,} of {total:,} auctions did not run under the floors of any round that "
            "is still known, and were left out. Check that the table is deployed as it was "
            "written, and that --by names what its rules match on.",
        )
    for refusal in refusals[-1:]:
        yield Notice(Code.NO_UNSOLD, f"Some days were left out, because {refusal.cause}.")


def _unmatched_notices(matched: MatchedLog) -> Iterator[Notice]:
    left_out, total = matched.left_out, matched.auctions
    if left_out.unmatched > TOLERATED_SHARE * total:
        what = "ran under a floor that is no arm's"
        if matched.assignment.labels is not None:
            what = "name no arm of the latest rounds"
        yield Notice(
            Code.UNMATCHED_FLOORS,
            f"{left_out.unmatched:,} of {total:,} auctions {what}, and were left out: "
            f"{left_out.example}. Give each run only the auctions since the table last changed.",
        )
    main = matched.main
    if main.sizes[main.wrong_floor].sum() > TOLERATED_SHARE * total and not left_out.mixes_rounds:
        yield Notice(
            Code.UNMATCHED_FLOORS,
            f"In {int(main.wrong_floor.sum()):,} segments the logged floors are not those of the "
            "arms that the log names, so nothing was learned from them. Check for a floorMin, for "
            "rules that the export dropped, and that --by names what the rules match on.",
        )


def _round_notices(matched: MatchedLog, current: int) -> Iterator[Notice]:
    late = [each for each in matched.rounds if each.number != current]
    if sum(each.sizes.sum() for each in late) > TOLERATED_SHARE * matched.auctions:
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
            f"lift, and is left out of the running total. {HOW_TO_NAME_ROUNDS}",
        )


def step_notices(experiment: Experiment, tuner: Tuner, left_out: int) -> Iterator[Notice | None]:
    """Warn of segments whose floors could not move, and of any left out by `--max-segments`."""
    least, needed = tuner.options.min_auctions, tuner.learner.change_needed(experiment.states)
    seen = (experiment.idle == 0) & ~experiment.is_fallback
    is_free = not experiment.watch.paused and not experiment.is_braking
    if is_free and experiment.watch.since != experiment.round:
        yield held_notice(needed[experiment.idle == 0], "segments")
        if thin := int((seen & ~experiment.stepped & (needed == 0)).sum()):
            yield Notice(
                Code.THIN_SEGMENTS,
                f"{thin:,} of {int(seen.sum()):,} segments keep their floors, because a probe has "
                f"fewer than {least:,} auctions (--min-auctions).",
            )
    if left_out:
        yield Notice(
            Code.TOO_MANY_SEGMENTS,
            f"{left_out:,} new segments found no room and keep using the fallback. Raise "
            "--max-segments, or segment more coarsely.",
        )


def status_notices(experiment: Experiment, tuner: Tuner) -> Iterator[Notice]:
    """Warn if tuning is paused because floors lost revenue or may be driving buyers away."""
    watch, most = experiment.watch, tuner.learner.limits.max_change
    if watch.paused:
        yield Notice(Code.SPILLOVER, reason(experiment, tuner))
    if braking := experiment.is_braking:
        yield Notice(Code.LOSING, reason(experiment, tuner))
    checked = watch.fall is not None and watch.since == experiment.round
    if most is not None and (checked or (braking and experiment.brake.since == experiment.round)):
        last_two = map(experiment.unpinned, (experiment.arms, experiment.earlier[0]))
        now, before = (each.floors[:, [LOW, HIGH]] for each in last_two)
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
    """Warn if new price limits move a saved reserve further than `--max-change` allows."""
    most, before = tuner.learner.limits.max_change, saved.states.reserve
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
            f"are winners whose bids were rounded, the learned reserves will be wrong. {remedy}",
        )
