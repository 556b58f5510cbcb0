"""`--max-change` for keys that had a row in the previous table and have none in the new one."""

from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.market.auctions import ANY
from reservekit.market.fit import FitSpec
from reservekit.market.matching import match_rows
from reservekit.market.table import ReserveTable


def held_to_previous(table: ReserveTable, spec: FitSpec) -> ReserveTable:
    """Add a row wherever dropping to the new fallback would be too great a change.

    The row has the allowed reserve nearest to that fallback, and 0 auctions.
    """
    previous, keys = spec.limits.previous, table.keys
    if previous is None or spec.limits.max_change is None or not (previous.keys and keys):
        return table
    stars = pl.repeat(ANY, previous.frame.height, eager=True)
    old = pl.DataFrame({key: previous.frame.get_column(key, default=stars) for key in keys})
    starred = np.sum([(column == ANY).to_numpy() for column in old], axis=0)
    # The broadest rows go first, since each one added is a fallback for narrower ones.
    for count in sorted(set(starred.tolist()), reverse=True):
        row = match_rows(table.key_frame, old, old.height)
        has_own_row = np.all(
            [(table.frame[key][row] == old[key]).to_numpy() for key in keys], axis=0
        )
        gone = old.filter(pl.Series((starred == count) & ~has_own_row))
        gone = gone.filter(pl.struct(pl.all()).is_first_distinct())
        fallback = table.reserves_for(gone, gone.height)
        before = spec.limits.previous_for(gone.get_columns(), gone.height)
        window = spec.limits.window(spec.seller_value, np.zeros(gone.height), before)
        held = np.clip(fallback, window.low, window.high)
        added = gone.with_columns(
            reserve=pl.Series(held), mechanism=pl.lit(table.mechanism), auctions=pl.lit(0, pl.Int64)
        ).filter(pl.Series(held != fallback))
        table = replace(table, frame=pl.concat([table.frame, added], how="diagonal"))
    return table.sorted()
