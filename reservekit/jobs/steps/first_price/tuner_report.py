"""The `learning` section of `tune-fpa`'s report, and its frames."""

from typing import cast

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats
from reservekit.core.reports.first_price import Braking, LoggedRound, Spillover, TunedRow, Tuning
from reservekit.jobs.steps.currency import with_constant
from reservekit.jobs.steps.first_price.learner import by_key
from reservekit.jobs.steps.first_price.live_round import ScoredLog
from reservekit.market.experiment import ARMS, CONTROL, Experiment
from reservekit.market.track_record import WEEK, Sign, Status, Watch
from reservekit.measure.experiments.running_total import cumulative
from reservekit.solvers.first_price.live.tuner import Tuner


def learning_section(
    experiment: Experiment, tuner: Tuner, scored: ScoredLog | None, stepped: bool
) -> Tuning:
    watch = experiment.watch
    guesses = [
        pl.Series("reserve", best_guesses(experiment)),
        pl.Series("auctions", experiment.auctions),
        pl.Series("stepped", experiment.stepped),
    ]
    nothing = LoggedRound(floors=None, arms=[], against_control=None, logged_rounds=[])
    return {
        "algorithm": tuner.learner.options.algorithm,
        "rounds": experiment.rounds,
        "stepped": stepped,
        "status": "braking" if is_braking(experiment) else str(watch.status),
        "reason": reason(experiment, tuner),
        "spillover": _spillover(watch),
        "brake": _braking(experiment),
        "cumulative": cumulative(experiment.ledger, in_doubt=watch.paused),
        **(_logged(scored) if scored else nothing),
        "reserves": cast(list[TunedRow], pl.DataFrame([*experiment.keys, *guesses]).to_dicts()),
    }


def best_guesses(experiment: Experiment) -> Floats:
    if experiment.watch.status == Status.HOLDING:
        return experiment.arms.floors[:, CONTROL]
    return experiment.lanes.reserve


def is_braking(experiment: Experiment) -> bool:
    return experiment.brake.left(experiment.round) > 0 and not experiment.watch.paused


def reason(experiment: Experiment, tuner: Tuner) -> str:
    """What the tuner is doing, and why."""
    watch, brake = experiment.watch, experiment.brake
    if is_braking(experiment):
        return (
            f"The probes clearly lost against the control ({brake.lift:+.1%} in the last round "
            "judged), so the tuner went back to the last good floors. It serves those from round "
            f"{brake.since} to round {brake.since + brake.rounds - 1}, and then probes again."
        )
    if watch.fall is None:
        doing = "The tuner is probing a floor on each side of its best guess."
        if not tuner.control_share:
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


def arms_frame(scored: ScoredLog) -> pl.DataFrame:
    names, parts = scored.log.names, []
    for each, totals in zip(scored.matched.rounds, scored.totals, strict=True):
        served = np.flatnonzero(each.arms.shares > 0)
        columns = {"reserve": each.arms.floors, **totals.by_segment.columns()}
        frame = names.frame(
            np.arange(names.segment_count).repeat(len(served)),
            arm=pl.Series(ARMS).gather(np.tile(served, names.segment_count)),
            **{name: values[:, served].ravel() for name, values in columns.items()},
        )
        parts.append(with_constant(frame, "round", each.number))
    return by_key(names, pl.concat(parts))


def watch_frame(watch: Watch) -> pl.DataFrame:
    """Revenue an auction in the latest logs that were watched, which count from 1."""
    recent = watch.recent[:, watch.recent[Sign.AUCTIONS] > 0]
    return pl.DataFrame(
        {
            "log": np.arange(watch.seen - recent.shape[1], watch.seen) + 1,
            "control": np.exp(recent[Sign.CONTROL]),
            "all": np.exp(recent[Sign.OVERALL]),
        }
    )


def _braking(experiment: Experiment) -> Braking | None:
    if not (brake := experiment.brake).since:
        return None
    left = brake.left(experiment.round)
    return {"lift": brake.lift, "since_round": brake.since, "rounds_left": left}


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


def _logged(scored: ScoredLog) -> LoggedRound:
    matched, left_out = scored.matched, scored.matched.left_out
    shares = matched.main.arms.shares
    lifts = {
        each.number: totals.against_control()
        for each, totals in zip(matched.rounds, scored.totals, strict=True)
        if each.arms.shares[CONTROL] > 0 and not left_out.mixes_rounds
    }
    return {
        "floors": {
            "matched": int(matched.sizes.sum()),
            "no_floor": left_out.no_floor,
            "unmatched": left_out.unmatched,
            "rounding": matched.placement.rounding,
        },
        "arms": [scored.main.section(arm, share) for arm, share in enumerate(shares) if share > 0],
        "against_control": lifts.get(matched.main.number),
        "logged_rounds": [
            {
                "round": each.number,
                "auctions": int(each.sizes.sum()),
                "against_control": lifts.get(each.number),
            }
            for each in matched.rounds
        ],
    }
