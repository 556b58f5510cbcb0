"""Guesses the floor, time and user columns when no option names them, and the type of a feature.

A column becomes a candidate by its name, and is used only if the file's first rows agree.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.core.errors import InputError, quoted, shell_word
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.formats.decoding import first_undecoded_row
from reservekit.logs.options import LogOptions
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.column_names import CURRENCY_CODES, currency_in, folded
from reservekit.logs.parse.keys import as_text, encode, encode_rows
from reservekit.logs.parse.numbers import Numbers, read_with_either_mark
from reservekit.logs.parse.times import day_formats, decide_time_style
from reservekit.market.calendar import MOST_NUMBERED, in_seconds, is_recent
from reservekit.market.policies.policy import Feature

_SAMPLE_ROWS = 10_000
_PEOPLE = "user|visitor|viewer|reader|player|listener|subscriber|customer|household|cookie"
_VISITS = "session|visit|pageview|pageload"
_ID = "id|uid|uuid|guid|key|hash|token"
_USER = re.compile(
    rf"[a-z]{{0,10}}(?:{_PEOPLE}|{_VISITS})(?:pseudo|hashed)?(?:{_ID})?(?:64|hash|sha256|md5)?"
    rf"|(?:device|client|browser|anonymous|anon|pv)(?:{_ID})"
    r"|(?:device)?(?:uid|ifa|idfa|gaid|maid|ppid|pubcid|sharedid|ip|ipaddress)"
)
_WHOSE = (
    "auction|imp|ad|slot|unit|seller|publisher|hard|applied|effective|served|current|bid|cpm|price"
)
_FLOOR = re.compile(
    rf"(?:(?:{_WHOSE})*(?:floor|reserve)(?:price|cpm|value|amount)*|(?:start|open)(?:ing)?(?:price|bid))"
    rf"(?i:{CURRENCY_CODES})?(?:micros|cents)?"
)
_SUBUNITS = {"micros": 1e6, "cents": 100.0}
_MOST_USER_COLUMNS = 3
_LEAST_USERS = 75  # Fewer distinct values are more likely accounts or categories than people.


@dataclass(frozen=True)
class FirstRows:
    """A file's first rows, with helpers for checking a guess about what a column holds."""

    head: pl.DataFrame
    key: tuple[str, ...]  # The columns of the auction key.
    price: str
    of_bids: bool  # Whether each row is one bid, so that an auction spans several rows.

    def cells(self, name: str) -> pl.Series:
        return self.head.get_column(name)[:_SAMPLE_ROWS]

    def if_scalar(self, name: str | None) -> str | None:
        """Return the name if its column holds text, numbers or booleans, and otherwise None."""
        if name is None:
            return None
        kind = self.head.get_column(name).dtype
        return None if kind.is_nested() or kind.is_temporal() or kind == pl.Object else name

    def text(self, name: str) -> pl.Series:
        return without_name(as_text(self.cells(name)))

    def values(self, name: str) -> list[str]:
        return encode(self.cells(name))[1].to_list()

    def amounts(self, name: str) -> Numbers:
        """Parse a column as numbers, with whichever decimal mark reads more of its cells."""
        readings = read_with_either_mark(self.cells(name))
        if not (first := next(readings)).unreadable_count:
            return first
        return max(first, *readings, key=lambda each: each.readable_count)

    def numbers(self, name: str) -> Floats:
        return self.amounts(name).values

    @cached_property
    def bids(self) -> Floats:
        return self.numbers(self.price)

    @cached_property
    def auction(self) -> Ints:
        """An array that gives each row the number of the auction it belongs to."""
        height = min(self.head.height, _SAMPLE_ROWS)
        if not self.of_bids:
            return np.arange(height)
        parts = (self.cells(name).alias(str(at)) for at, name in enumerate(self.key))
        return encode_rows([(part, None) for part in parts], height)[0]

    @property
    def is_grouped(self) -> bool:
        """Whether an auction's rows tend to be adjacent, as they are unless the log is shuffled."""
        return bool(np.count_nonzero(np.diff(self.auction) == 0) > len(self.auction) / 10)

    def changes_inside(self, name: str, with_gaps: bool = False) -> bool:
        """Whether a column varies within some auction. `with_gaps` counts blank as a value."""
        codes, texts = encode(self.cells(name))
        counted = slice(None) if with_gaps else (without_name(texts) != "").to_numpy()[codes]
        auction = self.auction[counted].astype(np.int64)
        return len(np.unique(auction * len(texts) + codes[counted])) > len(np.unique(auction))

    def is_constant_per_auction(self, name: str) -> bool:
        """Whether a column is constant within each auction. False if every auction has one row."""
        return len(np.unique(self.auction)) < len(self.auction) and not self.changes_inside(name)


class SeveralFloorsError(InputError):
    """Raised when two columns could each be the floor, and their values differ."""


@dataclass(frozen=True)
class CandidateColumns:
    """The columns whose names suggest a floor, a time or a user, with the likeliest first."""

    floors: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
    users: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return [*self.floors, *self.times, *self.users]


def floor_candidates(finder: ColumnFinder, taken: Sequence[str]) -> tuple[str, ...]:
    # If the log also has a `max_bid`, its `min_bid` is the lowest bid made and not a floor.
    has_range = finder.any_of(names.HIGHEST_BID, anywhere=True)
    usual = [name for name in names.FLOOR if not (has_range and name in names.LOWEST_BID)]
    found = finder.all_of([*usual, *_names_matching(_FLOOR, finder)], anywhere=True)
    return tuple(name for name in found if name not in taken)


def is_named_as_a_floor(column: str) -> bool:
    spellings = (folded(column), folded(column.rpartition(".")[2]))
    return names.is_one_of(column, names.FLOOR) or any(map(_FLOOR.fullmatch, spellings))


def time_candidates(finder: ColumnFinder) -> tuple[str, ...]:
    # If the log also has a `month`, its `day` is the day of the month and not a time.
    usual = [*names.TIME, *names.MAYBE_TIME]
    usual = [name for name in usual if name != "day"] if finder.any_of(["month"]) else usual
    return tuple(finder.all_of(usual, anywhere=True))


def user_candidates(finder: ColumnFinder, taken: set[str]) -> tuple[str, ...]:
    found = finder.all_of(_names_matching(_USER, finder), anywhere=True)
    return tuple(name for name in found if name not in taken)[:_MOST_USER_COLUMNS]


def _names_matching(pattern: re.Pattern[str], finder: ColumnFinder) -> list[str]:
    spelt = {folded(name) for name in finder.source.columns}
    spelt |= {folded(path.steps[-1]) for path in finder.source.paths.values()}
    return sorted(filter(pattern.fullmatch, spelt))


def likely_floor(rows: FirstRows, candidates: Sequence[str], file: str) -> str | None:
    """Return the candidate column with the floors. Raise an error if two fit and differ."""
    found = [name for name in candidates if _holds_floors(rows, name)]
    found = [name for name in found if (rows.numbers(name) > 0).any()] or found
    # `apply` writes the next floors to `reserve`, and a floor may be repeated in other units.
    if any("floor" in folded(name) for name in found):
        found = [name for name in found if not names.is_one_of(name, ["reserve"])]
    found = [name for name in found if _units(name) == _units(rows.price)] or found
    for other in found[1:]:
        first, second = (np.nan_to_num(rows.numbers(name)) for name in (found[0], other))
        if not np.array_equal(first, second):
            raise SeveralFloorsError(
                f"{file}: columns {quoted(found[0])} and {quoted(other)} could each be the floor "
                "that was in force, and they differ",
                f"Say which, with --floor-col {shell_word(found[0])} or --floor-col "
                f"{shell_word(other)}. If the auctions had no floor, pass --floor-col none.",
            )
    return next(iter(found), None)


def _units(name: str) -> tuple[str | None, float]:
    """Return the currency and divisor that a name implies: USD and 1e6 for `bid_usd_micros`."""
    parts = (count for word, count in _SUBUNITS.items() if folded(name).endswith(word))
    return currency_in(name), next(parts, 1.0)


def _holds_floors(rows: FirstRows, name: str) -> bool:
    """Whether a column holds floor prices, and not a yes/no flag, words or the lowest bid."""
    if not rows.if_scalar(name) or rows.cells(name).dtype == pl.Boolean:
        return False
    read = rows.amounts(name)
    if 9 * read.readable_count < read.unreadable_count:
        # Prices with a currency sign in the wrong encoding count, so that reading reports them.
        cells = rows.text(name)
        prices = cells.filter(cells.str.contains(r"^\W*\d[\d.,\W]*\w?\W*$"))
        return first_undecoded_row(prices) is not None
    if names.is_one_of(name, ["reserve"]):
        return set(rows.values(name)) - {""} != {"0", "1"}
    return not (names.is_one_of(name, names.LOWEST_BID) and _is_the_lowest_bid(rows, name))


def _is_the_lowest_bid(rows: FirstRows, name: str) -> bool:
    made = rows.bids > 0
    lowest = np.full(len(rows.auction), np.inf)
    np.minimum.at(lowest, rows.auction[made], rows.bids[made])
    same = (rows.numbers(name) == lowest[rows.auction])[made]
    return bool(len(same) and same.all() and len(rows.values(name)) > 1)


def floor_scale(rows: FirstRows, floor: str) -> float:
    """Return the factor that puts floors in the bids' units, such as 1e-6 for `floor_micros`.

    The factor comes from the column names, and is 1 unless it brings the floors closer to the bids.
    """
    scale, floors = _units(rows.price)[1] / _units(floor)[1], rows.numbers(floor)
    if not (both := (floors > 0) & (rows.bids > 0)).any():
        return 1.0
    ratio = float(np.median(floors[both] / rows.bids[both]))
    return scale if abs(np.log(scale * ratio)) < abs(np.log(ratio)) else 1.0


def holds_times(rows: FirstRows, name: str, options: LogOptions) -> bool:
    """Whether a column holds dates, timestamps or day numbers, and not durations or the like."""
    cells = rows.cells(name)
    if cells.dtype.is_nested() or cells.dtype in (pl.Time, pl.Duration, pl.Boolean, pl.Object):
        return False
    if options.time_format is None and day_formats(cells):
        return True
    try:
        times = in_seconds(decide_time_style(cells, options.time_format, name).read(cells))
    except InputError:
        return False
    if options.dates_files and names.is_one_of(name, names.TIME):
        suits = np.isfinite(times)
    else:
        is_a_day = names.is_one_of(name, ["day"]) & (times >= 0) & (times <= MOST_NUMBERED)
        suits = is_recent(times) | (is_a_day & (times == np.floor(times)))
    return bool(2 * np.count_nonzero(suits) > np.count_nonzero(rows.bids > 0))


def unknown_users(rows: FirstRows, name: str) -> tuple[str, ...]:
    """Return the placeholder user ids, such as `0`, that are far more common than real ones."""
    counts = dict(rows.text(name).value_counts().iter_rows())
    usual = np.median(list(counts.values()))
    return tuple(cell for cell in names.NO_USER if counts.get(cell, 0) > 10 * usual)


def likely_user(rows: FirstRows, candidates: Sequence[str]) -> str | None:
    """Pick the user id column: the candidate with the fewest ids and at most one per auction."""
    constant = [n for n in candidates if rows.if_scalar(n) and not rows.changes_inside(n)]
    users = {name: without_name(rows.head.get_column(name)).n_unique() for name in constant}
    return min((n for n in users if users[n] >= _LEAST_USERS), key=users.__getitem__, default=None)


def resolve_feature_kind(feature: Feature, heads: Sequence[pl.Series]) -> Feature:
    """Make a feature of kind `auto` a `number` if numeric in every file, else a `category`."""
    for head in heads:
        require_scalar(head)
    if feature.kind != "auto":
        return feature
    return replace(feature, kind="number" if all(map(_holds_numbers, heads)) else "category")


def require_scalar(column: pl.Series) -> None:
    """Raise an error that names the column if it holds lists or objects."""
    as_text(column.clear())


def _holds_numbers(head: pl.Series) -> bool:
    if head.dtype.is_numeric() or head.dtype == pl.Null:
        return True
    text = as_text(without_name(head))
    if text.str.contains(r"^0\d").any():
        return False
    readings = read_with_either_mark(text, no_bid=False)
    return any(not (read.unreadable_count or np.isinf(read.values).any()) for read in readings)
