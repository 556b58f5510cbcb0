"""The levels of a category feature, the same however a file spells a whole number or a time."""

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, nameless

_TIME = r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)"
_RESPELLINGS = (
    (r"^(-?\d+)\.0+$", "${1}"),
    (_TIME + r"(?:\.0+|(\.\d*[1-9])0*)?(Z|[+-][\d:]+)?$", "${1} ${2}${3}${4}"),
    (_TIME + r"(\.\d+)?(?:Z|\+00(?::?00)?)$", "${1} ${2}${3}Z"),
    (_TIME + r"(\.\d+)?([+-]\d\d)(\d\d)$", "${1} ${2}${3}${4}:${5}"),
)


def as_levels(column: pl.Series) -> pl.Series:
    """`1.0` is `1`. `1.10` is not `1.1`, nor `01` `1`: they may be versions or codes."""
    cells = nameless(column)
    texts = cells.unique()
    levels = texts = texts.filter(texts.str.contains(r"^-?\d+[.-]"))
    for pattern, spelling in _RESPELLINGS:
        levels = levels.str.replace(pattern, spelling)
    if levels.equals(texts):
        return column
    return cells.replace(texts, levels).alias(column.name)


def level_codes(column: pl.Series, levels: pl.Series) -> Ints:
    """Each cell's place among the levels, or the number of levels if it is none of them."""
    if levels.is_empty() or column.is_empty():
        return np.zeros(len(column), np.int32)
    codes, cells = pl.Series(np.arange(len(levels), dtype=np.int32)), nameless(as_levels(column))
    return cells.replace_strict(levels, codes, default=len(levels)).cast(pl.Int32).to_numpy()
