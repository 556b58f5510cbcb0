"""Failures on executors, as the errors that a user should see."""

import pickle
import re
import threading
import uuid
import warnings
import weakref
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from itertools import count, groupby
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from reservekit.core.errors import MemoryLimitError, ReservekitError, UsageError
from reservekit.core.progress import announce
from reservekit.core.redaction import without_secrets

T = TypeVar("T")

SEE_THE_LOG = (
    "To see Spark's log, add --spark-conf spark.log.level=INFO. A Spark Connect server has its own."
)
_EXECUTOR_PYTHON = (
    "Every executor needs the driver's version of Python with reservekit's dependencies. Install "
    "them, and name that Python with --spark-conf spark.pyspark.python=PATH."
)


def errors_as_values(items: Iterable[T]) -> Iterator[T | ReservekitError]:
    """The items, and last the error that ended them, if one did."""
    try:
        yield from items
    except ReservekitError as error:
        yield error


def errors_raised(items: Iterable[T | ReservekitError]) -> Iterator[T]:
    """The reverse of `errors_as_values`."""
    for item in items:
        if isinstance(item, ReservekitError):
            raise item
        yield item


def explained(trace: str) -> ReservekitError:
    """The error for a job that Spark gave up on."""
    if found := re.search(
        r"No module named \S+|Python in worker has different version.*?\d+\.\d+.*?\d+\.\d+"
        r'|Cannot run program "[^"]*"',
        trace,
    ):
        return UsageError(f"a Spark executor cannot run reservekit: {found[0]}", _EXECUTOR_PYTHON)
    if re.search(r"MemoryError|spark\.driver\.maxResultSize", trace):
        return MemoryLimitError(
            f"Spark ran out of memory: {gist(trace)}",
            "Fit on a --sample, or use --spark-conf to raise spark.executor.memory, "
            "spark.driver.memory or spark.driver.maxResultSize.",
        )
    return ReservekitError(f"the Spark job failed: {gist(trace)}", SEE_THE_LOG)


def gist(trace: str) -> str:
    """The one line of a Java or Python trace that says most."""
    head = trace.partition("\n\tat ")[0]
    python = re.findall(r"^\w+(?:\.\w+)*(?:Error|Exception): .+", head, re.M)
    java = re.findall(r"(?:Exception: |Error: |^(?=Invalid ))(.+)", trace, re.M)
    connect = re.findall(r'\A\[[A-Z_.]+\] .+|(?<=details = ").+(?="$)', trace, re.M)
    words = head.partition("\nJVM stacktrace:")[0].strip().splitlines()
    lines = [*python[-1:], *connect, *java, *words[-1:], "no reason was given"]
    return without_secrets(str(lines[0])).strip().rstrip(".")[:400]


_PACKAGE = Path(__file__).parents[3]
_POLL_SECONDS = 0.25

Work = Callable[[int, Iterator[Any]], Iterable[Any]]
"""From a part's number and its items, other items. It need not be called for an empty part."""


class Parts(NamedTuple):
    """So many numbered runs of items, as the cluster holds them."""

    data: Any
    size: int


class Cluster(ABC):
    """One log's use of a session. What it keeps there is released by `close`, or when it goes."""

    def __init__(self, session: object) -> None:
        self._cleanup = ExitStack()
        # This reference is what keeps a session of our own running.
        self._cleanup.callback(lambda _: None, session)
        self.close = weakref.finalize(self, self._cleanup.close)

    @property
    @abstractmethod
    def cores(self) -> int: ...

    @abstractmethod
    def spread(self, items: Sequence[Any]) -> Parts:
        """A part for each item."""

    @abstractmethod
    def broadcast(self, value: object) -> Any:
        """Something for work to hold, whose `value` is this."""

    @abstractmethod
    def shuffle(self, parts: Parts, work: Work, size: int, reused: bool = False) -> Parts:
        """The work gives pairs of a new part's number and an item for it."""

    @abstractmethod
    def keep(self, parts: Parts, work: Work) -> Parts:
        """The work's items, made once."""

    @abstractmethod
    def run(
        self, parts: Parts, work: Work, stage: str | None = None, only: int | None = None
    ) -> list[Any]:
        """The work's items for all parts or `only` one. The first error among them is raised."""

    def done_with(self, parts: Parts) -> None:  # noqa: B027 (Spark clears a shuffle by itself)
        """A `reused` shuffle will be needed again only if an executor is lost."""


def awaited(job: Callable[[], T], tick: Callable[[], None], cancel: Callable[[], object]) -> T:
    """The job waits on another thread, so that an interrupt finds this one free to cancel it."""
    result: Future[T] = Future()

    def wait_for_it() -> None:
        try:
            result.set_result(job())
        except BaseException as error:
            result.set_exception(error)

    try:
        threading.Thread(target=wait_for_it, daemon=True).start()
        while not wait([result], _POLL_SECONDS).done:
            tick()
        if (failure := result.exception()) is not None:
            raise explained(trace_of(failure)) from None
        return result.result()
    finally:
        if not result.done():
            release(cancel)


def packed_package(folder: Path) -> str:
    """Executors run the driver's own copy of reservekit, from an archive named for its folder."""
    path = folder / f"reservekit-{folder.name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for module in sorted(_PACKAGE.rglob("*.py")):
            archive.writestr(str(module.relative_to(_PACKAGE.parent)), module.read_bytes())
    return str(path)


def trace_of(error: BaseException) -> str:
    """A Java exception asks the JVM for its text, and the JVM may be what failed."""
    if type(error).__name__ != "Py4JNetworkError" and not isinstance(error, ConnectionError):
        with suppress(Exception):
            return str(error)
    return "the driver's JVM has gone"


def release(undo: Callable[[], object]) -> None:
    """A session that has stopped has nothing left to release, and says so in many ways."""
    with suppress(Exception):
        undo()


_POOL = "spark.scheduler.pool"


class RddCluster(Cluster):
    def __init__(self, session: Any) -> None:
        super().__init__(session)
        self.context = session.context

    @property
    def cores(self) -> int:
        return int(self.context.defaultParallelism)

    def spread(self, items: Sequence[Any]) -> Parts:
        return Parts(self.context.parallelize(items, len(items)), len(items))

    def broadcast(self, value: object) -> Any:
        shared = self.context.broadcast(value)
        self._cleanup.callback(release, shared.destroy)
        return shared

    def shuffle(self, parts: Parts, work: Work, size: int, reused: bool = False) -> Parts:
        pairs = parts.data.mapPartitionsWithIndex(work).partitionBy(size, int)
        return Parts(pairs.mapPartitions(_without_numbers), size)

    def keep(self, parts: Parts, work: Work) -> Parts:
        from pyspark import StorageLevel

        rdd = parts.data.mapPartitionsWithIndex(work)
        self._cleanup.callback(release, rdd.unpersist)
        return Parts(rdd.persist(StorageLevel.MEMORY_AND_DISK), parts.size)

    def run(
        self, parts: Parts, work: Work, stage: str | None = None, only: int | None = None
    ) -> list[Any]:
        from py4j.protocol import Py4JError

        group, rdd = f"reservekit-{uuid.uuid4()}", parts.data.mapPartitionsWithIndex(work)

        def collect(pool: str | None) -> list[Any]:
            self.context.setLocalProperty(_POOL, pool)
            self.context.setJobGroup(group, f"reservekit: {stage or 'Measuring'}", True)
            return rdd.collect() if only is None else self.context.runJob(rdd, iter, [only])

        try:
            items = awaited(
                partial(collect, self.context.getLocalProperty(_POOL)),
                partial(self._announce, stage, group),
                partial(self.context.cancelJobGroup, group),
            )
        except (Py4JError, ConnectionError) as error:
            raise explained(trace_of(error)) from None
        return list(errors_raised(items))

    def _announce(self, stage: str | None, group: str) -> None:
        if stage is None:
            return
        tracker = self.context.statusTracker()
        jobs = filter(None, map(tracker.getJobInfo, tracker.getJobIdsForGroup(group)))
        active = set(tracker.getActiveStageIds()) & {at for job in jobs for at in job.stageIds}
        if active and (tasks := tracker.getStageInfo(min(active))):
            if tasks.numActiveTasks or tasks.numCompletedTasks:
                announce(stage, tasks.numCompletedTasks / tasks.numTasks)
            else:
                announce("Waiting for Spark's executors")


def _without_numbers(pairs: Iterator[tuple[int, Any]]) -> Iterator[Any]:
    return (item for _, item in pairs)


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
