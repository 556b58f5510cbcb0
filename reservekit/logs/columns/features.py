"""Feature columns: numbers or categories."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import nameless
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.numbers import NumberStyle
from reservekit.market.policies.policy import Feature


def settle_kind(feature: Feature, heads: Sequence[pl.Series]) -> Feature:
    """`auto` becomes `number` if every file's first rows are numbers, and `category` if not."""
    for head in heads:
        require_plain(head)
    if feature.kind != "auto":
        return feature
    return replace(feature, kind="number" if all(map(_holds_numbers, heads)) else "category")


def require_plain(column: pl.Series) -> None:
    """Refuse a column of lists or the like while its name is still at hand."""
    as_text(column.clear())


def _holds_numbers(head: pl.Series) -> bool:
    if head.dtype.is_numeric() or head.dtype == pl.Null:
        return True
    text = as_text(nameless(head))
    if text.str.contains(r"^0\d").any():
        return False
    readings = [NumberStyle(mark, grouped=True).read(text) for mark in ".,"]
    return any(
        (read.unreadable is None or not read.unreadable.any()) and not np.isinf(read.values).any()
        for read in readings
    )
