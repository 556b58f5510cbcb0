"""Sets up the experiment of `tune-fpa` from its options: its settings, keys and first floors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, round_sig
from reservekit.core.errors import UsageError, quoted, require
from reservekit.core.options import flag
from reservekit.jobs.options.first_price import TuneOptions, TunerSettings
from reservekit.jobs.result import Reserves
from reservekit.jobs.steps.first_price import (
    learner_of,
    require_start_within_limits,
)
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.jobs.steps.serving import load_minimums
from reservekit.live.options import TunerOptions
from reservekit.live.overrides import load_overrides
from reservekit.live.tuning.state import Experiment
from reservekit.live.tuning.tuner import Tuner, in_key_order
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import folded, rejoin_names
from reservekit.market.auctions import ANY
from reservekit.market.log import is_currency, require_one_currency
from reservekit.market.policies.matching import overlaps, widened
from reservekit.market.policies.table import ReserveTable

_OWN_COLUMNS = ("arm", "share", "stepped", "revenue", "sell_through", "revenue_per_auction")
_NEGLIGIBLE = 1e-3  # A floor that stands for none, as a share of the starting one.
_FIXED = ("initial_reserve", "algorithm", "demand_model")  # These cannot change once started.
_UNBOUNDED = ("half_life", "max_reserve")  # JSON stores their infinity as null.
_OPTIONAL = ("schedule", "choose_quantile")
"""The settings that a state records only if they differ from their defaults."""


def started(
    options: TuneOptions, tuning: TunerSettings, log_options: LogOptions
) -> tuple[Experiment, Tuner]:
    """Start an experiment, and return it with the tuner that runs it."""
    keys, reserves, currency = _starting_floors(options, tuning, log_options)
    control = reserves
    if (given := options.control_reserves) is not None:
        kept = _by_segment(given, "--control-reserves", log_options.changed(by=keys.columns))
        require_one_currency("--control-reserves", kept.currency, currency)
        keys, reserves, control = _with_control(keys, reserves, kept)
        currency = currency or kept.currency
    tuner = _with_limits(
        tuner_of(tuning.values()), options, log_options.changed(by=keys.columns), None
    )
    experiment = in_key_order(tuner.start(_settings_to_save(tuning), keys, reserves, control))
    converted = options.to_currency and options.to_currency.upper()
    return in_currency(in_currency(experiment, currency), converted), tuner


def continued(
    saved: Experiment, options: TuneOptions, tuning: TunerSettings, log_options: LogOptions
) -> tuple[Experiment, Tuner]:
    """Return a saved experiment with this run's keys and settings, and the tuner that runs it."""
    experiment = replace(_with_keys(saved, log_options.by), settings=_settings_to_save(tuning))
    log_options = log_options.changed(by=experiment.keys.columns)
    tuner = _with_limits(tuner_of(tuning.values()), options, log_options, saved)
    return in_currency(experiment, saved.currency), tuner


def tuner_of(settings: Mapping[str, object]) -> Tuner:
    """Return the tuner for a state's settings."""
    tuning = TunerSettings.of(_tuner_settings(settings))
    return Tuner(learner_of(tuning), TunerOptions.within(tuning))


def _tuner_settings(saved: Mapping[str, object]) -> dict[str, object]:
    kept = {name: saved[name] for name in TunerSettings.declared if name in saved}
    return kept | {name: math.inf for name in _UNBOUNDED if kept.get(name, 0) is None}


def in_currency(experiment: Experiment, currency: str | None) -> Experiment:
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


def merged_settings(options: TuneOptions, saved: Mapping[str, object]) -> TunerSettings:
    """Return the experiment's saved settings, overridden by any options that the user gave."""
    kept = _tuner_settings(saved)
    given = {name: options.given[name] for name in TunerSettings.declared if name in options.given}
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
