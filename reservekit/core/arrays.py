"""Array types, and numpy helpers for sorting, grouping and rounding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
Digests = NDArray[np.uint64]

_SPARSEST = 12
"""With up to this many possible codes per entry, a look-up table is faster than sorting."""


C = TypeVar("C", bound="Columns")


@dataclass(frozen=True, eq=False)
class Columns:
    """A base for dataclasses whose fields are the columns of a table: equally long arrays."""

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The fields by name, without any that are None."""
        every = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: column for name, column in every.items() if column is not None}

    def __getitem__(self: C, rows: slice | Ints | Flags) -> C:
        return replace(self, **{name: column[rows] for name, column in self.columns.items()})


def concat(parts: Sequence[C], spans: Sequence[slice] | None = None) -> C:
    """Stack dataclasses of arrays, field by field. `spans` picks the rows to take from each."""
    sliced = list(zip(map(vars, parts), spans or [slice(None)] * len(parts), strict=True))
    joined = {name: [part[name][span] for part, span in sliced] for name in parts[0].columns}
    return replace(parts[0], **{name: np.concatenate(each) for name, each in joined.items()})


def without_name(column: pl.Series) -> pl.Series:
    """The series with no name, since polars would read a name such as `^a$` as a pattern."""
    return column.alias("")


def filled(column: pl.Series, missing: float) -> NDArray[Any]:
    """The series as a numpy array with `missing` for nulls. `to_numpy` alone fills them slowly."""
    return (without_name(column).fill_null(missing) if column.has_nulls() else column).to_numpy()


def taken(column: pl.Series, rows: Ints) -> pl.Series:
    """Return `column[rows]`. Integers go through numpy, to avoid waking polars' threads."""
    if column.dtype == pl.Int64 and not column.has_nulls():
        return pl.Series(column.name, column.to_numpy().take(rows))
    return column[rows]


def order_by(*keys: Ints) -> Ints:
    """The indices that stably sort by non-negative integer keys, the most significant key first.

    Keys and position are packed into one integer where they fit, since sorting plain integers is
    several times faster than an indirect sort.
    """
    count = len(keys[0])
    if count == 0:
        return np.zeros(0, np.int64)
    position_bits = (count - 1).bit_length()
    widths = [int(key.max()).bit_length() for key in keys]
    if position_bits + sum(widths) > 63:
        if len(keys) == 1:
            return np.argsort(keys[0], kind="stable")
        order = order_by(*keys[1:])
        return order[order_by(keys[0][order])]
    packed = keys[0].astype(np.int64)
    for key, width in zip(keys[1:], widths[1:], strict=True):
        packed <<= width
        packed |= key
    packed <<= position_bits
    packed |= np.arange(count)
    packed.sort()
    packed &= (1 << position_bits) - 1
    return packed


def order_of(values: Floats) -> Ints:
    """The indices that stably sort floats, with NaN last. It is a faster stable `np.argsort`.

    Sorting by the leading bits gives nearly that order, and a merge sort quickly finishes it.
    """
    bits = (values + 0.0).view(np.int64)  # Adding turns -0.0 into 0.0.
    rising = (bits ^ ((bits >> 63) | np.int64(-(2**63)))).view(np.uint64)
    nearly = order_by((rising >> np.uint64(len(values).bit_length() + 1)).view(np.int64))
    return nearly[np.argsort(values[nearly], kind="stable")]


def price_codes(prices: Floats) -> Ints:
    """Non-negative integers that sort and tie exactly as the prices do."""
    return coded_prices(prices)[0]


def coded_prices(prices: Floats) -> tuple[Ints, Callable[[Ints], Floats]]:
    """Integer codes that sort as the prices do, and a function from codes back to prices."""
    if (coded := fixed_point_codes(prices)) is not None:
        return coded[0], lambda codes: codes / coded[1]
    distinct, codes = np.unique(prices, return_inverse=True)
    return codes, distinct.take


def fixed_point_codes(prices: Floats) -> tuple[Ints, float] | None:
    """Scale prices to exact integers by 100, 1e4 or 1e6. Return them and the scale, or None."""
    if not len(prices) or not prices.min() >= 0:
        return None
    few = prices[:64]  # These rule out most scales cheaply.
    for scale in (1e2, 1e4, 1e6):
        if few.max() < 2**40 and np.array_equal(np.rint(few * scale) / scale, few):
            if not prices.max() * scale < 2**40:
                break
            codes = prices * scale
            if np.array_equal(np.rint(codes, out=codes) / scale, prices):
                return codes.astype(np.int64), scale
    return None


def run_starts(*columns: NDArray[Any]) -> Ints:
    """The first index of each stretch of consecutive rows that are equal in every column."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def run_lengths(starts: Ints, total: int) -> Ints:
    """The size of each block of consecutive rows, given the blocks' starts and the row count."""
    return np.diff(starts, append=total)


def run_numbers(starts: Ints, total: int) -> Ints:
    """Number each row by the block that it is in: starts [0, 2] and total 3 give [0, 0, 1]."""
    return np.repeat(np.arange(len(starts)), run_lengths(starts, total))


def run_positions(counts: Ints) -> tuple[Ints, Ints]:
    """Each item's block and place in it: block sizes [2, 1] give [0, 0, 1] and [0, 1, 0]."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def expand_ranges(first: Ints, end: Ints) -> tuple[Ints, Ints]:
    """List the integers in all ranges `first[i]:end[i]`, as arrays of (`i`, integer)."""
    span, place = run_positions(end - first)
    return span, first[span] + place


def packed_runs(sizes: Ints, most: int) -> list[tuple[int, int]]:
    """Split items into (start, end) ranges of total size up to `most`, or of one larger item."""
    ends = np.cumsum(sizes)
    runs, first = [], 0
    while first < len(sizes):
        fitting = np.searchsorted(ends, ends[first] - sizes[first] + most, side="right")
        runs.append((first, max(int(fitting), first + 1)))
        first = runs[-1][1]
    return runs


def aligned_pieces(
    keys: Sequence[Ints], entries: int, cuts: Sequence[int] = (0, 2**63 - 1)
) -> list[tuple[slice, list[slice]]]:
    """Cut several sorted arrays at the same key values, into chunks that fit the CPU cache.

    Returns each chunk's range of keys, and its slice of each array. A chunk has about `entries`
    entries in all. `cuts` must hold the lowest key and one past the highest, and may force others.
    """
    step = max(entries // len(keys) // 4, 1)
    sample = np.sort(np.concatenate([own[step::step] for own in keys]))
    cuts = np.union1d(cuts, sample[entries // step - 1 :: entries // step]).tolist()
    bounds = np.array([np.searchsorted(own, cuts) for own in keys]).T.tolist()
    return [
        (slice(*ends), list(map(slice, *spans)))
        for ends, spans in zip(pairwise(cuts), pairwise(bounds), strict=True)
    ]


def factorize(codes: Ints) -> tuple[Ints, Ints]:
    """The sorted distinct values of non-negative codes, and each code's index among those."""
    if len(codes) == 0 or codes.max() > _SPARSEST * len(codes) + 65_536:
        order, own = order_by(codes), np.empty(len(codes), np.int64)
        starts = run_starts(ordered := codes.take(order))
        own[order] = run_numbers(starts, len(codes))
        return ordered.take(starts), own
    seen = np.zeros(int(codes.max()) + 1, bool)
    seen[codes] = True
    distinct, place = np.flatnonzero(seen), np.empty(len(seen), np.int32)
    place[distinct] = np.arange(len(distinct), dtype=np.int32)
    return distinct, place.take(codes)


def place_finder(distinct: Ints) -> Callable[[Ints], Ints]:
    """Return a function that finds codes' indices in the sorted `distinct`. Each must be in it."""
    if not len(distinct) or distinct[-1] > _SPARSEST * len(distinct) + 2**21:
        return distinct.searchsorted
    place = np.zeros(distinct[-1] + 1, np.int32)
    place[distinct] = np.arange(len(distinct), dtype=np.int32)
    return place.take


def sum_by(group: Ints, values: NDArray[Any], groups: int) -> Floats:
    """Sum the values by their `group` number, which runs from 0 to `groups - 1`."""
    return np.bincount(group, values, groups).astype(np.float64, copy=False)


def sums_by_code(codes: Ints, rows: Floats) -> tuple[Ints, Floats]:
    """Sum the columns of a matrix that share a code. Return the sorted codes and the sums."""
    distinct, place = factorize(codes)
    place, sums = place.astype(np.intp, copy=False), np.empty((len(rows), len(distinct)))
    for row, total in zip(rows, sums, strict=True):
        total[:] = sum_by(place, row, len(distinct))
    return distinct, sums


def sums_by_price(group: Ints, price: Floats, *values: Floats) -> tuple[Ints, Floats, list[Floats]]:
    """The sorted distinct (group, price) pairs, and the sum of each array of values per pair."""
    codes, price_of = coded_prices(price)
    most_cells = _SPARSEST * len(codes)
    distinct, rank = factorize(codes) if codes.max(initial=0) <= most_cells else (None, codes)
    if distinct is not None and len(distinct) * (int(group.max(initial=0)) + 1) <= most_cells:
        cells, place = factorize(group.astype(np.int64, copy=False) * len(distinct) + rank)
        group = cells // max(len(distinct), 1)
        codes = distinct.take(cells - group * len(distinct))
    else:
        order = order_by(group, codes)
        group, codes, values = group[order], codes[order], tuple(each[order] for each in values)
        starts = run_starts(group, codes)
        group, codes, place = group[starts], codes[starts], run_numbers(starts, len(order))
    return group, price_of(codes), [sum_by(place, each, len(group)) for each in values]


def sums_to_run_end(values: Floats, starts: Ints) -> Floats:
    """Sum the values from each row to the end of its block. Blocks begin at `starts`.

    The sum is reset between blocks, so a block of cents loses no precision beside one of billions.
    """
    if len(values) == 0:
        return values
    totals = np.add.reduceat(values, starts)
    padded = np.insert(values, starts, -totals)
    sums = np.cumsum(padded[::-1])[::-1]
    resets = starts + np.arange(len(starts))
    left_over = np.append(sums[resets[1:]], 0.0)
    return np.delete(sums, resets) - np.repeat(left_over, run_lengths(starts, len(values)))


def between_columns(rows: Floats, at: Floats) -> Floats:
    """Read each row at the fractional column indices in `at`, by clamped linear interpolation."""
    at = np.clip(at, 0, rows.shape[1] - 1)
    left = np.minimum(at.astype(np.int64), rows.shape[1] - 2)
    below, above = (np.take_along_axis(rows, left + step, axis=1) for step in (0, 1))
    return below + (above - below) * (at - left)


def refined_peaks(rows: Floats, best: Ints) -> tuple[Ints, Floats]:
    """Fit a parabola around each row's column `best`. Return its peak as (column, offset)."""
    best = np.clip(best, 1, rows.shape[1] - 2)
    before, at, after = np.take_along_axis(rows, best[:, None] + np.arange(-1, 2), axis=1).T
    shift = (after - before) / (2 * np.maximum(2 * at - before - after, 1e-30))
    return best, np.clip(shift, -1, 1)


def round_sig(values: Floats, digits: int = 14) -> Floats:
    """Round to significant digits to remove floating-point noise, so that 10 * 1.1 is 11."""
    return pl.Series(values).round_sig_figs(digits).to_numpy()


def round_total(total: float) -> float:
    """Round a sum to 14 significant digits. Later digits depend on the order of the additions."""
    return float(f"{total:.14g}")


def mix_bits(words: Digests) -> Digests:
    """Hash 64-bit integers one to one, by the SplitMix64 finaliser."""
    mixed = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def unmix_bits(mixed: Digests) -> Digests:
    """Return the 64-bit integers that `mix_bits` turns into these."""
    words = mixed.copy()
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        words ^= (words >> np.uint64(shift)) ^ (words >> np.uint64(2 * shift))
        words *= np.uint64(pow(factor, -1, 2**64))
    return words - np.uint64(0x9E3779B97F4A7C15)


def generator(seed: int, *purpose: int) -> "np.random.Generator":
    """A random generator for any seed, even a negative one. Each `purpose` is another stream."""
    return np.random.default_rng([seed % 2**64, *purpose])
