"""An operator's overrides: a least, a greatest or a fixed floor for chosen segments.

Each row of the file has keys, and any of `min`, `max` and `pin`. A pin is both a least and a
greatest floor. For each of those two limits, the most specific row that sets it applies, as in a
reserve table. If the two then conflict, the one from the more specific row wins.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.artifacts.write.spreadsheet_escape import unescape
from reservekit.core.arrays import Flags, Floats, Ints, without_name
from reservekit.core.errors import InputError, quoted, suggestion
from reservekit.logs.parse.column_names import folded
from reservekit.logs.reserve_tables import read_prices_by_key
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.search import FileSearch
from reservekit.market.auctions import ANY
from reservekit.market.limits import Limits
from reservekit.market.policies.matching import (
    NO_ROW,
    count_stars,
    match_rows,
    numbered_keys,
    overlaps,
    widened,
)
from reservekit.market.policies.table import ReserveTable

PRICES = (("min", "minimum"), ("max", "maximum"), ("pin", "pinned"))
Source = str | os.PathLike[str] | pl.DataFrame
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "reason", "why")


@dataclass(frozen=True, eq=False)
class Overrides:
    """The rows of an overrides file. `low` and `high` are NaN where a row sets no such limit."""

    keys: pl.DataFrame  # Every segment column, with `*` for any value.
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.low)

    def bounds(self, keys: pl.DataFrame, count: int) -> tuple[Floats, Floats]:
        """Return the least and the greatest floor allowed for each of `count` rows of keys."""
        low, low_stars = self._limit(self.low, 0.0, keys, count)
        high, high_stars = self._limit(self.high, np.inf, keys, count)
        high = np.where(low_stars < high_stars, np.maximum(low, high), high)
        return np.minimum(low, high), high

    def _limit(
        self, prices: Floats, default: float, keys: pl.DataFrame, count: int
    ) -> tuple[Floats, Ints]:
        """Look up one limit for each key, with the number of `*` in the row that gave it."""
        rows = np.flatnonzero(~np.isnan(prices))
        rules = self.keys[rows] if self.keys.width else self.keys
        found = match_rows(rules, keys, count) if len(rows) else np.full(count, NO_ROW)
        stars = np.append(count_stars(rules, len(rows)), self.keys.width + 1)
        return np.append(prices[rows], default)[found], stars[found]

    def rows_for(self, keys: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
        """Add to a table's keys the rows that the overrides need to reach all their auctions.

        Return all the keys, the table's own first, and for each the table row that served it.
        """
        if not keys.width or not len(self):
            return keys, np.arange(max(keys.height, 1))
        own = widened(self.keys, keys.columns)
        for _ in range(keys.width - 1):
            own = overlaps(own, own)
        wider = overlaps(keys, own)
        return wider, match_rows(keys, wider, wider.height)

    def applied_to(self, table: ReserveTable) -> ReserveTable:
        """Return a table of one arm with its reserves moved inside these limits."""
        if not len(self):
            return table
        keys, source = self.rows_for(widened(table.frame, self.keys.columns))
        rest = pl.DataFrame(table.frame.get_columns()[len(table.keys) :])[source.clip(0)]
        before = np.where(source == NO_ROW, 0.0, rest["reserve"].to_numpy())
        rest = rest.with_columns(reserve=before.clip(*self.bounds(keys, len(source))))
        if "auctions" in rest.columns:
            is_own = pl.int_range(pl.len()) < table.frame.height
            rest = rest.with_columns(pl.when(is_own).then("auctions").otherwise(0))
        return replace(table, frame=pl.DataFrame([*keys, *rest])).sorted()


def load_overrides(source: Source, by: Sequence[str], limits: Limits) -> Overrides:
    """Read an overrides file for floors that are segmented by the columns `by`.

    A `min` is rounded up to an allowed price and a `max` down, where that leaves room. A `pin` is
    kept as it was typed.
    """
    name, frame = _read(source)
    if frame.height and not any(each[0] in frame.columns for each in PRICES):
        raise InputError(f"{name} has no column min, max or pin", "Put those names in its header.")
    blank = pl.Series(np.full(frame.height, np.nan))
    low, high, pin = (frame.get_column(each[0], default=blank).to_numpy() for each in PRICES)
    keys = _keys_of(frame, by, name)

    def refuse(wrong: Flags, cause: str, remedy: str) -> None:
        if wrong.any():
            key = " / ".join(keys.row(int(wrong.argmax()))) if by else ANY
            raise InputError(f"{name} has {cause} for {quoted(key)}", remedy)

    refuse(low > high, "a min over its max", "Mend one of them.")
    refuse((pin < low) | (pin > high), "a pin outside its own min and max", "Keep only the pin.")
    is_pinned = ~np.isnan(pin)
    up, down = limits.round_up(np.nan_to_num(low)), limits.round_down(np.nan_to_num(high))
    up = np.where((low > 0) & np.isfinite(up), up, low)
    down = np.where((high > 0) & (down > 0), down, high)
    low, high = (np.where(up > down, *pair) for pair in ((low, up), (high, down)))
    low, high = np.where(is_pinned, pin, low), np.where(is_pinned, pin, high)
    for prices in (low, high):
        rows = pl.DataFrame(
            [*numbered_keys(keys, by), pl.Series("price", prices, nan_to_null=True)]
        )
        key = pl.struct(pl.lit(0).alias("any"), pl.exclude("price"))
        differs = rows.select(pl.col("price").max().over(key) > pl.col("price")).to_series()
        refuse(differs.fill_null(False).to_numpy(), "two different limits", "Keep one row.")
    kept = np.flatnonzero(~(np.isnan(low) & np.isnan(high)))
    return Overrides(keys[kept] if by else keys, low[kept], high[kept])


def with_pins(
    source: Source, by: Sequence[str], pins: Mapping[tuple[str, ...], float]
) -> pl.DataFrame:
    """Return the rows of an overrides file with these keys pinned, in place of their old rows."""
    name, frame = _read(source)
    keys = _keys_of(frame, by, name)
    rest = [c for c in frame if c.dtype != pl.String or folded(c.name) in _NOTES]
    kept = [row for row in range(frame.height) if (keys.row(row) if by else ()) not in pins]
    schema = dict.fromkeys(by, pl.String) | {each[0]: pl.Float64 for each in PRICES}
    added = pl.DataFrame(
        [(*key, None, None, pin) for key, pin in pins.items()], schema, orient="row"
    )
    old = pl.DataFrame([*keys, *rest])[kept] if kept else added.clear()
    return pl.concat([added.clear(), old, added], how="diagonal").fill_nan(None)


def _read(source: Source) -> tuple[str, pl.DataFrame]:
    """Return the name of an overrides file for messages, and its rows as they were typed."""
    table = source if isinstance(source, pl.DataFrame) else FileSearch().files([source])[0]
    name = "the overrides" if isinstance(source, pl.DataFrame) else os.fspath(source)
    limit = Budget.of(None, None).saved_file
    return name, read_prices_by_key(table, PRICES, _NOTES, limit, unescape)


def _keys_of(frame: pl.DataFrame, by: Sequence[str], name: str) -> pl.DataFrame:
    """Return an overrides file's keys under the names in `by`, with `*` for an empty cell."""
    spelling, keys = {folded(key): key for key in by}, {}
    for column in frame.select(pl.selectors.string()):
        cells = without_name(column).str.strip_chars().replace("", ANY)
        if (
            key := column.name if column.name in by else spelling.get(folded(column.name))
        ) is not None:
            keys[key] = cells
        elif folded(column.name) == "bidder" and (cells != ANY).any():
            raise InputError(
                f"{name} names the bidder {quoted(cells.filter(cells != ANY)[0])}, and these "
                "floors are the same for every bidder",
                "Remove that row, and exempt the bidder in the ad server.",
            )
        elif folded(column.name) not in _NOTES and (cells != ANY).any():
            known = [*by, *(each[0] for each in PRICES), _NOTES[0]]
            raise InputError(
                f"{name} has the column {quoted(column.name)}, which is not a key of these floors",
                f"{suggestion(column.name, known)}Its columns may be {', '.join(known)}.",
            )
    stars = pl.repeat(ANY, frame.height, eager=True)
    return pl.DataFrame({key: keys.get(key, stars) for key in by})
