"""Where a live experiment starts: its keys, their first reserves, and those of its control."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, round_sig
from reservekit.core.errors import quoted, require
from reservekit.jobs.options.first_price import TuneOptions, TunerSettings
from reservekit.jobs.result import Reserves
from reservekit.jobs.steps.currency import require_one_currency
from reservekit.jobs.steps.first_price.learner import require_start_within_limits
from reservekit.jobs.steps.load_reserves import load_reserves
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import rejoin_names
from reservekit.market.auctions import ANY
from reservekit.market.policies.matching import overlaps, widened
from reservekit.market.policies.table import ReserveTable

_OWN_COLUMNS = ("arm", "share", "stepped", "revenue", "sell_through", "revenue_per_auction")
_NEXT_TO_NOTHING = 1e-3


@dataclass(frozen=True, eq=False)
class StartingPoint:
    keys: pl.DataFrame
    reserves: Floats
    control: Floats
    currency: str | None


def starting_point(given: TuneOptions, tuning: TunerSettings, options: LogOptions) -> StartingPoint:
    """`initial_reserve` serves where a table has no reserve."""
    require_start_within_limits(tuning)
    reserves, by, currency = given.reserves, options.by, None
    keys, starts = pl.DataFrame(), np.zeros(0)
    if reserves is not None:
        table = _by_segment(reserves, "--reserves", options)
        by, currency = rejoin_names(by, table.keys) or tuple(table.keys), table.currency
        keys, starts = table.key_frame, table.reserves
    for name in by:
        require(name not in _OWN_COLUMNS, f"--by cannot be {name!r}, a column of tune-fpa's tables")
    columns = [keys.get_column(n).to_list() if n in keys else [ANY] * len(starts) for n in by]
    if not len(starts) or (by and (ANY,) * len(by) not in zip(*columns, strict=True)):
        require(
            reserves is None or tuning.initial_reserve is not None,
            "--reserves has no * row, so segments that it does not list have no reserve to start "
            "from",
            "Add a row with * in every --by column, or give that reserve with --initial-reserve.",
        )
        columns, starts = [[*column, ANY] for column in columns], np.append(starts, 0.0)
    require(
        tuning.initial_reserve is not None or bool(starts.all()),
        "--reserves has a reserve of 0, which leaves no reserve to start from"
        if reserves is not None
        else "there is no experiment yet, and no reserve to start one from",
        "Give one with --initial-reserve.",
    )
    keys = pl.DataFrame([pl.Series(*each, pl.String) for each in zip(by, columns, strict=True)])
    starts = np.where(starts > 0, starts, tuning.initial_reserve or 0.0)
    if given.control_reserves is None:
        return StartingPoint(keys, starts, starts, currency)
    control = _by_segment(given.control_reserves, "--control-reserves", options.changed(by=by))
    require(set(control.keys) <= set(by), "--control-reserves has keys that --by does not name")
    require_one_currency("--control-reserves", control.currency, currency)
    return _with_control(keys, starts, control, currency or control.currency)


def _by_segment(reserves: Reserves, option: str, options: LogOptions) -> ReserveTable:
    table = load_reserves(reserves, options, "first-price").spelt_as(options.by).table(option)
    require(not table.personalised, f"{option} has reserves by bidder, and tune-fpa has none")
    by = rejoin_names(options.by, table.keys)
    for key in table.keys if by else ():
        require(key in by, f"{option} has reserves by {quoted(key)}", "Add it to --by.")
    return table


def _with_control(
    keys: pl.DataFrame, starts: Floats, control: ReserveTable, currency: str | None
) -> StartingPoint:
    """An arm needs a positive floor, so no floor becomes one that is too low to matter."""
    first = ReserveTable(pl.DataFrame([*keys, pl.Series("reserve", starts)]), "first-price")
    keys = overlaps(keys, widened(control.frame, keys.columns)) if keys.width else keys
    starts, kept = (each.reserves_for(keys, max(keys.height, 1)) for each in (first, control))
    kept = np.where(kept > 0, kept, round_sig(starts * _NEXT_TO_NOTHING, 1))
    return StartingPoint(keys, starts, kept, currency)
