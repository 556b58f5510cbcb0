"""Keys as text, whatever type a file gave them, and as small integer codes."""

import numpy as np
import polars as pl

from reservekit.errors import InputError, quoted
from reservekit.market.arrays import Ints, factorize

PADDING = " \u00a0\u202f\ufeff"


def as_text(column: pl.Series) -> pl.Series:
    """The column without padding, with "" for a missing value. 7.0 in a float column is `7`."""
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
            f"column {quoted(column.name)} holds values of type {column.dtype}",
            "Use a column of text or numbers.",
        )
    else:
        text = column.cast(pl.String).str.strip_chars(PADDING)
    return text.fill_null("") if text.has_nulls() else text


def encode(column: pl.Series) -> tuple[Ints, pl.Series]:
    """A code for each row, and the text of each code. The texts are distinct and sorted."""
    raw = _any_codes(column)
    distinct, place = factorize(raw)
    example = np.zeros(len(distinct), np.int64)
    example[place] = np.arange(len(place))
    texts = as_text(column.gather(example))
    ranks = texts.rank("dense").to_numpy().astype(np.int32) - 1
    return ranks[place], texts.unique().sort()


def encode_rows(columns: list[pl.Series], count: int) -> tuple[Ints, pl.DataFrame]:
    """`encode` for several columns together."""
    codes: Ints = np.zeros(count, np.int32)
    values: list[pl.Series] = []
    for column in columns:
        own, texts = encode(column)
        if values:
            pairs, codes = factorize(codes.astype(np.int64) * len(texts) + own)
            earlier, last = np.divmod(pairs, max(len(texts), 1))
            values = [*(value.gather(earlier) for value in values), texts.gather(last)]
        else:
            codes, values = own, [texts]
    return codes.astype(np.int32, copy=False), pl.DataFrame(values)


def _any_codes(column: pl.Series) -> Ints:
    """Non-negative integers that are equal where the values are."""
    if column.dtype.is_integer() and len(column) and not column.has_nulls():
        low, high = column.min(), column.max()
        if isinstance(low, int) and isinstance(high, int) and low >= 0 and high < 2**62:
            return column.cast(pl.Int64).to_numpy()
    if not isinstance(column.dtype, pl.Categorical | pl.Enum):
        text = column if column.dtype == pl.String else as_text(column)
        column = text.cast(pl.Categorical(pl.Categories.random()))
    codes = column.to_physical().cast(pl.Int64)
    return ((codes + 1).fill_null(0) if codes.has_nulls() else codes).to_numpy()
