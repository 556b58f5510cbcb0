"""`--min-reserves`: loading the contracted minimums, and checking that they can be met."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.errors import quoted, require
from reservekit.jobs.result import Reserves
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.logs.options import LogOptions
from reservekit.market.limits import Limits


def load_minimums(
    given: Reserves | None, options: LogOptions, limits: Limits, by_bidder: bool = False
) -> Loaded | None:
    """Each is raised to the tick or ladder. `by_bidder` says whether the fit could honour that."""
    if given is None:
        return None
    loaded = load_reserves(given, options, assumed="eager").spelt_as(options.by)
    table = loaded.table("--min-reserves")
    for key in table.needs.by:
        require(
            key in options.by,
            f"{loaded.name} has minimums by {quoted(key)}, and these reserves are not by that",
            "Add that column to --by.",
        )
    require(
        by_bidder or not table.personalised,
        f"{loaded.name} has minimums by bidder, and these reserves are not by bidder",
        "Use optimize-lazy or optimize-eager-lp.",
    )
    least = np.where(table.reserves > 0, limits.round_up(table.reserves), 0.0)
    require(
        bool(np.isfinite(least).all() and least.max() <= limits.max_reserve),
        f"{loaded.name} has a minimum of {table.reserves.max():.14g}, and no allowed reserve is "
        "that high",
        "Raise --max-reserve, or add a rung to --ladder.",
    )
    frame = pl.DataFrame([*table.key_frame, pl.Series("reserve", least)])
    return replace(loaded, policy=replace(table, frame=frame), is_binding=True)
