"""Runs one round of the tuner on a log: match auctions to arms, measure, and learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.core.errors import InputError
from reservekit.core.progress import announce
from reservekit.live.arms.matching import MatchedLog, match_log
from reservekit.live.measurement.rounds import (
    PROBES,
    RoundTotals,
    mean_of,
    round_totals,
    with_round,
)
from reservekit.live.tuning.safeguards import Brake, Signal, Status, updated_brake, updated_watch
from reservekit.live.tuning.state import Experiment
from reservekit.live.tuning.tuner import Tuner, serving_lanes
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.market.log import AuctionLog
from reservekit.measure.day_effects import t_quantile

_ERRORS_TO_REFUSE = 4
_FEWEST_TO_BRAKE = 30
"""With fewer users or auctions on a side, a round's standard error is too rough."""


@dataclass(frozen=True, eq=False)
class ScoredLog:
    """`totals` has an entry for each of the matched rounds."""

    log: AuctionLog
    matched: MatchedLog
    totals: list[RoundTotals]

    @property
    def main(self) -> RoundTotals:
        return self.totals[self.matched.rounds.index(self.matched.main)]


def scored_log(
    log: AuctionLog,
    experiment: Experiment,
    current: int,
    seller_value: float,
    by_arm: bool = False,
) -> ScoredLog:
    """`current` is the round that was being served when the log first came."""
    announce("Matching auctions to arms")
    lanes = serving_lanes(experiment, log.names)
    tables = {number: arms.take(lanes) for number, arms in experiment.tables(current).items()}
    matched = match_log(log, tables, by_arm)
    shares = np.array([each.arms.shares for each in matched.rounds])
    totals = round_totals(log, matched.outcomes, matched.placement.shared, shares, seller_value)
    return ScoredLog(log, matched, totals)


def require_unsold(scored: ScoredLog) -> None:
    """Refuse a log of sales alone. Every floor seems to gain in it, so the brake is blind too."""
    matched, shares = scored.matched, scored.matched.main.arms.shares
    if matched.has_unsold:
        return
    has_control = shares[CONTROL] > 0 and not matched.left_out.mixes_rounds
    for other in (LOW, CONTROL) if has_control else (LOW,):
        missing, error = scored.main.shortfall(HIGH, other, shares)
        # A floor can remove only the bids under it. A wider gap is one of the arms' traffic.
        if _ERRORS_TO_REFUSE * error < missing < 2 * matched.main.under_high(other):
            raise InputError(
                "the log seems to hold only sales: no auction in it went unsold, and the arm high "
                f"has {missing:.0%} fewer auctions than the arm {ARMS[other]} implies. Without the "
                "unsold ones, the higher floor would always look the better",
                "No step was taken. Log every unsold auction, with an empty bid, and serve each "
                "arm to its share of the traffic.",
            )


def after_log(
    experiment: Experiment, tuner: Tuner, scored: ScoredLog, fingerprint: str
) -> tuple[Experiment, int]:
    """The experiment a round further on, and how many new segments found no room in it."""
    announce("Learning")
    matched, ledger, watch = scored.matched, experiment.ledger, experiment.watch
    if not matched.left_out.mixes_rounds:
        for each, totals in zip(matched.rounds, scored.totals, strict=True):
            ledger = with_round(ledger, totals, each.number)
    if tuner.watches and (signs := _signs(matched, scored.totals)) is not None:
        watch = updated_watch(watch, signs, matched.main.number, experiment.round + 1)
    if watch.status == Status.HOLDING:
        ledger = replace(ledger, overstated=True)
    experiment = replace(experiment, ledger=ledger, watch=watch, brake=_brake(experiment, scored))
    return tuner.advance(experiment, scored.log.names, matched, fingerprint)


def _brake(experiment: Experiment, scored: ScoredLog) -> Brake:
    """A log is no news if it ran before the last hold, or had only the control's floors."""
    brake, main, totals = experiment.brake, scored.matched.main, scored.main
    freedom = min(totals.mean(arms).freedom for arms in (PROBES, [CONTROL]))
    floors = main.arms.floors
    is_news = main.number >= brake.since and (floors != floors[:, [CONTROL]]).any()
    if not is_news or freedom < _FEWEST_TO_BRAKE or scored.matched.left_out.mixes_rounds:
        return brake
    found = totals.against_control()
    if (lift := found["lift"]) is None or (interval := found["lift_ci95"]) is None:
        return brake
    error = (interval[1] - lift) / t_quantile(0.975, freedom)
    lanes = serving_lanes(experiment, scored.log.names)
    sizes = sum_by(lanes, main.sizes, len(experiment)).astype(np.int64)
    arms = experiment.tables(experiment.round)[main.number]
    return updated_brake(brake, arms, sizes, lift, error, experiment.round + 1)


def _signs(matched: MatchedLog, totals: Sequence[RoundTotals]) -> Floats | None:
    """None unless the starting floors earned something."""
    at_start, rise = np.zeros_like(totals[0].buckets[:, CONTROL]), 0.0
    for each, own in zip(matched.rounds, totals, strict=True):
        over = np.log(each.arms.floors / each.arms.floors[:, [CONTROL]])
        at_start += own.buckets[:, ~over.any(axis=0)].sum(axis=1)
        rise += float(each.sizes @ np.maximum(over[:, PROBES].mean(axis=1), 0))
    control, auctions = mean_of(at_start), int(matched.sizes.sum())
    if not control.value > 0 or control.freedom < 1:
        return None
    signs = np.empty(len(Signal))
    signs[Signal.CONTROL] = math.log(control.value)
    signs[Signal.VARIANCE] = control.variance / control.value**2
    overall = mean_of(np.sum([own.buckets.sum(axis=1) for own in totals], axis=0))
    signs[Signal.OVERALL] = math.log(overall.value)
    signs[Signal.RISE], signs[Signal.AUCTIONS] = rise / auctions, auctions
    return signs
