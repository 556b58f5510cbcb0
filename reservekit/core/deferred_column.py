"""A column that is seldom looked at, and so is fetched or gathered only then."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import Ints, taken, without_name

RowSelection = Ints | slice
_ALL = slice(None)


@dataclass(frozen=True)
class DeferredColumn:
    """`fetch` gives the cells of some rows, and `nbytes` is the memory that is held meanwhile.

    It may rest on a file or on a far longer column, so a copy for another process is a plain one.
    """

    fetch: Callable[[RowSelection], pl.Series]
    length: int
    nbytes: int

    def __len__(self) -> int:
        return self.length

    def __reduce__(self) -> str | tuple[Any, ...]:
        return fetched, (self.fetch(_ALL),)


def fetched(column: pl.Series | DeferredColumn, rows: RowSelection = _ALL) -> pl.Series:
    return column.fetch(rows) if isinstance(column, DeferredColumn) else column[rows]


def take_deferred(column: pl.Series | DeferredColumn, rows: Ints) -> pl.Series | DeferredColumn:
    """Whole numbers are taken at once, which is quick and lets go of the others."""
    if isinstance(column, pl.Series) and column.dtype == pl.Int64:
        return taken(column, rows)
    return DeferredColumn(partial(_taken, column, rows), len(rows), rows.nbytes)


def _taken(column: pl.Series | DeferredColumn, kept: Ints, rows: RowSelection) -> pl.Series:
    return fetched(column, kept[rows])


def joined(columns: Sequence[pl.Series | DeferredColumn]) -> pl.Series | DeferredColumn:
    """Late if any of them is."""
    if all(isinstance(column, pl.Series) for column in columns):
        return pl.concat([fetched(column) for column in columns])
    fetchers = [
        each.fetch if isinstance(each, DeferredColumn) else partial(fetched, each)
        for each in columns
    ]
    ends = np.cumsum([len(column) for column in columns])
    return DeferredColumn(
        partial(_from_each, fetchers, ends), int(ends[-1]), sum(map(bytes_held, columns))
    )


def _from_each(
    fetchers: Sequence[Callable[[RowSelection], pl.Series]], ends: Ints, rows: RowSelection
) -> pl.Series:
    rows = np.arange(ends[-1])[rows]
    order = np.argsort(rows)
    parts = np.split(rows[order], np.searchsorted(rows[order], ends[:-1]))
    wanted = zip(fetchers, parts, np.append(0, ends[:-1]), strict=True)
    cells = [
        fetch(own - first) for at, (fetch, own, first) in enumerate(wanted) if len(own) or not at
    ]
    return pl.concat(cells)[np.argsort(order)]


def bytes_held(column: pl.Series | DeferredColumn) -> int:
    if isinstance(column, DeferredColumn):
        return column.nbytes
    return int(column.estimated_size()) + 16 * len(column) * (column.dtype == pl.String)


@dataclass(frozen=True)
class PackedText:
    """Texts end to end, and then eight zeros. Text `i` is `octets[starts[i]:starts[i + 1]]`.

    Cells that polars has gathered from a column keep the whole of that column in memory.
    """

    name: str
    octets: NDArray[np.uint8]
    starts: NDArray[np.unsignedinteger[Any]]

    @staticmethod
    def of(column: pl.Series) -> "PackedText":
        texts = without_name(column)
        data = texts.str.join("").cast(pl.Binary).item() + bytes(8)
        starts = np.zeros(len(texts) + 1, np.min_scalar_type(len(data)))
        np.cumsum(texts.str.len_bytes().to_numpy(), dtype=starts.dtype, out=starts[1:])
        return PackedText(column.name, np.frombuffer(data, np.uint8), starts)

    def late(self) -> DeferredColumn:
        return DeferredColumn(
            self.texts, len(self.starts) - 1, self.octets.nbytes + self.starts.nbytes
        )

    def texts(self, rows: RowSelection) -> pl.Series:
        data = self.octets.data
        spans = zip(self.starts[:-1][rows].tolist(), self.starts[1:][rows].tolist(), strict=True)
        return pl.Series(self.name, [str(data[a:b], "utf-8") for a, b in spans], pl.String)
