"""`tune-fpa`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.artifacts.saved.state import load_state, read_state, state_document
from reservekit.core.errors import quoted, require
from reservekit.core.reports.first_price import TuningReport
from reservekit.core.reports.shared import Input
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import TuneOptions, TunerLogOptions
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Result, State
from reservekit.jobs.steps.currency import require_one_currency, with_constant, with_currency
from reservekit.jobs.steps.first_price import tuner_report, tuner_warnings
from reservekit.jobs.steps.first_price.fingerprints import fingerprint_of
from reservekit.jobs.steps.first_price.learner import unused_notice
from reservekit.jobs.steps.first_price.live_round import (
    ScoredLog,
    after_log,
    require_unsold,
    scored_log,
)
from reservekit.jobs.steps.first_price.start import starting_point
from reservekit.jobs.steps.first_price.tuner_settings import (
    another_experiment,
    over_saved,
    to_save,
    tuner_of,
)
from reservekit.jobs.steps.serving import load_minimums
from reservekit.logs.file_choice import find_files, new_files
from reservekit.logs.look import Logs
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse.column_names import folded, rejoin_names
from reservekit.logs.reader import read_log
from reservekit.logs.stores.search import catalog_table
from reservekit.market.arm_labels import had_no_floors
from reservekit.market.auctions import Auctions
from reservekit.market.currency import is_currency
from reservekit.market.experiment import ARMS, Experiment
from reservekit.market.policies.policy import Needs
from reservekit.solvers.first_price.live.tuner import Tuner, in_key_order


@dataclass(frozen=True, eq=False)
class _Round:
    """The experiment after a run, and what that run has to report."""

    experiment: Experiment
    stepped: bool = False
    input: Input | None = None
    scored: ScoredLog | None = None
    notices: tuple[Notice | None, ...] = ()
    frames: Mapping[str, pl.DataFrame] = field(default_factory=dict)


@job(TuneOptions)
def tune_fpa(options: TuneOptions) -> Result:
    """Take one round of a live first-price experiment.

    With no state, or a path where there is none yet, it starts at `initial_reserve`, or from the
    table `reserves`. With a log it steps, unless it has seen that log. With neither it gives the
    current arms again. A state's file is only read, so save the next state yourself.

    Returns
    -------
    Result
        `table` has a row for each segment and arm, with the `reserve` to serve and its `share` of
        the traffic. `model` is the next state. `report["learning"]` says what the round found.

        With a log, `frames["arms"]` has a row for each of its segments and arms: the `by` columns,
        `arm`, the `reserve` that was served, `auctions`, `revenue`, `sell_through`, and
        `revenue_per_auction` with its 95% interval in `..._low` and `..._high`, for each `round` in
        the log. `frames["watch"]` has the revenue an auction of the `control` and of `all` traffic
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
    logs = options.any_logs
    saved = _load(options.state)
    tuning = over_saved(options, saved.settings if saved else {})
    tuner, met = tuner_of(tuning), saved.files if saved else ()
    if options.new_only and logs is not None:
        logs, met = _new_files(logs, log_options, met)
    if saved is None:
        require(
            logs is None or options.new_only,
            "there is no experiment yet to learn from this log",
            "Check --state. To start one, run tune-fpa with --initial-reserve and no log, and "
            "serve its table.",
        )
        at = starting_point(options, tuning, log_options)
        tuner = _with_minimums(tuner, options, log_options.changed(by=at.keys.columns), None)
        started = tuner.start(to_save(tuning), at.keys, at.reserves, at.control)
        started = _in_currency(in_key_order(started), at.currency)
        done = _Round(_in_currency(started, options.to_currency and options.to_currency.upper()))
    else:
        log_options = _segmented_as(saved, log_options)
        tuner = _with_minimums(tuner, options, log_options, saved)
        saved = _in_currency(replace(saved, settings=to_save(tuning)), _currency(saved))
        if logs is not None:
            done = _learn(logs, log_options, tuner, saved, options)
        else:
            starts = (options.reserves, options.control_reserves, options.initial_reserve)
            starts_again = any(each is not None for each in starts)
            done = _Round(tuner.serving(saved), notices=(_ALREADY_STARTED,) * starts_again)

    experiment = replace(done.experiment, files=met, minimums=tuner.minimums)
    notices = [
        *tuner_warnings.status_notices(experiment, tuner),
        *done.notices,
        tuner_warnings.limits_notice(saved, tuner) if saved else None,
        unused_notice(options, tuning.unused_by_algorithm, tuning.algorithm_flags),
    ]
    settings = {**log_options.values(), "by": experiment.keys.columns, **tuning.values()}
    report: TuningReport = {
        **heading("tune-fpa", settings, notices),
        "input": done.input,
        "learning": tuner_report.learning_section(experiment, tuner, done.scored, done.stepped),
    }
    table = with_currency(_arms_table(experiment), _currency(experiment))
    return Result(
        with_constant(table, "round", experiment.round),
        public_report(report),
        state_document(experiment),
        {**done.frames, "watch": tuner_report.watch_frame(experiment.watch)},
    )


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


def _load(state: State | None) -> Experiment | None:
    document = state.model if isinstance(state, Result) else state
    if document is None:
        return None
    if isinstance(document, Mapping):
        return load_state(document, "the state")
    return read_state(os.fspath(document))


def _currency(experiment: Experiment) -> str | None:
    return cast(str | None, experiment.settings.get("currency"))


def _in_currency(experiment: Experiment, currency: str | None) -> Experiment:
    """An experiment keeps the first currency that its table, an option or a log names."""
    require_one_currency("the experiment", _currency(experiment), currency)
    if not is_currency(currency):
        return experiment
    return replace(experiment, settings={**experiment.settings, "currency": currency})


def _with_minimums(
    tuner: Tuner, options: TuneOptions, log_options: LogOptions, saved: Experiment | None
) -> Tuner:
    """The state keeps them, so that a run which leaves the option out breaks no contract."""
    given = options.min_reserves
    if given is None and saved is not None and saved.minimums is not None:
        given = saved.minimums.frame
    if (loaded := load_minimums(given, log_options, tuner.learner.limits)) is None:
        return tuner
    loaded.require_currency(_currency(saved) if saved else None)
    return replace(tuner, minimums=loaded.table("--min-reserves"))


def _new_files(
    logs: Logs, options: LogOptions, met: Sequence[str]
) -> tuple[Logs | None, tuple[str, ...]]:
    """The files that the state has not met, if any, and the ids of all of them."""
    paths = [logs] if isinstance(logs, str | os.PathLike) else logs
    remedy = "Name the folder that the logs arrive in."
    are_files = isinstance(paths, Sequence) and catalog_table(logs, options.engine) is None
    require(are_files and "-" not in cast(Sequence[str], paths), "--new-only needs files", remedy)
    files = find_files(cast(Sequence[str], paths), options)
    require(not any(file.spool for file in files), "--new-only cannot read a pipe", remedy)
    new, ids = new_files(files, met)
    return new or None, tuple(ids)


def _segmented_as(experiment: Experiment, options: LogOptions) -> LogOptions:
    by = tuple(experiment.keys.columns)
    if options.by and sorted(map(folded, rejoin_names(options.by, by))) != sorted(map(folded, by)):
        raise another_experiment("--by", ", ".join(by) or "none", ", ".join(options.by))
    return options.changed(by=by)


def _learn(
    logs: Logs, options: LogOptions, tuner: Tuner, saved: Experiment, run: TuneOptions
) -> _Round:
    reading = read_log(logs, options, Needs(served_floors=True), assumed="first-price")
    reading = reading.valued(seller_value := tuner.learner.seller_value)
    saved = _in_currency(saved, reading.currency)
    read = _Round(
        tuner.serving(saved),
        input=reading.summary,
        notices=reading.notices,
        frames={"rejects": reading.rejects},
    )
    has_columns = reading.plan.has_floors or reading.plan.has_arms
    # A job's settings say `auto`, since its logs get these columns only once floors are served.
    require(
        has_columns or AUTO in (run.given.get("floor_col"), run.given.get("arm_col")),
        "tune-fpa needs the floor that each auction got, or the name of its arm, and no column of "
        "the log has a usual name for either",
        "Name one of those columns with --floor-col or --arm-col.",
    )
    if not has_columns or (run.new_only and not reading.log.total(_served)):
        return replace(read, notices=(*read.notices, _NO_ARMS))
    fingerprint = fingerprint_of(reading.log, saved.marks)
    if repeated := fingerprint.whole in saved.logs:
        read = replace(read, notices=(*read.notices, _REPEATED_LOG))
        if fingerprint.whole != saved.logs[-1]:
            return read

    current, by_arm = saved.round - repeated, run.arm_col not in (None, AUTO, NONE)
    scored = scored_log(reading.log, saved, current, seller_value, by_arm)
    experiment, left_out = read.experiment, 0
    if not repeated:
        require_unsold(scored)
        if reading.plan.layout.auction:
            fingerprint.require_fresh()
        marked = replace(saved, marks=fingerprint.marks)
        experiment, left_out = after_log(marked, tuner, scored, fingerprint.whole)
    notices = (
        *read.notices,
        *tuner_warnings.log_notices(scored, current),
        *tuner_warnings.step_notices(experiment, tuner, left_out),
        tuner_warnings.values_notice(saved, reading.log.has_values),
    )
    frames = {**read.frames, "arms": tuner_report.arms_frame(scored)}
    found, layout = reading.summary, reading.plan.layout
    if scored.matched.placement.labels and layout.arm and not (by_arm or layout.preset):
        arm = f"Found the arm in {quoted(layout.arm)}."
        found = {**found, "findings": [*found["findings"], arm]}
    return _Round(experiment, not repeated, found, scored, notices, frames)


def _served(batch: Auctions) -> int:
    """How many auctions name a floor or an arm."""
    named = False if batch.arm is None else (batch.arm != "").to_numpy()
    return int((((batch.floor > 0) | named) & ~had_no_floors(batch)).sum())


def _arms_table(experiment: Experiment) -> pl.DataFrame:
    arms = experiment.arms
    served = np.flatnonzero(arms.shares > 0)
    lane, arm = np.arange(len(experiment)).repeat(len(served)), np.tile(served, len(experiment))
    return pl.DataFrame(
        [
            *(column[lane] for column in experiment.keys),
            pl.Series("reserve", arms.floors[lane, arm]),
            pl.Series("mechanism", ["first-price"] * len(lane)),
            pl.Series("auctions", experiment.auctions[lane]),
            pl.Series("arm", ARMS).gather(arm),
            pl.Series("share", arms.shares[arm]),
        ]
    )
