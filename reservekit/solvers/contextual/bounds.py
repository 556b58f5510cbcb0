"""The reserves that the guardrails allow in each segment, in a form that a model can carry."""

import numpy as np
import polars as pl

from reservekit.market.auctions import UNNAMED
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog
from reservekit.market.policies.contextual import Bounds
from reservekit.market.policies.matching import match_rows, widened
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.shared.minimums import held_to_minimums


def allowed_reserves(log: AuctionLog, spec: FitSpec) -> Bounds:
    """A row for each segment, each key of the previous table, and the whole log."""
    names, limits = log.names, spec.limits
    segments = np.flatnonzero(log.segment_sizes > 0) if names.by else np.zeros(0, np.int64)
    segments = np.append(segments[names.may_have_row(segments)], UNNAMED)
    keys, floors = pl.DataFrame(names.keys(segments)), log.lowest_floors[segments]
    previous = limits.previous if limits.max_change is not None else None
    if previous is not None and previous.needs.by:
        # The previous table's order of columns decides which of its rows wins, so it is kept.
        order = list(dict.fromkeys([*previous.needs.by, *names.by]))
        old = widened(previous.key_frame, order)
        keys = pl.concat([pl.DataFrame([keys.get_column(key) for key in order]), old])
        plain = pl.DataFrame({str(at): column for at, column in enumerate(keys)})
        first = plain.to_struct().is_first_distinct()
        floors = np.append(floors, np.full(old.height, floors[-1]))[first.to_numpy()]
        keys = keys.filter(first)
    before = limits.previous_for(keys.get_columns(), len(floors))
    window = limits.window(spec.seller_value, floors, before)
    if limits.minimums is not None:
        keys, window = _above(limits.minimums, keys, window)
    if (window.low == window.low[0]).all() and (window.high == window.high[0]).all():
        return Bounds(pl.DataFrame(), Window(window.low[:1], window.high[:1]))
    return Bounds(keys, window)


def _above(least: ReserveTable, keys: pl.DataFrame, window: Window) -> tuple[pl.DataFrame, Window]:
    lows = ReserveTable(pl.DataFrame([*keys, pl.Series("reserve", window.low)]), "single")
    held = held_to_minimums(lows, least)
    high = window.high[match_rows(keys, held.key_frame, held.frame.height)]
    return held.key_frame, Window(held.reserves, np.maximum(high, held.reserves))
