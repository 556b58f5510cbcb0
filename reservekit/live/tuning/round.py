"""Runs one round of the tuner on a log: match auctions to arms, measure, and learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.core.errors import InputError
from reservekit.core.progress import announce
from reservekit.live.arms.matching import MatchedLog, match_log
from reservekit.live.measurement.rounds import PROBES, RoundTotals, bucket_mean, round_totals
from reservekit.live.tuning.safeguards import Brake, Signal, Status, updated_brake, updated_watch
from reservekit.live.tuning.state import Experiment
from reservekit.live.tuning.tuner import Tuner
from reservekit.market.arm_labels import ARMS, CONTROL, HIGH, LOW
from reservekit.market.log import AuctionLog

_ERRORS_TO_REFUSE = 4
_FEWEST_TO_BRAKE = 30
"""The brake needs more users or auctions than this on each side to trust a standard error."""


@dataclass(frozen=True, eq=False)
class ScoredLog:
    """A log whose auctions have been matched to arms, with the revenue totals of each round."""

    log: AuctionLog
    matched: MatchedLog
    totals: list[RoundTotals]  # One for each of `matched.rounds`.

    @property
    def main(self) -> RoundTotals:
        return self.totals[self.matched.rounds.index(self.matched.main)]


def scored_log(
    log: AuctionLog, experiment: Experiment, current: int, seller_value: float, by_arm: bool
) -> ScoredLog:
    """Match a log to the experiment's arms, up to round `current`, and total their revenue."""
    announce("Matching auctions to arms")
    rows = experiment.rows_for(log.names)
    tables = {number: arms.take(rows) for number, arms in experiment.tables(current).items()}
    matched = match_log(log, tables, by_arm)
    return ScoredLog(log, matched, round_totals(log, matched, seller_value))


def require_unsold(scored: ScoredLog) -> None:
    """Refuse a log that has only sales. Every floor seems to gain in such a log."""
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
                "unsold ones, the higher floor would always look better",
                "No step was taken. Log every unsold auction, with an empty bid, and serve each "
                "arm to its share of the traffic.",
            )


def after_log(
    experiment: Experiment, tuner: Tuner, scored: ScoredLog, fingerprint: str
) -> tuple[Experiment, int]:
    """Advance the experiment by one log. Also return how many new segments found no room."""
    announce("Learning")
    matched, cumulative, watch = scored.matched, experiment.cumulative, experiment.watch
    if not matched.left_out.mixes_rounds:
        for each, totals in zip(matched.rounds, scored.totals, strict=True):
            cumulative = cumulative.with_round(totals, each.number)
    if tuner.watches and (signals := _signals(matched, scored.totals)) is not None:
        watch = updated_watch(watch, signals, matched.main.number, experiment.round + 1)
    if watch.status == Status.HOLDING:
        cumulative = replace(cumulative, overstated=True)
    experiment = replace(
        experiment, cumulative=cumulative, watch=watch, brake=_brake(experiment, scored)
    )
    return tuner.advance(experiment, scored.log.names, matched, fingerprint)


def _brake(experiment: Experiment, scored: ScoredLog) -> Brake:
    """Update the brake, unless the log predates its last hold or had only the control's floors."""
    brake, main, totals = experiment.brake, scored.matched.main, scored.main
    floors = main.arms.floors
    is_relevant = main.number >= brake.since and (floors != floors[:, [CONTROL]]).any()
    if not is_relevant or totals.units <= _FEWEST_TO_BRAKE or scored.matched.left_out.mixes_rounds:
        return brake
    ratio = totals.ratio
    if not np.isfinite(error := float(ratio.standard_error)):
        return brake
    rows = experiment.rows_for(scored.log.names)
    sizes = sum_by(rows, main.sizes, len(experiment)).astype(np.int64)
    arms = experiment.tables(experiment.round)[main.number]
    return updated_brake(brake, arms, sizes, float(ratio.value) - 1, error, experiment.round + 1)


def _signals(matched: MatchedLog, totals: Sequence[RoundTotals]) -> Floats | None:
    """Return a log's figures for the spillover watch, or None if the control earned nothing."""
    at_start, rise = np.zeros_like(totals[0].buckets[:, CONTROL]), 0.0
    for each, own in zip(matched.rounds, totals, strict=True):
        over = np.log(each.arms.floors / each.arms.floors[:, [CONTROL]])
        at_start += own.buckets[:, ~over.any(axis=0)].sum(axis=1)
        rise += float(each.sizes @ np.maximum(over[:, PROBES].mean(axis=1), 0))
    control, auctions = bucket_mean(at_start), int(matched.sizes.sum())
    if not control.value > 0 or control.units < 2:
        return None
    signals = np.empty(len(Signal))
    signals[Signal.CONTROL] = math.log(control.value)
    signals[Signal.VARIANCE] = control.variance / control.value**2
    overall = bucket_mean(np.sum([own.buckets.sum(axis=1) for own in totals], axis=0))
    signals[Signal.OVERALL] = math.log(overall.value)
    signals[Signal.RISE], signals[Signal.AUCTIONS] = rise / auctions, auctions
    return signals
