"""The `tune-fpa` command, which starts a live first-price experiment or advances it one round."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from reservekit.artifacts.report.document import heading, public_report
from reservekit.core.arrays import Floats, round_sig
from reservekit.core.errors import InputError, UsageError, quoted, require
from reservekit.core.options import flag
from reservekit.core.reports.first_price import TuningReport
from reservekit.core.reports.shared import Input
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.first_price import TuneOptions, TunerLogOptions, TunerSettings
from reservekit.jobs.options.signature import job
from reservekit.jobs.result import Reserves, Result
from reservekit.jobs.steps.currency import with_constant, with_currency
from reservekit.jobs.steps.first_price import (
    by_key,
    learner_of,
    require_start_within_limits,
    unused_notice,
)
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.jobs.steps.serving import load_minimums
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, fingerprints
from reservekit.live.options import TunerOptions
from reservekit.live.overrides import load_overrides
from reservekit.live.tuning import report as tuning_report
from reservekit.live.tuning.matching import MatchedLog, match_log
from reservekit.live.tuning.state import Experiment, load_state, state_document
from reservekit.live.tuning.tuner import Tuner, in_key_order
from reservekit.logs.file_choice import find_files, new_files
from reservekit.logs.look import Logs, paths_in_log
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse.column_names import folded, rejoin_names
from reservekit.logs.reader import read_log
from reservekit.logs.stores.search import catalog_table
from reservekit.market.arm_labels import ARMS, had_no_floors
from reservekit.market.auctions import ANY, Auctions
from reservekit.market.log import is_currency, require_one_currency
from reservekit.market.policies.matching import overlaps, widened
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable

_OWN_COLUMNS = ("arm", "share", "stepped", "revenue", "sell_through", "revenue_per_auction")
_NEGLIGIBLE = 1e-3  # A floor that stands for none, as a share of the starting one.
_FIXED = ("initial_reserve", "algorithm", "demand_model")  # These cannot change once started.
_UNBOUNDED = ("half_life", "max_reserve")  # JSON stores their infinity as null.
_OPTIONAL = ("schedule", "choose_quantile")
"""The settings that a state records only if they differ from their defaults."""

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
    """The experiment after one run of `tune-fpa`, and what that run has to report."""

    experiment: Experiment
    stepped: bool = False
    input: Input | None = None
    matched: MatchedLog | None = None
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
    logs = options.logs
    saved = load_state(options.state.model if isinstance(options.state, Result) else options.state)
    tuning = _merged_settings(options, saved.settings if saved else {})
    tuner = Tuner(learner_of(tuning), TunerOptions.within(tuning))
    seen = saved.files if saved else ()
    if options.new_only and logs is not None:
        logs, seen = _new_files(logs, log_options, seen)
    if saved is None:
        require(
            logs is None or options.new_only,
            "there is no experiment yet to learn from this log",
            "Check --state. To start one, run tune-fpa with --initial-reserve and no log, and "
            "serve its table.",
        )
        keys, reserves, currency = _starting_floors(options, tuning, log_options)
        control = reserves
        if (given := options.control_reserves) is not None:
            kept = _by_segment(given, "--control-reserves", log_options.changed(by=keys.columns))
            require_one_currency("--control-reserves", kept.currency, currency)
            keys, reserves, control = _with_control(keys, reserves, kept)
            currency = currency or kept.currency
        tuner = _with_limits(tuner, options, log_options.changed(by=keys.columns), None)
        started = tuner.start(_settings_to_save(tuning), keys, reserves, control)
        started = _in_currency(in_key_order(started), currency)
        done = _Run(_in_currency(started, options.to_currency and options.to_currency.upper()))
    else:
        saved = _with_keys(saved, log_options.by)
        log_options = log_options.changed(by=tuple(saved.keys.columns))
        tuner = _with_limits(tuner, options, log_options, saved)
        saved = _in_currency(replace(saved, settings=_settings_to_save(tuning)), saved.currency)
        if logs is not None:
            done = _learn(logs, log_options, tuner, saved, options)
        else:
            starts = (options.reserves, options.control_reserves, options.initial_reserve)
            starts_again = any(each is not None for each in starts)
            done = _Run(tuner.renewed(saved), notices=(_ALREADY_STARTED,) * starts_again)

    experiment = replace(done.experiment, files=seen)
    notices = [
        *tuning_report.status_notices(experiment, tuner),
        *done.notices,
        tuning_report.limits_notice(saved, tuner) if saved else None,
        unused_notice(options, tuning.unused_by_algorithm, tuning.algorithm_flags),
    ]
    settings = {**log_options.values(), "by": experiment.keys.columns, **tuning.values()}
    report: TuningReport = {
        **heading("tune-fpa", settings, notices),
        "input": done.input,
        "learning": tuning_report.learning_section(experiment, tuner, done.matched, done.stepped),
    }
    table = with_currency(_arms_table(experiment), experiment.currency)
    return Result(
        with_constant(table, "round", experiment.round),
        public_report(report),
        state_document(experiment),
        {**done.frames, "watch": tuning_report.watch_frame(experiment.watch)},
    )


def _in_currency(experiment: Experiment, currency: str | None) -> Experiment:
    """Record the experiment's currency when it is first named, and refuse a different one."""
    require_one_currency("the experiment", experiment.currency, currency)
    if not is_currency(currency):
        return experiment
    return replace(experiment, settings={**experiment.settings, "currency": currency})


def _with_limits(
    tuner: Tuner, options: TuneOptions, log_options: LogOptions, saved: Experiment | None
) -> Tuner:
    """Give the tuner its overrides, and the minimums from `--min-reserves` or else the state."""
    if (overrides := options.overrides) is not None:
        tuner = replace(
            tuner, overrides=load_overrides(overrides, log_options.by, tuner.learner.limits)
        )
    given = options.min_reserves
    if given is None and saved is not None and saved.minimums is not None:
        given = saved.minimums.frame
    if (loaded := load_minimums(given, log_options, tuner.learner.limits)) is None:
        return tuner
    loaded.require_currency(saved.currency if saved else None)
    return replace(tuner, minimums=loaded.table("--min-reserves"))


def _new_files(
    logs: Logs, options: LogOptions, seen: Sequence[str]
) -> tuple[Logs | None, tuple[str, ...]]:
    """Return the log files not yet in `seen` (None if there are none), and every file's id."""
    paths, remedy = paths_in_log(logs) or [], "Name the folder that the logs arrive in."
    are_files = bool(paths) and "-" not in paths and catalog_table(logs, options.engine) is None
    require(are_files, "--new-only needs files", remedy)
    files = find_files(paths, options)
    require(not any(file.spool for file in files), "--new-only cannot read a pipe", remedy)
    new, ids = new_files(files, seen)
    return new or None, tuple(ids)


def _with_keys(experiment: Experiment, given: Sequence[str]) -> Experiment:
    """Add to the experiment any key that is new in `--by`, and refuse to drop one."""
    own = experiment.keys.columns
    named = {folded(name): name for name in rejoin_names(given, own)}
    if given and (missing := [name for name in own if folded(name) not in named]):
        raise UsageError(
            f"the experiment has --by {', '.join(own)}, which cannot change to {', '.join(given)}: "
            f"a key can be added, but {quoted(missing[0])} cannot be removed",
            "Put it back in --by, or start another experiment with a new --state file.",
        )
    added = [name for key, name in named.items() if key not in map(folded, own)]
    _require_own_names(added)
    return experiment.segmented_by([*own, *added])


def _require_own_names(by: Sequence[str]) -> None:
    for name in by:
        require(name not in _OWN_COLUMNS, f"--by cannot be {name!r}, a column of tune-fpa's tables")


def _learn(
    logs: Logs, options: LogOptions, tuner: Tuner, saved: Experiment, run: TuneOptions
) -> _Run:
    reading = read_log(logs, options, Needs(served_floors=True), assumed="first-price")
    reading = reading.with_seller_value(seller_value := tuner.learner.seller_value)
    saved = _in_currency(saved, reading.currency)
    frames, found = {"rejects": reading.rejects}, reading.summary
    read = _Run(tuner.renewed(saved), input=found, notices=reading.notices, frames=frames)
    has_columns = reading.facts.has_floors or reading.facts.has_arms
    # A job's settings say `auto`, since its logs get these columns only once floors are served.
    require(
        has_columns or AUTO in (run.given.get("floor_col"), run.given.get("arm_col")),
        "tune-fpa needs the floor that each auction got, or the name of its arm, and no column of "
        "the log has a usual name for either",
        "Name one of those columns with --floor-col or --arm-col.",
    )
    if not has_columns or (run.new_only and not reading.log.total(_served)):
        return replace(read, notices=(*read.notices, _NO_ARMS))
    fingerprint = fingerprints(reading.log, saved.sampled)[0]
    if repeated := fingerprint.text in saved.logs:
        read = replace(read, notices=(*read.notices, _REPEATED_LOG))
        if fingerprint.text != saved.logs[-1]:
            return read

    current, by_arm = saved.round - repeated, run.arm_col not in (None, AUTO, NONE)
    matched = match_log(reading.log, saved, saved.tables(current), seller_value, by_arm)
    experiment, no_room, facts = read.experiment, 0, reading.facts
    if not repeated:
        matched.require_unsold()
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
    notices = (
        *read.notices,
        *tuning_report.log_notices(matched, current),
        *tuning_report.step_notices(experiment, tuner, no_room),
        tuning_report.values_notice(saved, reading.log.has_values),
    )
    frames["arms"] = _arms_frame(matched)
    if matched.assignment.labels and facts.arm_column and not (by_arm or facts.preset_name):
        arm = f"Found the arm in {quoted(facts.arm_column)}."
        found = {**found, "findings": [*found["findings"], arm]}
    return _Run(experiment, not repeated, found, matched, notices, frames)


def _served(batch: Auctions) -> int:
    """Count the auctions that were logged with a floor or an arm."""
    named = False if batch.arm is None else (batch.arm != "").to_numpy()
    return int((((batch.floor > 0) | named) & ~had_no_floors(batch)).sum())


def _arms_table(experiment: Experiment) -> pl.DataFrame:
    """Return the table to serve, with a row for each segment and arm."""
    arms, served = experiment.arms, experiment.arms.in_use
    row, arm = np.arange(len(experiment)).repeat(len(served)), np.tile(served, len(experiment))
    return pl.DataFrame(
        [
            *(column[row] for column in experiment.keys),
            pl.Series("reserve", arms.floors[row, arm]),
            pl.Series("mechanism", ["first-price"] * len(row)),
            pl.Series("auctions", experiment.auctions[row]),
            pl.Series("arm", ARMS).gather(arm),
            pl.Series("share", arms.shares[arm]),
        ]
    )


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


def _merged_settings(options: TuneOptions, saved: Mapping[str, object]) -> TunerSettings:
    """Return the experiment's saved settings, overridden by any options that the user gave."""
    given, kept = (
        {name: each[name] for name in TunerSettings.declared if name in each}
        for each in (options.given, saved)
    )
    kept |= {name: math.inf for name in _UNBOUNDED if kept.get(name, 0) is None}
    for name in _FIXED:
        if name in given and name in kept and given[name] != kept[name]:
            raise _cannot_change(flag(name), kept[name] or "none", given[name])
    if given.keys() & {"tick", "ladder"}:
        kept |= {"tick": None, "ladder": ()}
    return TunerSettings.of(kept | given)


def _settings_to_save(settings: TunerSettings) -> dict[str, object]:
    declared = TunerSettings.declared
    return settings.values(*(n for n in _OPTIONAL if getattr(settings, n) == declared[n].default))


def _cannot_change(option: str, saved: object, given: object) -> UsageError:
    return UsageError(
        f"the experiment was started with {option} {saved}, which cannot change to {given}",
        "Leave the option out, or start another experiment with a new --state file.",
    )


def _starting_floors(
    given: TuneOptions, tuning: TunerSettings, options: LogOptions
) -> tuple[pl.DataFrame, Floats, str | None]:
    """Return a new experiment's segment keys, floors and currency. A `*` fallback is ensured."""
    require_start_within_limits(tuning)
    reserves, by, currency = given.reserves, options.by, None
    keys, starts = pl.DataFrame(), np.zeros(0)
    if reserves is not None:
        table = _by_segment(reserves, "--reserves", options)
        by, currency = rejoin_names(by, table.keys) or tuple(table.keys), table.currency
        keys, starts = table.key_frame, table.reserves
    _require_own_names(by)
    columns = [keys.get_column(n).to_list() if n in keys else [ANY] * len(starts) for n in by]
    if not len(starts) or (by and (ANY,) * len(by) not in zip(*columns, strict=True)):
        require(
            reserves is None or tuning.initial_reserve is not None,
            "--reserves has no * row, so segments that it does not list have no reserve to start "
            "from",
            "Add a row with * in every --by column, or give that reserve with --initial-reserve.",
        )
        columns, starts = [[*column, ANY] for column in columns], np.append(starts, 0.0)
    cause = "there is no experiment yet, and no reserve to start one from"
    if reserves is not None:
        cause = "--reserves has a reserve of 0, which leaves no reserve to start from"
    has_start = tuning.initial_reserve is not None or bool(starts.all())
    require(has_start, cause, "Give one with --initial-reserve.")
    keys = pl.DataFrame([pl.Series(*each, pl.String) for each in zip(by, columns, strict=True)])
    return keys, np.where(starts > 0, starts, tuning.initial_reserve or 0.0), currency


def _by_segment(reserves: Reserves, option: str, options: LogOptions) -> ReserveTable:
    table = load_reserves(reserves, options, "first-price").spelt_as(options.by).table(option)
    require(not table.personalised, f"{option} has reserves by bidder, and tune-fpa has none")
    by = rejoin_names(options.by, table.keys)
    for key in table.keys if by else ():
        require(key in by, f"{option} has reserves by {quoted(key)}", "Add it to --by.")
    return table


def _with_control(
    keys: pl.DataFrame, starts: Floats, control: ReserveTable
) -> tuple[pl.DataFrame, Floats, Floats]:
    """Merge the starting and control tables into keys, starting floors and control floors.

    An arm needs a positive floor, so a control floor of 0 becomes a negligible one.
    """
    has_keys = set(control.keys) <= set(keys.columns)
    require(has_keys, "--control-reserves has keys that --by does not name")
    first = ReserveTable(pl.DataFrame([*keys, pl.Series("reserve", starts)]), "first-price")
    keys = overlaps(keys, widened(control.frame, keys.columns)) if keys.width else keys
    starts, kept = (each.reserves_for(keys, max(keys.height, 1)) for each in (first, control))
    return keys, starts, np.where(kept > 0, kept, round_sig(starts * _NEGLIGIBLE, 1))
