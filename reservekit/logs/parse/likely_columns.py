"""Suggests which columns hold the auction key, the bidder and the bids, from names and values.

The result is only used in error messages and to reject a misleading name, never to read a log.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import permutations

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, without_name
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import read_with_either_mark

Roles = dict[str, list[str]]  # Columns by role: auction_id, bid, bidder, top_bid or second_bid.

_ROWS = 2_000
_EPOCH = 1e9
_MOST_BIDS = 200
_ENOUGH_ROWS = 8  # With fewer rows, a pattern in the values may be chance.

# Patterns for column names, which are first split into lower-case words.
_PRICE = r"(bid|price|cpm|amount|amt|offer|\bpb)s?( ?(usd|eur|gbp|micros|cents|value))?$"
_ID = (
    r"[#\u2116]|(?<!b)(?<!pa)ids?$|(jo|pu|su|we|ta)bid$|^(n|no|nr|num|number|count)\b"
    r"|\b(no|nr|num|number|key|code|ref|index|idx|seq|sequence|row|line|hash)$"
)
_TIME = (
    r"(time|stamp|date|latency|elapsed|duration)|\b(ts|dt|at|ms|millis|secs?|seconds|ttl)$"
    r"|\b(year|month|week|day|hour|minute)s?\b"
)
_MEASURE = (
    r"\b(rank|position|pos|order|round|count|width|height|w|h|size|age|zip|volume|quantity|qty"
    r"|rating|score|weight|rate|ratio|share|pct|percent|prob|probability|viewability|ctr|status"
    r"|version|type|flag|lat|lon|latitude|longitude|clicks|impressions|budget|fee|increment)\b"
)
_NAMELESS = r"^(column|unnamed) [01]$"
_FLOOR = r"floor|reserve|\b(min|minimum|start|starting|open|opening|ask|asking|list|slot) ?[bp]"
_SECOND = r"second|2nd|runner|next|\b(pay|paid|clear|charged|settle|closing|final|cost)"
_SALE = r"auc|\b(sale|lot|tender|listing|item|req|request|imp|impression|transaction)( ?id)?\b"
_USER = (
    r"user|cookie|visitor|device|session|customer|client|member|account|household|viewer|person"
    r"|email|(?<![ug])uid$|\b(ip|ifa|idfa|gaid|maid|ppid)\b"
)
_BIDDER = (
    r"bidder|buyer|partner|dsp|ssp|seat|network|supplier|vendor|company|firm|dealer|participant"
)
_BIDDER_NAMES = frozenset(map(folded, names.flatten(names.BIDDER)))
_PLACE = r"slot|placement|site|domain|publisher|country|region|city|geo|segment|campaign|ad ?unit"


class _Column:
    """The first cells of a column, with tests of what kind of data they hold."""

    def __init__(self, column: pl.Series) -> None:
        self.name, self.cells = column.name, without_name(as_text(column[:_ROWS]))
        self.distinct = self.cells.n_unique()

    def is_called(self, *patterns: str) -> bool:
        return _is_called(self.name, *patterns)

    @cached_property
    def numbers(self) -> Floats | None:
        """The cells as numbers with NaN for gaps, or None if the column is mostly other text."""
        readings = read_with_either_mark(self.cells)
        return next((r.values for r in readings if r.readable_count > 2 * r.unreadable_count), None)

    @cached_property
    def values(self) -> Floats:
        return np.zeros(0) if self.numbers is None else self.numbers[np.isfinite(self.numbers)]

    @property
    def has_fractions(self) -> bool:
        return bool((self.values % 1).any())

    @property
    def is_counter(self) -> bool:
        """Whether the column counts 1, 2, 3 and so on, through the file or in each auction."""
        values, steps = self.values, np.diff(self.values)
        if len(values) < 3 or self.has_fractions:
            return False
        is_dense = self.distinct == len(values) == np.ptp(values) + 1
        restarts = values.min() <= 1 and ((steps == 1) | (values[1:] == values.min())).all()
        return bool(restarts or (is_dense and (len(values) >= _ENOUGH_ROWS or values.min() > 99)))

    @cached_property
    def may_be_price(self) -> bool:
        values = self.values
        if not (values > 0).any() or (values < 0).mean() > 0.1 or (values >= _EPOCH).all():
            return False
        if self.is_called(_ID, _FLOOR):
            return False
        if self.is_called(_PRICE):
            return not (self.is_counter and len(values) >= _ENOUGH_ROWS)
        is_measure = self.is_called(_TIME, _MEASURE, _USER, _NAMELESS)
        if is_measure or self.is_counter or set(values) <= {0, 1}:
            return False
        only_grows = len(values) >= _ENOUGH_ROWS and (np.diff(values) >= 0).all()
        # Ids, codes and compact dates have one length, and are not round.
        lengths = self.cells.filter(self.cells != "").str.len_bytes()
        is_code = lengths.n_unique() == 1 and values.min() >= 1e4 and (values % 10).any()
        never_ties = self.distinct == len(values) >= _MOST_BIDS and (values % 10 > 0).mean() > 0.8
        is_code = is_code or never_ties or self.cells.str.contains(r"^0\d+$").any()
        return not (only_grows or (is_code and not self.has_fractions))

    @property
    def comes_in_runs(self) -> bool:
        return self.cells.rle().len() <= 1.1 * self.distinct

    @property
    def has_small_groups(self) -> bool:
        return len(self.cells) <= _MOST_BIDS * self.distinct

    @property
    def is_called_key(self) -> bool:
        is_id = self.is_called(_SALE) and self.is_called(_ID) and not self.is_called(_USER)
        return folded(self.name) in names.KEY_NAMES or (is_id and self.has_small_groups)

    def pairs_with(self, other: "_Column") -> int:
        return pl.DataFrame({"own": self.cells, "other": other.cells}).n_unique()


def likely_columns(head: pl.DataFrame, bid: str | None = None) -> Roles:
    """Guess the auction, bid and bidder columns from the first rows. Pass `bid` if it is known."""
    columns = [_Column(each) for each in head if _is_plain(each)]
    prices = [each for each in columns if each.name == bid or each.may_be_price]
    prices = [each for each in prices if not each.is_called_key]
    key = _key([each for each in columns if each.name != bid])
    prices = [each for each in prices if each is not key]
    if key is None or not key.is_called(_SALE):
        # An auction has one price paid, so a "key" with several prices paid is not the key.
        if (pair := _top_two(prices, bid)) and (key is None or _has_several_prices(pair[1], key)):
            return {"top_bid": [pair[0].name], "second_bid": [pair[1].name]}
        if bid is None and (wide := _one_per_bidder(prices, named_only=key is not None)):
            return {"bid": [each.name for each in wide]}
    if key is None:
        named = [each for each in prices if each.is_called(_PRICE)]
        bid = bid or (only[0].name if len(only := named or prices) == 1 else None)
        # A file may have each auction's first bid, then each one's second, and so on.
        if bid and (sale := next((each for each in columns if each.is_called_key), None)):
            return {"auction_id": [sale.name], "bid": [bid]}
        return {"top_bid": [bid]} if bid else {}
    found = {"auction_id": [key.name]}
    varying = [each for each in columns if each.pairs_with(key) > key.distinct]
    if bid := bid or _bid([each for each in prices if each in varying], key, columns):
        found["bid"] = [bid]
    if bidder := _bidder([each for each in varying if each.name != bid], key):
        found["bidder"] = [bidder]
    return found


def may_be_price(column: pl.Series) -> bool:
    """Whether a column could hold prices, and is not an id, a counter, a time or the like."""
    return _is_plain(column) and _Column(column).may_be_price


def _is_plain(column: pl.Series) -> bool:
    return not column.dtype.is_nested() and not column.dtype.is_temporal()


def is_row_counter(column: pl.Series) -> bool:
    """Whether a column's values are clearly row numbers, whatever the column is called."""
    if column.dtype.is_nested() or len(column) < 3 * _ENOUGH_ROWS:
        return False
    return (own := _Column(column)).is_counter and own.distinct > 2


def is_called_price(name: str) -> bool:
    """Whether a column name suggests a bid, and not an id, a floor or a price paid."""
    return _is_called(name, _PRICE) and not _is_called(name, _ID, _FLOOR, _SECOND)


def _is_called(name: str, *patterns: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[-100:]).lower()
    words = " ".join(re.findall(r"[^\W_]+|[#\u2116]", spaced))
    return any(re.search(pattern, words) for pattern in patterns)


def _key(columns: Sequence[_Column]) -> _Column | None:
    """Find the likely auction id column: one whose values repeat, mostly on adjacent rows."""
    called = [each for each in columns if folded(each.name) in names.KEY_NAMES]
    bidders = [each for each in columns if folded(each.name) in _BIDDER_NAMES]

    def fits(each: _Column) -> bool:
        rows = len(each.cells)
        if not (each.distinct <= 0.9 * rows and (each.cells != "").all()) or each.has_fractions:
            return False
        if each in called:
            return True
        is_other = each.is_called(_TIME, _USER, _BIDDER, _PRICE, _MEASURE)
        if is_other or each.distinct == 1 or not each.has_small_groups:
            return False
        if each.is_called(_SALE):
            return each.comes_in_runs or rows <= 20 * each.distinct
        is_time = each.cells.str.contains(r"^(\d{4}-\d\d-\d\d|\d\d?[:/.]\d\d?[:/.]\d)").all()
        bid_once = all(bidder.pairs_with(each) >= 0.7 * rows for bidder in bidders)
        return each.comes_in_runs and bid_once and not is_time and not each.is_called(_PLACE)

    # If a sale's id is unique per row, a column that repeats is a user, a page or a day.
    is_whole = any(each.is_called_key and each.distinct == len(each.cells) for each in columns)
    keys = [each for each in called or columns if fits(each)]
    keys = [each for each in keys if each.is_called(_SALE) or not is_whole]
    return max(keys, key=lambda each: (each.is_called(_SALE), each.distinct), default=None)


def _top_two(prices: Sequence[_Column], top: str | None) -> tuple[_Column, _Column] | None:
    """Find the likely top and second bid: two price columns where the second is never higher."""
    found = []
    for first, second in permutations(prices[:12], 2):
        if first.numbers is None or second.numbers is None or top not in (None, first.name):
            continue
        gaps = np.nan_to_num(first.numbers) - np.nan_to_num(second.numbers)
        score = first.is_called(_PRICE, r"top|high|first|win|best") + second.is_called(_SECOND)
        # With no names to go by, a floor or another quantity could pass for a second bid.
        is_alike = second.distinct > first.distinct / 2 and _have_similar_size([first, second])
        is_alike = is_alike and first.is_called(_PRICE) == second.is_called(_PRICE)
        is_convincing = second.is_called(_SECOND) or (len(gaps) >= _ENOUGH_ROWS and is_alike)
        if is_convincing and (gaps >= 0).all() and (gaps > 0).any():
            found.append(((score, np.nansum(first.numbers + second.numbers)), (first, second)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _has_several_prices(second: _Column, key: _Column) -> bool:
    paid = pl.DataFrame({"key": key.cells, "paid": second.numbers}, nan_to_null=True)
    paid = paid.filter(pl.col("paid") > 0)
    return paid.n_unique() > paid["key"].n_unique()


def _one_per_bidder(prices: Sequence[_Column], named_only: bool) -> list[_Column]:
    """Find columns that each hold one bidder's bids, such as `bid_a` and `bid_b`."""
    prices = [each for each in prices if not each.is_called(_SECOND, r"top|high|win|best|total")]
    groups: dict[tuple[int, str], list[_Column]] = {}
    for each in prices:
        words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", each.name).lower())
        for at in range(len(words)):
            groups.setdefault((at, " ".join(words[:at] + words[at + 1 :])), []).append(each)
    named = [own for (_, stem), own in groups.items() if re.search(f"bid|{_PRICE}|{_BIDDER}", stem)]
    bare = [each for each in prices if each.has_fractions and not each.is_called(_PRICE)]
    has_no_other = not named_only and not any(each.is_called(_PRICE) for each in prices)
    for group in (*sorted(named, key=len, reverse=True), bare if has_no_other else []):
        if len(group) > 1 and _have_similar_size(group) and not _are_proportional(group):
            return group
    return []


def _are_proportional(prices: Sequence[_Column]) -> bool:
    """Whether the first two price columns keep a fixed ratio, as net and gross prices do."""
    first, second = (each.numbers for each in prices[:2])
    assert first is not None and second is not None
    both = (first > 0) & (second > 0)
    ratios = first[both] / second[both]
    return len(ratios) > 2 and bool(ratios.std() < 0.05 * ratios.mean())


def _have_similar_size(prices: Sequence[_Column]) -> bool:
    typical = [np.median(each.values[each.values > 0]) for each in prices if each.values.any()]
    return bool(typical and max(typical) <= 10 * min(typical))


def _bid(prices: Sequence[_Column], key: _Column, columns: Sequence[_Column]) -> str | None:
    named = [each for each in prices if each.is_called(_PRICE)]
    # If an auction's rows are not adjacent, the bid cannot be told from other decimal columns.
    if not named and not key.comes_in_runs and sum(each.has_fractions for each in columns) > 1:
        return None
    choices = named or [each for each in prices if not each.is_called(_BIDDER)]
    choices.sort(key=lambda c: (c.is_called(_SECOND), not c.has_fractions, -c.distinct))
    return choices[0].name if choices else None


def _bidder(varying: Sequence[_Column], key: _Column) -> str | None:
    """Find the likely bidder column, whose values recur across auctions but not within one."""
    rows = len(key.cells)

    def fits(each: _Column) -> bool:
        if each.has_fractions or each.is_called(_TIME, _MEASURE, _PRICE):
            return False
        if each.is_called(_BIDDER, _USER):
            return True
        if folded(each.name) in map(folded, names.OF_THE_BID + names.STATUS):
            return False
        recurs = each.distinct < min(rows, max(rows / 2, 10))
        return recurs and not each.is_counter and each.pairs_with(key) >= 0.9 * rows

    def rank(each: _Column) -> tuple[bool, bool, int]:
        return each.is_called(_BIDDER), each.numbers is None, each.pairs_with(key)

    return max(choices, key=rank).name if (choices := list(filter(fits, varying))) else None
