"""Frames made small for the disk: whole numbers and cents go in the narrowest type that fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import lattice_codes


@dataclass(frozen=True)
class _Narrow:
    """The column is `steps + least`, over `scale` if it has one."""

    name: str
    steps: NDArray[Any]
    least: np.signedinteger[Any]
    scale: float | None

    def widened(self) -> pl.Series:
        whole = self.steps.astype(self.least.dtype)
        whole += self.least
        return pl.Series(self.name, whole if self.scale is None else whole / self.scale)


Packed = list[pl.Series | _Narrow]


def pack(frame: pl.DataFrame) -> Packed:
    return [_narrowed(column) or column for column in frame]


def unpack(packed: Packed) -> pl.DataFrame:
    return pl.DataFrame([each.widened() if isinstance(each, _Narrow) else each for each in packed])


def _narrowed(column: pl.Series) -> _Narrow | None:
    if column.dtype not in (pl.Int32, pl.Int64, pl.Float64) or column.has_nulls():
        return None
    whole, scale = column.to_numpy(), None
    if column.dtype == pl.Float64:
        if (coded := lattice_codes(whole)) is None:
            return None
        whole, scale = coded
    least = whole.min()
    narrow = np.min_scalar_type(int(whole.max()) - int(least))
    return _Narrow(column.name, (whole - least).astype(narrow), least, scale)
