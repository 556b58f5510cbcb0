"""DataFrames in place of RDDs, which Spark Connect does not have.

Items travel pickled, in rows of a few kilobytes, because Spark sizes its batches by counting rows.
A row has the `part` that it is for, the `source` part that made it, and its `place` in that output.
"""

import pickle
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import count, groupby
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from reservekit.core.progress import announce
from reservekit.logs.engines.spark.clusters.cluster import Cluster, Parts, Work, awaited, release
from reservekit.logs.engines.spark.failures import errors_raised

T = TypeVar("T")

_SCHEMA = "slot int, part int, source int, place long, ends boolean, data binary"
_ROW_BYTES = 2**12
_BATCH_BYTES = 2**24
_MORE_THAN_ANY_CORES = 100_000

_Unpack = Callable[[Iterator[Any]], Iterator[tuple[int, Iterator[Any]]]]


class SqlSession(Protocol):
    @property
    def spark(self) -> Any: ...


class _Held(NamedTuple):
    """`unpack` makes numbered parts of a task's Arrow batches. `cache` is behind the `frame`."""

    frame: Any
    unpack: _Unpack
    cache: Any = None


class FrameCluster(Cluster):
    def __init__(self, session: SqlSession) -> None:
        super().__init__(session)
        self.spark = session.spark

    @cached_property
    def cores(self) -> int:
        """Spark cuts a range into as many parts as it has cores."""
        ids = self.spark.range(_MORE_THAN_ANY_CORES).selectExpr("spark_partition_id() AS id")
        return self.asked(lambda: ids.selectExpr("max(id)").first()[0]) + 1

    def spread(self, items: Sequence[Any]) -> Parts:
        numbers = self.spark.range(0, len(items), 1, len(items))
        return Parts(_Held(numbers, partial(_picked, list(map(_pickled, items)))), len(items))

    def rows_of(self, frame: Any) -> Parts:
        """A part for each partition, however many there are. Its items are Arrow batches."""
        # mapInArrow would take a dot or a backtick in a name for syntax.
        plain = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        return Parts(_Held(plain, partial(_as_they_come, frame.columns)), 0)

    def broadcast(self, value: object) -> Any:
        return SimpleNamespace(value=value)

    def shuffle(self, parts: Parts, work: Work, size: int, reused: bool = False) -> Parts:
        rows = _mapped(parts.data, work, _slots(size))
        # Unlike an RDD's shuffle, a DataFrame's is done again for each query.
        rows = self._cached(rows) if reused else rows
        moved = rows.repartition(size, "slot").sortWithinPartitions("part", "source", "place")
        return Parts(_Held(moved, _unpacked, rows if reused else None), size)

    def keep(self, parts: Parts, work: Work) -> Parts:
        return Parts(_Held(self._cached(_mapped(parts.data, work)), _unpacked), parts.size)

    def run(
        self, parts: Parts, work: Work, stage: str | None = None, only: int | None = None
    ) -> list[Any]:
        held = parts.data
        if only is not None:
            held = held._replace(frame=held.frame.where(f"part = {only}"))
        rows = self.asked(_mapped(held, work).toArrow, stage)
        ordered = rows.sort_by([("part", "ascending"), ("place", "ascending")]).to_batches()
        return list(errors_raised(item for _, item in _items(iter(ordered))))

    def done_with(self, parts: Parts) -> None:
        release(parts.data.cache.unpersist)

    def asked(self, query: Callable[[], T], stage: str | None = None) -> T:
        """The result of anything that makes Spark work."""
        tag = f"reservekit-{uuid.uuid4()}"

        def tagged() -> T:
            self.spark.addTag(tag)
            try:
                return query()
            finally:
                self.spark.removeTag(tag)

        return awaited(
            tagged,
            lambda: announce(stage) if stage else None,
            partial(self.spark.interruptTag, tag),
        )

    def _cached(self, frame: Any) -> Any:
        """Not in the heap: Spark's default 1 GB cannot hold such wide batches and sort them too."""
        from pyspark import StorageLevel

        self._cleanup.callback(release, frame.unpersist)
        return self.asked(partial(frame.persist, StorageLevel.DISK_ONLY))


def _mapped(held: _Held, work: Work, slots: Sequence[int] | None = None) -> Any:
    """Spark finds a cache by its plan's bytes: they must never vary, and never match another's."""
    job = _pickled((held.unpack, work, slots, uuid.uuid4()))
    # PySpark remarks on the version of pandas, which nothing here uses.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return held.frame.mapInArrow(partial(_on_an_executor, job), _SCHEMA)


def _on_an_executor(job: bytes, batches: Iterator[Any]) -> Iterator[Any]:
    """With `slots`, the work says which part each item is for. Otherwise items stay in theirs."""
    unpack, work, slots, _ = pickle.loads(job)
    for source, items in unpack(batches):
        made, place = work(source, items), 0
        for part, item in made if slots else ((source, item) for item in made):
            for rows in _rows(_pickled(item), (slots[part] if slots else 0, part, source), place):
                place += rows.num_rows
                yield rows


def _pickled(value: object) -> bytes:
    from pyspark import cloudpickle

    return cloudpickle.dumps(value)


def _rows(data: bytes, numbers: tuple[int, int, int], place: int) -> Iterator[Any]:
    import pyarrow as pa

    for start in range(0, len(data), _BATCH_BYTES):
        piece = memoryview(data)[start : start + _BATCH_BYTES]
        offsets = np.append(np.arange(0, len(piece), _ROW_BYTES), len(piece)).astype(np.int32)
        size, buffers = len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(piece)]
        columns = [
            *(np.full(size, number, np.int32) for number in numbers),
            np.arange(size, dtype=np.int64) + place + start // _ROW_BYTES,
            offsets[1:].astype(np.int64) + start == len(data),
            pa.Array.from_buffers(pa.binary(), size, buffers),
        ]
        yield pa.record_batch(columns, [each.split()[0] for each in _SCHEMA.split(", ")])


def _items(batches: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    """The reverse of `_rows`: each item, with its part."""
    import pyarrow as pa

    pending: list[Any] = []
    for batch in (batch for batch in batches if batch.num_rows):
        cells = batch["data"].cast(pa.large_binary())
        offsets = np.frombuffer(cells.buffers()[1], np.int64)[cells.offset :][: len(cells) + 1]
        data, start = memoryview(cells.buffers()[2]), offsets[0]
        for row in np.flatnonzero(batch["ends"].to_numpy(zero_copy_only=False)).tolist():
            whole = b"".join([*pending, data[start : offsets[row + 1]]])
            pending, start = [], offsets[row + 1]
            yield batch["part"][row].as_py(), pickle.loads(whole)
        pending.append(bytes(data[start : offsets[-1]]))


def _unpacked(batches: Iterator[Any]) -> Iterator[tuple[int, Iterator[Any]]]:
    runs = groupby(_items(batches), itemgetter(0))
    return ((part, map(itemgetter(1), pairs)) for part, pairs in runs)


def _picked(items: Sequence[bytes], batches: Iterator[Any]) -> Iterator[tuple[int, Iterator[Any]]]:
    numbers = (number for batch in batches for number in batch["id"].to_pylist())
    return ((number, iter([pickle.loads(items[number])])) for number in numbers)


def _as_they_come(names: list[str], batches: Iterator[Any]) -> Iterator[tuple[int, Iterator[Any]]]:
    from pyspark import TaskContext

    yield TaskContext.get().partitionId(), (each.rename_columns(names) for each in batches)


def _slots(size: int) -> list[int]:
    """For each of so many partitions, a number that Spark's hash sends there.

    Parts that shared a partition would still be told apart, but would wait for each other.
    """
    found: dict[int, int] = {}
    numbers = count()
    while len(found) < size:
        found.setdefault(_murmur3(number := next(numbers)) % size, number)
    return [found[at] for at in range(size)]


def _murmur3(number: int) -> int:
    """Of one 32-bit integer, with Spark's seed."""

    def times(value: int, factor: int, turn: int = 0) -> int:
        value = value * factor % 2**32
        return (value << turn | value >> (32 - turn)) % 2**32

    mixed = times(42 ^ times(times(number, 0xCC9E2D51, 15), 0x1B873593), 1, 13)
    mixed = (mixed * 5 + 0xE6546B64) % 2**32 ^ 4
    mixed = times(mixed ^ mixed >> 16, 0x85EBCA6B)
    mixed = times(mixed ^ mixed >> 13, 0xC2B2AE35)
    return ((mixed ^ mixed >> 16) + 2**31) % 2**32 - 2**31
