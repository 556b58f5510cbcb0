"""The sweep's terms summed in narrow cells of price, so that a row's curve fits in memory."""

import math
from collections.abc import Sequence

import numpy as np

from reservekit.core.arrays import Floats, Ints, factorize, sum_by
from reservekit.solvers.shared.sweep import Terms

_MANTISSA = 52
_MOST_CELLS, _USUAL_DOUBLINGS = 2**21, 8
_BITS = (3, 10)


class PriceCells:
    """Each doubling of the price has up to 1,024 cells, and fewer where there are many rows."""

    def __init__(self, rows: int) -> None:
        bits = int(np.clip(math.log2(_MOST_CELLS / _USUAL_DOUBLINGS / max(rows, 1)), *_BITS))
        self._shift = _MANTISSA - bits

    def _cell(self, price: Floats) -> Ints:
        """Prices order as their bits do."""
        return (price + 0.0).view(np.int64) >> self._shift

    def round_down(self, price: Floats) -> Floats:
        return (self._cell(price) << self._shift).view(np.float64)

    def round_up(self, price: Floats) -> Floats:
        cell = self._cell(price) + (self.round_down(price) < price)
        return (cell << self._shift).view(np.float64)

    def summed(self, parts: Sequence[Terms]) -> Terms:
        """From terms in any order, one for each row and cell, at the lowest price in the cell.

        Terms at a price of 0 are left out. They are bends, which change no value there.
        """
        row, price, slope, constant = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("group", "price", "slope", "constant")
        )
        if not (kept := price > 0).all():
            row, price, slope, constant = row[kept], price[kept], slope[kept], constant[kept]
        cell = self._cell(price)
        cell -= cell.min(initial=2**62)
        width = int(cell.max(initial=0)) + 1
        distinct, place = factorize(row.astype(np.int64) * width + cell)
        lowest = np.full(len(distinct), np.inf)
        np.minimum.at(lowest, place, price)
        sums = (sum_by(place, each, len(distinct)) for each in (slope, constant))
        return Terms(distinct // width, lowest, *sums)
