"""Steps between a fitted table and the one that is served.

`--min-reserves` gives contracted minimums, `--allow-keep` keeps the table that is in use, and
`--arms` turns a table into the arms of an experiment, whose log can feed `--random-floors`.
"""

import json
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.artifacts.saved.envelope import Document
from reservekit.core.arrays import Floats, round_sig
from reservekit.core.errors import quoted, require
from reservekit.core.warnings import Code, Notice
from reservekit.jobs.options.fitting import ArmShares
from reservekit.jobs.result import Reserves
from reservekit.jobs.steps.currency import with_currency
from reservekit.jobs.steps.load_reserves import Loaded, load_reserves
from reservekit.logs.options import LogOptions
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Limits
from reservekit.market.policies.matching import widened
from reservekit.market.policies.table import ReserveTable, keys_of
from reservekit.solvers.guardrails import held_to_minimums

# The low arm's floors as a share of the fitted ones. That tests floors for 40% lower prices.
_STEP_DOWN = 0.6


def load_minimums(
    given: Reserves | None, options: LogOptions, limits: Limits, by_bidder: bool = False
) -> Loaded | None:
    """Load the `--min-reserves` table, and round each minimum up to an allowed price.

    A table with a minimum for each bidder is refused unless `by_bidder` is true.
    """
    if given is None:
        return None
    loaded = load_reserves(given, options).spelt_as(options.by)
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


def within_bounds(previous: Loaded, limits: Limits) -> Loaded:
    """Move the previous table's reserves inside the price limits that the new table must meet.

    Otherwise an old table that breaks the limits could win every comparison and stay for ever.
    """
    if (table := previous.policy.table) is None:
        return previous
    bounded = table.reserves.clip(limits.min_reserve, limits.max_reserve)
    held = table
    if not np.array_equal(bounded, table.reserves):
        held = replace(table, frame=table.frame.with_columns(reserve=pl.Series(bounded)))
    if (held := held_to_minimums(held, limits.minimums)) is table:
        return previous
    notice = Notice(
        Code.PREVIOUS_MOVED,
        f"Some reserves of {previous.name} break --min-reserve, --max-reserve or --min-reserves. "
        "They were moved to those limits before the comparison, and a kept table has them so.",
    )
    return replace(previous, policy=held, notices=(*previous.notices, notice))


def as_kept(previous: Loaded, currency: str | None) -> tuple[pl.DataFrame, Document | None]:
    """Return `--previous` as a result's table and model. For a model, the table is empty."""
    if (table := previous.policy.table) is not None:
        return with_currency(table.frame, previous.currency or currency), None
    document = previous.document or {}
    return pl.DataFrame(), json.loads(document) if isinstance(document, bytes) else dict(document)


def arms_table(table: ReserveTable, spec: FitSpec, shares: ArmShares) -> pl.DataFrame:
    """Turn a table into three arms: its floors, lower floors and a control.

    No arm goes under the seller value, `--min-reserve` or `--min-reserves`.
    """
    limits, reserves = spec.limits, table.reserves
    keys = table.key_frame
    if limits.minimums is not None:
        keys = widened(table.frame, keys_of(table, limits.minimums))
    least = np.array([max(spec.seller_value, limits.min_reserve)])
    least = np.where(least > 0, limits.round_up(least), 0.0)
    low = np.maximum(limits.round_down(round_sig(reserves * _STEP_DOWN, 4)), least)
    auctions = table.frame.get_column("auctions", default=pl.Series([0] * len(reserves)))

    def arm(name: str, floors: Floats, share: float) -> pl.DataFrame:
        frame = pl.DataFrame([*keys, pl.Series("reserve", floors)]).with_columns(
            mechanism=pl.lit(table.mechanism),
            auctions=auctions.cast(pl.Int64, strict=False),
            arm=pl.lit(name),
            share=pl.lit(float(share)),
        )
        return held_to_minimums(replace(table, frame=frame), limits.minimums).frame

    arms = [
        ("floors", reserves, round(1 - shares.low_share - shares.control_share, 12)),
        ("low", low, shares.low_share),
        ("control", least.repeat(len(reserves)), shares.control_share),
    ]
    frame = pl.concat([arm(*each) for each in arms if each[2] > 0])
    return frame.sort(pl.nth(range(keys.width)), maintain_order=True) if keys.width else frame
