"""Turns columns of ids or labels into trimmed text, and that text into small integer codes."""

import math

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, factorize, filled, without_name
from reservekit.core.errors import InputError, quoted

PADDING = " \u00a0\u202f\ufeff"

_SLOT_BITS = (17, 20)
_FEW = 2_000
_SAMPLE_STEP = 8
_NO_ROWS = np.zeros(0, np.int64)


def as_text(column: pl.Series, padded: bool = True) -> pl.Series:
    """Return a column as trimmed text, with "" for a missing value and `7` for the float 7.0.

    Pass `padded=False` to skip the trimming when no cell has spaces around it.
    """
    name, column = column.name, without_name(column)
    if column.dtype.is_float():
        column = column.fill_nan(None)
        text = column.cast(pl.String).str.strip_suffix(".0")
    elif column.dtype == pl.Binary:
        try:
            text = column.cast(pl.String)
        except pl.exceptions.PolarsError:
            text = column.bin.encode("hex")
    elif column.dtype.is_nested() or column.dtype in (pl.Object, pl.Duration):
        raise InputError(
            f"column {quoted(name)} holds values of type {column.dtype}",
            "Use a column of text or numbers.",
        )
    else:
        text = column.cast(pl.String)
        text = text.str.strip_chars(PADDING) if padded else text
    return (text.fill_null("") if text.has_nulls() else text).alias(name)


def encode(
    column: pl.Series, dictionary: pl.Series | None = None, blank: Ints = _NO_ROWS
) -> tuple[Ints, pl.Series]:
    """Dictionary-encode a column: return a code per row, and the sorted distinct texts.

    If `dictionary` is given, the column holds indices into it. The `blank` rows count as missing.
    """
    if dictionary is None:
        if len(blank) and without_name(column)[blank].null_count() < len(blank):
            kept = np.ones(len(column), bool)
            kept[blank] = False
            column = pl.select(pl.when(pl.Series(kept)).then(column)).to_series()
        slot, example = _slots(column)
        used = np.flatnonzero(example >= 0)
        ranks, texts = _ranked(column[example[used]])
    else:
        slot = filled(without_name(column), len(dictionary)).astype(np.int64)
        slot[blank] = len(dictionary)
        used = _used(slot, len(dictionary) + 1)
        ranks, texts = _ranked(dictionary.alias(column.name), used)
    code = np.zeros(used.max(initial=0) + 1, np.int32)
    code[used] = ranks
    return code.take(slot), texts.alias(column.name)


def _ranked(values: pl.Series, used: Ints | None = None) -> tuple[Ints, pl.Series]:
    """Return each value's rank among the distinct values as text, and those texts in order."""
    # For a few texts, Python is faster than waking polars' threads.
    if values.dtype == pl.String and len(values) <= _FEW:
        cells = [*values.to_list(), None]
        cells = cells[:-1] if used is None else [cells[at] for at in used.tolist()]
        own = [(cell or "").strip(PADDING) for cell in cells]
        place = {text: at for at, text in enumerate(sorted(set(own)))}
        ranks = np.array([place[text] for text in own], np.int32)
        return ranks, pl.Series(list(place), dtype=pl.String)
    if used is not None:
        values = without_name(values).extend_constant(None, 1)[used].alias(values.name)
    texts = without_name(as_text(values))
    return texts.rank("dense").to_numpy().astype(np.int32) - 1, texts.unique().sort()


def encode_rows(
    columns: list[tuple[pl.Series, pl.Series | None]], count: int
) -> tuple[Ints, pl.DataFrame]:
    """Dictionary-encode several columns together: return a code per row, and the distinct rows."""
    sizes = [len(each) + 1 for _, each in columns if each is not None]
    if len(sizes) == len(columns) > 1 and math.prod(sizes) <= count:
        # Combining the dictionary indices into one number first is about three times faster.
        slot = np.zeros(count, np.int32)
        for (column, _), size in zip(columns, sizes, strict=True):
            slot *= size
            np.add(slot, filled(column, size - 1), out=slot, casting="unsafe")
        used = _used(wide := slot.astype(np.int64), math.prod(sizes))
        pairs = zip(columns, np.unravel_index(used, sizes), strict=True)
        distinct = [(pl.Series(column.name, own), known) for (column, known), own in pairs]
        code = np.zeros(math.prod(sizes), np.int32)
        code[used], texts = _encode_each(distinct, len(used))
        return code.take(wide), texts
    return _encode_each(columns, count)


def _encode_each(
    columns: list[tuple[pl.Series, pl.Series | None]], count: int
) -> tuple[Ints, pl.DataFrame]:
    codes: Ints = np.zeros(count, np.int32)
    values: list[pl.Series] = []
    for column, dictionary in columns:
        own, texts = encode(column, dictionary)
        if values:
            pairs, codes = factorize(codes.astype(np.int64) * len(texts) + own)
            earlier, last = np.divmod(pairs, max(len(texts), 1))
            values = [*(value[earlier] for value in values), texts[last]]
        else:
            codes, values = own, [texts]
    return codes.astype(np.int32, copy=False), pl.DataFrame(values)


def _used(slot: Ints, slots: int) -> Ints:
    """Return the distinct values of an array of integers, all of which are below `slots`."""
    seen = np.zeros(slots, bool)
    seen[slot[::_SAMPLE_STEP]] = True
    if seen[:-1].all():
        seen[-1] = seen[-1] or slot.max(initial=-1) == slots - 1
    else:
        seen[slot] = True
    return np.flatnonzero(seen)


def _slots(column: pl.Series) -> tuple[Ints, Ints]:
    """Give each row an integer, such that only rows with equal values share one.

    Also return an array that maps each integer to a row that has it, or to -1 if none does.
    """
    name, column = column.name, without_name(column)
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        slot = filled(column.to_physical().cast(pl.Int64), -1) + 1
        if slot.max(initial=0) > 2**20:
            slot = factorize(slot)[1]
        return slot, _examples(slot, int(slot.max(initial=0)) + 1)
    if column.dtype != pl.String and not column.dtype.is_integer():
        column = without_name(as_text(column.alias(name)))
    # With few distinct values, the hash's top bits separate them, which is faster than a cast.
    hashes = column.hash().to_numpy()
    for bits in _SLOT_BITS:
        slot = (hashes >> np.uint64(64 - bits)).view(np.int64)
        example = _examples(slot, 2**bits)
        if len(hashes) == 0 or np.array_equal(hashes.take(example).take(slot), hashes):
            return slot, example
        if np.count_nonzero(example >= 0) > 2**10:
            break
    return _slots(column.cast(pl.String).cast(pl.Categorical(pl.Categories.random())))


def _examples(slot: Ints, slots: int) -> Ints:
    example = np.full(slots, -1, np.int32)
    example[slot] = np.arange(len(slot), dtype=np.int32)
    return example
