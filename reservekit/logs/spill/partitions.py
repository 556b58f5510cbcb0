"""Groups rows by auction through hash partitions, which move to disk when memory runs short."""

from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from reservekit.core.arrays import Ints, fixed_point_codes, packed_runs
from reservekit.core.system import map_in_order
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.scratch import Offsets, ScratchFile

_PARTS = 256  # A power of two that fits in a byte.
_DEEPEST = 3

T = TypeVar("T", bound=Sized)
Split = tuple[pl.DataFrame, Ints]  # Rows sorted by partition, and where each partition starts.


def split_by_key(frame: pl.DataFrame, depth: int = 0) -> Split:
    """Sort rows into partitions by a hash of their key. Each `depth` has a different hash."""
    part = (frame["key"].hash(depth).to_numpy() >> np.uint64(48)).astype(np.uint8)
    part &= np.uint8(_PARTS - 1)
    order = np.argsort(part, kind="stable")
    return frame[order], np.append(0, np.cumsum(np.bincount(part, minlength=_PARTS)))


def grouped_by_rows(batches: Iterable[T], rows: int) -> Iterator[list[T]]:
    """Yield lists of consecutive batches. Each list but the last has at least `rows` rows."""
    held, count = [], 0
    for batch in batches:
        held.append(batch)
        if (count := count + len(batch)) >= rows:
            yield held
            held, count = [], 0
    if held:
        yield held


def rebatched(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Yield the frames joined into larger ones. Each but the last has at least `rows` rows."""
    return (pl.concat(group, rechunk=True) for group in grouped_by_rows(frames, rows))


class Partitions:
    """A store of rows, split by a hash of auction key, that moves to disk if memory is short."""

    def __init__(self, budget: Budget, depth: int = 0) -> None:
        self._budget, self._depth = budget, depth
        self._waiting: list[Split] = []
        self._waiting_bytes = 0.0
        self._scratch = ScratchFile(budget.temp_dir)
        self._offsets: list[list[Offsets]] = [[] for _ in range(_PARTS)]
        self._sizes = np.zeros(_PARTS, np.int64)

    def add(self, rows: Split) -> None:
        frame, starts = rows
        self._waiting.append(rows)
        self._sizes += np.diff(starts)
        views = 16 * frame.height * frame.dtypes.count(pl.String())  # The estimate omits these.
        self._waiting_bytes += frame.estimated_size() + views
        if self._waiting_bytes > self._budget.partitions:
            self._spill()

    def loads(self) -> Iterator[tuple[Callable[[], pl.DataFrame], float]]:
        """Yield pairs of a function that loads a batch of rows, and the share of rows yielded.

        A batch has all the rows of its auction keys. Each function may be called only once.
        """
        if self._scratch.size:
            self._spill()
        ends, most = np.cumsum(self._sizes), self._budget.block_rows
        for first, last in packed_runs(self._sizes, most // 2):
            rows, done = self._sizes[first:last].sum(), float(ends[last - 1] / max(ends[-1], 1))
            if rows > 2 * most and self._depth < _DEEPEST:
                finer = Partitions(self._budget, self._depth + 1)
                for piece in self._pieces(first, last):
                    finer.add(split_by_key(piece, self._depth + 1))
                yield from ((load, done) for load, _ in finer.loads())
            elif rows:
                yield partial(pl.concat, self._pieces(first, last), rechunk=True), done

    def _pieces(self, first: int, last: int) -> Iterator[pl.DataFrame]:
        yield from self._waiting_pieces(first, last)
        for offsets in self._offsets[first:last]:
            yield from map(unpack, map(self._scratch.get, offsets))

    def _waiting_pieces(self, first: int, last: int) -> list[pl.DataFrame]:
        return [
            frame.slice(int(starts[first]), int(starts[last] - starts[first]))
            for frame, starts in self._waiting
            if starts[last] > starts[first]
        ]

    def _spill(self) -> None:
        def packed(part: int) -> Packed | None:
            pieces = self._waiting_pieces(part, part + 1)
            return pack(pl.concat(pieces, rechunk=True)) if pieces else None

        for part, rows in enumerate(map_in_order(packed, range(_PARTS), self._budget.workers)):
            if rows is not None:
                self._offsets[part].append(self._scratch.put(rows))
        self._waiting, self._waiting_bytes = [], 0.0


@dataclass(frozen=True)
class _Narrow:
    """A column stored as small integers to save disk. Its values are `(steps + least) / scale`."""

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
        if (coded := fixed_point_codes(whole)) is None:
            return None
        whole, scale = coded
    least = whole.min()
    narrow = np.min_scalar_type(int(whole.max()) - int(least))
    return _Narrow(column.name, (whole - least).astype(narrow), least, scale)
