"""Finds which row of a reserve table applies to a key, where `*` in a row matches anything.

The row with the fewest `*` wins, then the one whose left-most keys are exact.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.market.auctions import ANY, Names

NO_ROW = -1
_MOST_PAIRS_CACHED = 2_000_000


def match_rows(rules: pl.DataFrame, keys: pl.DataFrame, count: int) -> Ints:
    """The index of the row of `rules` that applies to each row of `keys`, or `NO_ROW`.

    `rules` has only key columns, and `keys` has at least those and `count` rows. Both hold text.
    """
    found = np.full(count, NO_ROW)
    for exact, rows in _patterns(rules):
        _, place = _join(rules, exact, rows, keys, count)
        found = np.where((found == NO_ROW) & (place >= 0), rows[place], found)
    return found


def count_stars(keys: pl.DataFrame, count: int | None = None) -> Ints:
    """Count the `*` wildcards in each row. Pass the row `count` if the frame has no columns."""
    none = np.zeros(keys.height if count is None else count, np.int64)
    return sum(((column == ANY).to_numpy() for column in keys), none)


def numbered_keys(frame: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    """Select columns as `key0`, `key1` and so on, since polars may read a name as a regex."""
    return pl.DataFrame({f"key{at}": frame.get_column(name) for at, name in enumerate(columns)})


def widened(frame: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """The given key columns of a table, filled with `*` where the table lacks the column."""
    stars = pl.repeat(ANY, frame.height, eager=True)
    return pl.DataFrame({key: frame.get_column(key, default=stars) for key in keys})


def overlaps(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    """The keys of both tables, plus the intersection of each two wildcard keys that overlap.

    For example, `a,*` and `*,b` add `a,b`. The frames have the same key columns.
    """
    left, right = numbered_keys(first, first.columns), numbered_keys(second, first.columns)
    found = [left, right]
    for (own, rows), (other, other_rows) in itertools.product(_patterns(left), _patterns(right)):
        if set(own) - set(other) and set(other) - set(own):
            these, those = left[rows].select(own), right[other_rows].select(other)
            shared = [key for key in own if key in other]
            found.append(these.join(those, on=shared or None, how="inner" if shared else "cross"))
    keys = pl.concat(found, how="diagonal").fill_null(ANY).unique(maintain_order=True)
    return pl.DataFrame(dict(zip(first.columns, keys, strict=True)))


class RowFinder:
    """Quickly finds the table row that applies to each segment and bidder code of one log."""

    def __init__(self, rules: pl.DataFrame, names: Names) -> None:
        self._width = names.bidder_count + 1 if "bidder" in rules.columns else 1
        self._height = names.segment_count + 1
        segments = pl.DataFrame(names.keys(np.append(np.arange(self._height - 1), -1)))
        self._patterns = []
        for exact, rows in _patterns(rules):
            by = [column for column in exact if column != "bidder"]
            rule_code, segment_code = _join(rules, by, rows, segments, self._height)
            codes = rule_code * self._width
            if "bidder" in exact:
                known = names.bidders.alias("bidder").to_frame()
                _, place = _join(known, ["bidder"], np.arange(len(known)), rules[rows], len(rows))
                codes = np.where(place >= 0, codes + place, np.iinfo(np.int64).max)
            order = np.argsort(codes)
            pattern = _Pattern(segment_code, "bidder" in exact, codes[order], rows[order])
            self._patterns.append(pattern)
        self._cache: Ints | None = None
        if self._height * self._width <= max(_MOST_PAIRS_CACHED, self._height):
            segment, bidder = np.divmod(np.arange(self._height * self._width), self._width)
            self._cache = self._search(segment, (bidder - 1) % self._width)

    def __call__(self, segment: Ints, bidder: Ints) -> Ints:
        """The table row that applies to each segment and bidder code, or -1 if none does."""
        if self._cache is None:
            return self._search(segment, bidder % self._width)
        return self._cache.take(segment if self._width == 1 else segment * self._width + bidder + 1)

    def _search(self, segment: Ints, bidder: Ints) -> Ints:
        found = np.full(len(segment), NO_ROW)
        for pattern in self._patterns:
            code = pattern.segment_code[segment] * self._width + bidder * pattern.by_bidder
            place = np.minimum(np.searchsorted(pattern.codes, code), len(pattern.codes) - 1)
            matches = (found == NO_ROW) & (pattern.codes[place] == code)
            found[matches] = pattern.rows[place[matches]]
        return found


@dataclass(frozen=True)
class _Pattern:
    """The rows of a reserve table that have `*` in the same columns, sorted for binary search."""

    segment_code: Ints
    by_bidder: bool
    codes: Ints
    rows: Ints


def _patterns(rules: pl.DataFrame) -> Sequence[tuple[list[str], Ints]]:
    """Group table rows by which columns are not `*`, as (columns, rows) in order of precedence."""
    if rules.width == 0:
        return [([], np.zeros(1, np.int64))]
    pattern = np.zeros(rules.height, np.int64)
    for column in rules:
        pattern = 2 * pattern + (column == ANY).to_numpy()
    ranked = sorted(np.unique(pattern).tolist(), key=lambda bits: (bits.bit_count(), bits))
    return [
        (
            [name for at, name in enumerate(rules.columns, 1) if not bits >> rules.width - at & 1],
            np.flatnonzero(pattern == bits),
        )
        for bits in ranked
    ]


def _join(
    table: pl.DataFrame, columns: list[str], rows: Ints, keys: pl.DataFrame, count: int
) -> tuple[Ints, Ints]:
    """For each row of `table[rows]`, then of `keys`, find its first match in the former, or -1."""
    if not columns:
        return np.zeros(len(rows), np.int64), np.zeros(count, np.int64)
    own, asked = numbered_keys(table[rows], columns), numbered_keys(keys, columns)
    first = own.with_row_index("place").unique(own.columns, keep="first")

    def places(frame: pl.DataFrame) -> Ints:
        joined = frame.join(first, on=own.columns, how="left", maintain_order="left")
        return joined["place"].cast(pl.Int64).fill_null(-1).to_numpy()

    return places(own), places(asked)
