"""Adds the rows that a table needs so that every key obeys `--max-change` and `--min-reserves`."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.errors import quoted
from reservekit.core.warnings import Code, Notice
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Limits
from reservekit.market.policies.matching import count_stars, match_rows, overlaps, widened
from reservekit.market.policies.policy import Policy
from reservekit.market.policies.table import ReserveTable, keys_of


def held_to_limits(table: ReserveTable, spec: FitSpec) -> ReserveTable:
    """Add the rows that the table needs to obey `--max-change` and `--min-reserves` everywhere."""
    return held_to_minimums(_held_to_previous(table, spec), spec.limits.minimums)


def _held_to_previous(table: ReserveTable, spec: FitSpec) -> ReserveTable:
    """Add rows where falling back on a broader row would move a reserve beyond `--max-change`.

    Each new row has the allowed reserve nearest to that of the broader row, and 0 auctions.
    """
    previous, keys = spec.limits.previous, table.keys
    if previous is None or spec.limits.max_change is None or not (previous.keys and keys):
        return table
    old = _combined_keys(table, previous, keys)
    starred = count_stars(old)
    # The broadest rows go first, since each one added is a fallback for narrower ones.
    for count in sorted(set(starred.tolist()), reverse=True):
        row = match_rows(table.key_frame, old, old.height)
        has_own_row = np.all(
            [(table.frame[key][row] == old[key]).to_numpy() for key in keys], axis=0
        )
        gone = old.filter(pl.Series((starred == count) & ~has_own_row))
        fallback = table.reserves_for(gone, gone.height)
        before = spec.limits.previous_for(gone.get_columns(), gone.height)
        window = spec.limits.window(spec.seller_value, np.zeros(gone.height), before)
        held = np.clip(fallback, window.low, window.high)
        added = gone.with_columns(
            reserve=pl.Series(held), mechanism=pl.lit(table.mechanism), auctions=pl.lit(0, pl.Int64)
        ).filter(pl.Series(held != fallback))
        table = replace(table, frame=pl.concat([table.frame, added], how="diagonal"))
    return table.sorted()


def change_notice(policy: Policy, limits: Limits) -> Notice | None:
    """The `over-max-change` warning, if any reserve moves further than `--max-change` allows."""
    previous, most = limits.previous, limits.max_change
    if previous is None or most is None or (table := policy.table) is None:
        return None
    keys = _combined_keys(table, previous, list(dict.fromkeys(table.keys + previous.keys)))
    count = max(keys.height, 1)
    before, after = previous.reserves_for(keys, count, np.nan), table.reserves_for(keys, count)
    over = np.flatnonzero(np.abs(after - before) > (most + 1e-9) * before)
    if len(over) == 0:
        return None
    worst = int(over[np.argmax(np.abs(after - before)[over] / (after + before)[over])])
    where = f" for {quoted(' / '.join(keys.row(worst)))}" if keys.width else ""
    cause = "The tick or ladder, the bounds, the seller value and logged floors all come first."
    if previous.personalised and not table.personalised:
        cause = "One reserve cannot stay near each bidder's previous one."
    return Notice(
        Code.OVER_MAX_CHANGE,
        f"{len(over):,} of {count:,} reserves move by more than --max-change {most:g}, as from "
        f"{before[worst]:,.14g} to {after[worst]:,.14g}{where}. {cause}",
    )


def _combined_keys(table: ReserveTable, previous: ReserveTable, keys: list[str]) -> pl.DataFrame:
    """List the key values at which a row of the new table overlaps a row of the previous one."""
    if not keys:
        return pl.DataFrame()
    old, new = widened(previous.frame, keys), widened(table.frame, keys)
    return overlaps(overlaps(old, old), new)


def held_to_minimums(table: ReserveTable, least: ReserveTable | None) -> ReserveTable:
    """Raise a table's reserves to the minimums in `least`, even for keys that the log never had.

    Any row that has to be added gets 0 auctions. If nothing changes, the same object is returned.
    """
    if least is None:
        return table
    if not (keys := keys_of(table, least)):
        raised = table.frame.with_columns(reserve=pl.lit(least.reserves[0]))
        return table if table.reserves[0] >= least.reserves[0] else replace(table, frame=raised)
    own, contracts, held = widened(table.frame, keys), widened(least.frame, keys), table
    while True:
        asked = overlaps(overlaps(widened(held.frame, keys), contracts), own)
        wanted = np.maximum(*(each.reserves_for(asked, asked.height) for each in (table, least)))
        if not (wrong := held.reserves_for(asked, asked.height) != wanted).any():
            return held if held is table else held.sorted()
        # The broadest rows go first, since each is a fallback for narrower ones.
        stars = count_stars(asked)
        wrong &= stars == stars[wrong].max()
        held = _with_rows(held, asked.filter(pl.Series(wrong)), pl.Series("reserve", wanted[wrong]))


def _with_rows(table: ReserveTable, keys: pl.DataFrame, reserves: pl.Series) -> ReserveTable:
    """Set the reserves at `keys`. A new row copies its other columns from its former fallback."""
    own, rest = widened(table.frame, keys.columns), table.frame.get_columns()[len(table.keys) + 1 :]
    row = match_rows(own, keys, keys.height).clip(0)
    is_same = np.all([(own[key][row] == keys[key]).to_numpy() for key in keys.columns], axis=0)
    added = [
        column[row].zip_with(
            pl.Series(is_same), pl.zeros(len(row), eager=True, dtype=pl.Int64).cast(column.dtype)
        )
        if column.name == "auctions"
        else column[row]
        for column in rest
    ]
    staying = np.setdiff1d(np.arange(own.height), row[is_same])
    before = pl.DataFrame([*own, table.frame["reserve"], *rest])[staying]
    return replace(table, frame=pl.concat([before, pl.DataFrame([*keys, reserves, *added])]))
