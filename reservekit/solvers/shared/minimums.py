"""`--min-reserves` for every key, whether or not the log showed it."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.market.policies.matching import count_stars, match_rows, overlaps, widened
from reservekit.market.policies.table import ReserveTable, keys_of


def held_to_minimums(table: ReserveTable, least: ReserveTable | None) -> ReserveTable:
    """The table that gives every key its own reserve or its minimum, whichever is higher.

    A key that needs a row gets one with 0 auctions. The same table comes back if none does.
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
    """In place of any with these keys. Their other cells are those of the rows that served them."""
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
