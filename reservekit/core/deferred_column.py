"""Columns that are built only when read, for text auction ids, which are large and seldom used."""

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
    """A column whose values are built only when `fetch` is called. Until then it uses `nbytes`.

    It may depend on a file or a far longer column, so pickling turns it into a plain series.
    """

    fetch: Callable[[RowSelection], pl.Series]
    length: int
    nbytes: int

    def __len__(self) -> int:
        return self.length

    def __reduce__(self) -> str | tuple[Any, ...]:
        return fetched, (self.fetch(_ALL),)


AnyColumn = pl.Series | DeferredColumn


def fetched(column: AnyColumn, rows: RowSelection = _ALL) -> pl.Series:
    """Return some or all rows of a column as a plain series, building them if need be."""
    return column.fetch(rows) if isinstance(column, DeferredColumn) else column[rows]


def take_deferred(column: AnyColumn, rows: Ints) -> AnyColumn:
    """Select rows of a column, and put off the copy until they are read. Integers copy at once."""
    if isinstance(column, pl.Series) and column.dtype == pl.Int64:
        return taken(column, rows)
    return DeferredColumn(partial(_taken, column, rows), len(rows), rows.nbytes)


def _taken(column: AnyColumn, kept: Ints, rows: RowSelection) -> pl.Series:
    return fetched(column, kept[rows])


def joined(columns: Sequence[AnyColumn]) -> AnyColumn:
    """Concatenate columns. If any is built only when read, then so is the result."""
    if all(isinstance(column, pl.Series) for column in columns):
        return pl.concat([fetched(column) for column in columns])
    fetchers = [c.fetch if isinstance(c, DeferredColumn) else partial(fetched, c) for c in columns]
    ends, nbytes = np.cumsum([len(column) for column in columns]), sum(map(bytes_held, columns))
    return DeferredColumn(partial(_from_each, fetchers, ends), int(ends[-1]), nbytes)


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


def bytes_held(column: AnyColumn) -> int:
    if isinstance(column, DeferredColumn):
        return column.nbytes
    return int(column.estimated_size()) + 16 * len(column) * (column.dtype == pl.String)


@dataclass(frozen=True)
class PackedText:
    """A compact copy of a text column: string `i` is `octets[starts[i]:starts[i + 1]]`.

    A polars selection would keep its whole source in memory. `octets` ends in eight zero bytes.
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
        nbytes = self.octets.nbytes + self.starts.nbytes
        return DeferredColumn(self.texts, len(self.starts) - 1, nbytes)

    def texts(self, rows: RowSelection) -> pl.Series:
        data = self.octets.data
        spans = zip(self.starts[:-1][rows].tolist(), self.starts[1:][rows].tolist(), strict=True)
        return pl.Series(self.name, [str(data[a:b], "utf-8") for a, b in spans], pl.String)
