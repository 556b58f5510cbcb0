"""Prices with more digits than a float holds, such as bids in wei.

The nearest float may lie above the price, and a reserve set there would turn that very bid away.
"""

import math
import re
from decimal import Decimal

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, as_typed, nameless

EXACT = 2.0**53
_LONG = r"^[^eE]*[1-9](?:[.,]?[0-9]){16,}[1-9][^eE]*$"
_LEAST_BYTES = 18
_KEPT = 15


def has_long_numbers(column: pl.Series) -> bool:
    """Whether a column that was parsed as floats must be parsed again, as text."""
    return column.dtype == pl.Float64 and bool((nameless(column).max() or 0) >= EXACT)  # type: ignore[operator]


def has_long_cells(head: pl.Series) -> bool:
    if head.dtype not in (pl.String, pl.Decimal):
        return False
    text = nameless(head).cast(pl.String)
    return bool(text.filter(text.str.len_bytes() >= _LEAST_BYTES).str.contains(_LONG).any())


def never_above(values: Floats, cells: pl.Series, decimal: str, long: bool) -> Floats:
    """The values, each one float lower if it, or the number that it prints as, is over its cell."""
    if cells.dtype.is_float() or not (long or (values >= EXACT).any()):
        return values
    text = nameless(cells).cast(pl.String)
    suspect = (values >= EXACT) | (long & text.str.contains(_LONG).fill_null(False).to_numpy())
    rows, values = np.flatnonzero(suspect & np.isfinite(values) & (values > 0)), values.copy()
    mark = decimal if cells.dtype == pl.String else "."
    others = re.compile(rf"^\D*[^\d{mark}]|[^\d{mark}]|[{mark}]\D*$")
    for row, cell, value in zip(rows, text.gather(rows), values[rows].tolist(), strict=True):
        if re.search(r"\d[eE][-+]?\d", cell):
            continue
        digits = others.sub("", cell).replace(mark, ".")
        logged = Decimal(digits)
        if value >= EXACT:
            above = max(Decimal(value), Decimal(repr(value))) > logged
        else:  # A float that was printed in full is that float.
            places = len(digits.partition(".")[2])
            above = Decimal(repr(value)) > logged and f"{value:.{places}f}" != digits
        if above:
            values[row] = math.nextafter(value, 0)
    return values


def scaled(values: Floats, scale: Floats | float) -> Floats:
    """The product as it would be typed, so that 70,000 micros are 0.07 and clear that reserve.

    A whole number with more digits than the product keeps is cut short, and not rounded.
    """
    if np.all(scale == 1):
        return values
    if (long := (values >= 10.0**_KEPT) & np.isfinite(values)).any():
        step = 10.0 ** (np.floor(np.log10(np.where(long, values, 1.0))) - _KEPT + 1)
        cut = as_typed(np.floor(values / step) * step, _KEPT)
        values = np.where(long & (as_typed(values, _KEPT) > values), cut, values)
    return as_typed(values * scale, _KEPT)
