"""The `tune-fpa` command, which starts a live first-price experiment or advances it one round."""

import math
import operator
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.errors import InputError, quoted, require
from reservekit.core.reports.first_price import LoggedRound, TuningReport
from reservekit.core.reports.shared import Input, Lift
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import TuneOptions, TunerLogOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result
from reservekit.jobs.steps.currency import with_constant, with_currency
from reservekit.jobs.steps.experiment import (
    continued,
    in_currency,
    merged_settings,
    started,
    tuner_of,
)
from reservekit.jobs.steps.first_price import by_key, unused_notice
from reservekit.live.ledger.delivery import Delivery
from reservekit.live.ledger.ledger import Ledger, ledger_folder
from reservekit.live.measurement.days import LiveSettings, measure_days, prices_of
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, fingerprints
from reservekit.live.measurement.history import LiveHistory, Measuring
from reservekit.live.measurement.records import DayRecord, summed
from reservekit.live.tuning import report as tuning_report
from reservekit.live.tuning.journal import Checkpoints, Journal, Overlap
from reservekit.live.tuning.matching import MatchedLog, MatchedRound, match_log
from reservekit.live.tuning.replay import RoundFold
from reservekit.live.tuning.state import (
    ArmTable,
    Experiment,
    TunerState,
    load_state,
    state_document,
)
from reservekit.live.tuning.tuner import Tuner
from reservekit.logs.look import Logs
from reservekit.logs.options import AUTO, NONE, LogOptions, PathLike
from reservekit.logs.reader import Reading, read_log
from reservekit.logs.spill.memory import Budget
from reservekit.market.arm_labels import ARMS
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable

_DAYS_IN_MEMORY = 3
_NEEDS = Needs(served_floors=True, paid=True)
_ALREADY_STARTED = Notice(
    Code.ALREADY_STARTED,
    "The state holds an experiment already, so nothing was started and the table has its current "
    "arms. To start afresh, name a new --state file.",
)
_NO_ARMS = Notice(
    Code.NO_ARMS,
    "No auction in the log names an arm or a floor, so no step was taken and the table has the "
    "current arms. Serve it, and log each auction's arm.",
)
_REPEATED_LOG = Notice(
    Code.REPEATED_LOG,
    "This log has been learned from already, so no step was taken and the table has the current "
    "arms.",
)


@dataclass(frozen=True, eq=False)
class _Run:
    """The state after one run of `tune-fpa`, and what that run has to report."""

    state: TunerState
    stepped: bool = False
    input: Input | None = None
    logged: LoggedRound | None = None
    notices: tuple[Notice | None, ...] = ()
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)


@job(TuneOptions)
def tune_fpa(options: TuneOptions) -> Result:
    """Start a live experiment that tunes first-price floors, or advance it by one round.

    With no state, or a path where there is none yet, it starts at `initial_reserve`, or from the
    table `reserves`. With a state and a new log, it moves the floors one round on. Otherwise it
    returns the current arms. It never writes the state file, so save the next state yourself.

    Returns
    -------
    Result
        `table` has a row for each segment and arm, with the `reserve` to serve and its `share` of
        the traffic. `model` is the next state. `report["learning"]` says what the round found.

        With a log, `frames["arms"]` has a row for each of its segments and arms: the `by` columns,
        `arm`, the `reserve` that was served, `auctions`, `revenue`, `sell_through`, and
        `revenue_per_auction` with its 95% interval in `..._low` and `..._high`, for each `round` in
        the log. `frames["watch"]` has the revenue per auction of the `control` and of `all` traffic
        in each of the latest logs.

    Examples
    --------
    >>> import polars as pl
    >>> import reservekit
    >>> start = reservekit.tune_fpa(initial_reserve=1.0)
    >>> start.table["arm"].to_list()
    ['low', 'high', 'control']
    >>> log = pl.DataFrame({"floor": start.table["reserve"].to_list() * 500, "top_bid": 2.0})
    >>> reservekit.tune_fpa(log, state=start).report["learning"]["rounds"]
    1
    """
    log_options: LogOptions = TunerLogOptions.within(options)
    logs, given = options.logs, options.state
    saved = load_state(given.model if isinstance(given, Result) else given)
    tuning = merged_settings(options, saved.experiment.settings if saved else {})
    require(
        saved is not None or logs is None or options.new_only,
        "there is no experiment yet to learn from this log",
        "Check --state. To start one, run tune-fpa with --initial-reserve and no log, and serve "
        "its table.",
    )
    if saved is None:
        experiment, tuner = started(options, tuning, log_options)
    else:
        experiment, tuner = continued(saved.experiment, options, tuning, log_options)
    log_options = log_options.changed(by=tuple(experiment.keys.columns))
    ledger, checkpoints = given.ledger if isinstance(given, Result) else None, _checkpoints(given)
    if logs is not None and options.new_only:
        before = Ledger.behind(logs, given)
        ledger = before.add(logs, log_options, "first-price")
        experiment = in_currency(experiment, ledger.currency)
        journal = (
            _journal_for(saved, before, ledger) if saved else Journal.begun(1, ledger.deliveries)
        )
        journal = replace(journal, ledger=_name_of(ledger))
        saved = replace(saved or TunerState(experiment), journal=journal)

    if saved is None:
        done = _Run(TunerState(experiment))
    elif logs is not None and not options.new_only:
        done = _learn(logs, log_options, tuner, replace(saved, experiment=experiment), options)
    else:
        fed = None if logs is None else ledger
        done = _replay(fed, checkpoints, log_options, tuner, saved, experiment, options)
    state = done.state if options.prices == "auto" else replace(done.state, prices=options.prices)
    if state.journal is not None:
        journal = state.journal.closed(ledger.closes_before if ledger else -math.inf)
        state = replace(state, journal=journal)

    experiment, starts = (
        state.experiment,
        (options.reserves, options.control_reserves, options.initial_reserve),
    )
    starts_again = saved and logs is None and any(each is not None for each in starts)
    notices = [
        *tuning_report.status_notices(experiment, tuner),
        _ALREADY_STARTED if starts_again else None,
        *done.notices,
        tuning_report.limits_notice(saved.experiment, tuner) if saved else None,
        unused_notice(options, tuning.unused_by_algorithm, tuning.algorithm_flags),
    ]
    settings = {**log_options.values(), "by": experiment.keys.columns, **tuning.values()}
    report: TuningReport = {
        **heading("tune-fpa", settings, notices),
        "input": done.input,
        "learning": tuning_report.learning_section(state, tuner, done.logged, done.stepped),
    }
    table = ArmTable(experiment.keys, experiment.arms).frame(auctions=experiment.auctions)
    return Result(
        with_constant(with_currency(table, experiment.currency), "round", experiment.round),
        public_report(report),
        state_document(state),
        {**done.frames, "watch": tuning_report.watch_frame(experiment.watch)},
        ledger,
        checkpoints.only(state.journal.checkpoints if state.journal else ()),
    )


@contextmanager
def saving(result: Result, state: PathLike) -> Iterator[None]:
    """Save what a result of `tune_fpa` keeps beside its state, while the caller writes the state.

    Whatever the new state needs is saved first, and whatever the old one needed is deleted last.
    A ledger that belongs to some other file is left to its owner.
    """
    folder, ledger = ledger_folder(state), result.ledger
    ledger = ledger if ledger and ledger.folder == folder else None
    checkpoints = replace(result.checkpoints or Checkpoints(), folder=_rounds_folder(state))
    if ledger:
        ledger.save()
    checkpoints.save()
    yield
    checkpoints.prune()
    if ledger:
        ledger.trim()


def _rounds_folder(state: PathLike) -> Path:
    return ledger_folder(state) / "rounds"


def _checkpoints(state: object) -> Checkpoints:
    if isinstance(state, Result) and state.checkpoints:
        return replace(state.checkpoints, staged=dict(state.checkpoints.staged))
    return Checkpoints(_rounds_folder(state) if isinstance(state, str | os.PathLike) else None)


def _name_of(ledger: Ledger) -> str:
    return ledger.folder.name if ledger.folder else ""


def _journal_for(saved: TunerState, before: Ledger, ledger: Ledger) -> Journal:
    """Return the journal to go on with, given the ledger before and after this run's logs."""
    if (journal := saved.journal) is not None:
        is_lost = before.deliveries < journal.deliveries or _name_of(ledger) != journal.ledger
        days = [(day.start, day.digest) for day in ledger.view().days]
        return journal.without_ledger(ledger.deliveries, days) if is_lost else journal
    newest = max((day.start for day in ledger.days if not day.is_stray), default=None)
    experiment, logs = saved.experiment, saved.experiment.logs
    # A blank stands for a round that ended with no log, so none of its auctions has been used.
    unused = len(list(takewhile(operator.not_, reversed(logs))))
    first = experiment.round - unused
    doubt = Overlap(ledger.deliveries, newest, newest) if first > 1 else Overlap()
    return replace(Journal.begun(experiment.round), counted_from=first, doubt=doubt)


def _replay(
    ledger: Ledger | None,
    checkpoints: Checkpoints,
    options: LogOptions,
    tuner: Tuner,
    saved: TunerState,
    following: Experiment,
    run: TuneOptions,
) -> _Run:
    """Learn from whatever is new in the ledger, if there is one, and choose the arms to serve."""
    period, options = options.period, options.changed(since=None, until=None)

    summaries: dict[float, Input] = {}

    @lru_cache(_DAYS_IN_MEMORY)
    def read(day: float) -> Reading:
        assert ledger is not None
        view = ledger.view([day], since=period.since, until=period.until)
        reading = read_log(view, options, _NEEDS, assumed="first-price")
        summaries[day] = reading.summary
        return reading.with_seller_value(tuner.learner.seller_value)

    journal = saved.journal or Journal.begun(following.round)
    budget = Budget.of(options.memory_limit, options.temp_dir)
    replay = RoundFold(
        saved.experiment, journal, checkpoints, tuner_of, lambda day: read(day).log, budget
    )
    changed = []
    if ledger is not None:
        days = [day for day in ledger.view().days if not period.misses(day.first, day.last)]
        changed = replay.changed_days(ledger, days)
    done = replay.run(changed, tuner, following, run.live_round)
    state = replace(saved, experiment=done.experiment, journal=saved.journal and done.journal)
    if ledger is None:
        return _Run(state)
    delivery, matched = ledger.last_delivery, sorted(done.matched, key=lambda m: m.sizes.sum())
    table = matched[-1].main.table if matched else ArmTable(following.keys, following.arms)
    live = _live_settings(table, tuner)
    measuring = Measuring(options, "first-price", seller_value=live.seller_value, table=live.table)
    state = replace(
        state, history=saved.history.updated(ledger, measuring, replay.since_start).folded()
    )
    result = _Run(
        state, done.stepped, notices=delivery.notices, frames={"rejects": delivery.rejects}
    )
    if not changed:
        return result

    placed, reading = [replay.placed(day) for day in changed], read(changed[-1])
    state = replace(state, prices=prices_of(reading))
    notices = [*delivery.notices, *tuning_report.placing_notices(placed, done.refusals)]
    first = next((day for day, own in zip(changed, placed, strict=True) if own.evidence), -math.inf)
    found = _input([summaries[day] for day in changed], delivery, first)
    result = replace(result, state=state, input=found)
    if not matched:
        is_bare = 0 < sum(each.no_floor for each in placed) == sum(each.auctions for each in placed)
        return replace(result, notices=(*notices, _NO_ARMS if is_bare else None))
    logged = _logged(reading, matched, tuner)
    assert logged["floors"] is not None
    logged["floors"]["no_floor"] = sum(each.no_floor for each in placed)
    logged["floors"]["unmatched"] = sum(each.unmatched for each in placed)
    return replace(
        result,
        logged=logged,
        notices=(
            *notices,
            *tuning_report.log_notices(matched[-1], following.round),
            *tuning_report.step_notices(done.experiment, tuner, done.no_room),
            tuning_report.values_notice(following, reading.log.has_values),
        ),
        frames={**result.frames, "arms": _arms_frame(matched[-1])},
    )


def _input(days: Sequence[Input], delivery: Delivery, first: float) -> Input:
    """Describe the days that changed as one log. `first` is the first of them with evidence."""
    found, period = days[-1].copy(), days[0].get("period")
    for name in ("auctions", "bids"):
        found[name] = sum(each[name] for each in days)
    if period and (last := found.get("period")):
        found["period"] = {**last, "start": period["start"]}
    # A new ledger also parses the files that were learned from before it. Those are not listed.
    old = {name for name, (_, end) in delivery.spans.items() if end < first}
    return {**found, "files": [name for name in found["files"] if name not in old]}


def _learn(
    logs: Logs, options: LogOptions, tuner: Tuner, state: TunerState, run: TuneOptions
) -> _Run:
    """Learn from one log, taken as it is."""
    reading = read_log(logs, options, _NEEDS, assumed="first-price")
    reading = reading.with_seller_value(seller_value := tuner.learner.seller_value)
    saved, facts = in_currency(state.experiment, reading.currency), reading.facts
    frames, found = {"rejects": reading.rejects}, reading.summary
    renewed = tuner.renewed(saved)
    # A journal knows only the rounds that came through the ledger, so it cannot go on after others.
    journal = state.journal if renewed.round == saved.round else None
    state = TunerState(renewed, state.history, prices_of(reading), journal)
    read = _Run(state, input=found, notices=reading.notices, frames=frames)
    has_columns = facts.has_floors or facts.has_arms
    # A job's settings say `auto`, since its logs get these columns only once floors are served.
    require(
        has_columns or AUTO in (run.given.get("floor_col"), run.given.get("arm_col")),
        "tune-fpa needs the floor that each auction got, or the name of its arm, and no column of "
        "the log has a usual name for either",
        "Name one of those columns with --floor-col or --arm-col.",
    )
    if not has_columns:
        return replace(read, notices=(*read.notices, _NO_ARMS))
    fingerprint = fingerprints(reading.log, saved.sampled)[0]
    if repeated := fingerprint.text in saved.logs:
        read = replace(read, notices=(*read.notices, _REPEATED_LOG))
        if fingerprint.text != saved.logs[-1]:
            return read

    current, by_arm = saved.round - repeated, run.arm_col not in (None, AUTO, NONE)
    matched = match_log(reading.log, saved, saved.tables(current), seller_value, by_arm)
    no_room = 0
    if not repeated:
        if refusal := matched.without_unsold():
            raise refusal
        # Without auction ids, auctions that are alike cannot be told apart.
        if facts.auction_columns and saved.sampled and fingerprint.found == set(saved.sampled):
            raise InputError(
                "this log holds the auctions of the last one, which would then count twice",
                "No step was taken. Give each run only the auctions since the last: start a new "
                "file each time, or leave the old ones out with --where.",
            )
        is_enough = len(fingerprint.sampled) == SAMPLED_HASHES
        marked = replace(saved, sampled=fingerprint.sampled if is_enough else ())
        experiment, no_room = tuner.advance(marked, matched, fingerprint.text)
        state = replace(state, experiment=experiment, journal=None)
        if not matched.left_out.mixes_rounds:
            records = _measured(reading, matched.main.table, tuner)
            total = summed([*state.history.periods, *records])
            state = replace(
                state, history=LiveHistory.carried(replace(total, day=None, timed=False))
            )
    notices = (
        *read.notices,
        *tuning_report.log_notices(matched, current),
        *tuning_report.step_notices(state.experiment, tuner, no_room),
        tuning_report.values_notice(saved, reading.log.has_values),
    )
    frames["arms"] = _arms_frame(matched)
    if matched.assignment.labels and facts.arm_column and not (by_arm or facts.preset_name):
        arm = f"Found the arm in {quoted(facts.arm_column)}."
        found = {**found, "findings": [*found["findings"], arm]}
    return _Run(state, not repeated, found, _logged(reading, [matched], tuner), notices, frames)


def _live_settings(table: ArmTable, tuner: Tuner) -> LiveSettings:
    served = ReserveTable(table.frame(), "first-price")
    return LiveSettings(seller_value=tuner.learner.seller_value, table=served)


def _measured(reading: Reading, table: ArmTable, tuner: Tuner) -> list[DayRecord]:
    """Measure each day of a log as `monitor` does, when it is given the table that was served."""
    return measure_days(reading, _live_settings(table, tuner)).records


def _logged(reading: Reading, matched: Sequence[MatchedLog], tuner: Tuner) -> LoggedRound:
    def lift_of(log: MatchedLog, own: MatchedRound) -> Lift:
        part = replace(reading, log=log.of_round(own.number))
        return summed(_measured(part, own.table, tuner)).lift

    return tuning_report.logged_section(matched, lift_of)


def _arms_frame(matched: MatchedLog) -> pl.DataFrame:
    """Return the revenue of each round, segment and arm in a log."""
    names, parts = matched.log.names, []
    for each in matched.rounds:
        served, columns = each.arms.in_use, {"reserve": each.arms.floors, **each.totals.columns()}
        frame = names.frame(
            np.arange(names.segment_count).repeat(len(served)),
            arm=pl.Series(ARMS).gather(np.tile(served, names.segment_count)),
            **{name: values[:, served].ravel() for name, values in columns.items()},
        )
        parts.append(with_constant(frame, "round", each.number))
    return by_key(names, pl.concat(parts))
