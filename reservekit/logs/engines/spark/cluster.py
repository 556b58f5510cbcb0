"""Runs Python functions over the partitions (parts) of a dataset on Spark, and explains failures.

`RddCluster` serves files on a classic session. `FrameCluster` serves catalog tables and Spark
Connect, which has no RDDs. It could serve every case, but takes about 50% more CPU time.
"""

import pickle
import re
import threading
import uuid
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from itertools import groupby
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from reservekit.core.errors import MemoryLimitError, ReservekitError, UsageError
from reservekit.core.progress import announce
from reservekit.core.redaction import without_secrets

T = TypeVar("T")

_POOL = "spark.scheduler.pool"
_SCHEMA = "slot int, part int, source int, place long, ends boolean, data binary"
_ROW_BYTES = 2**12
_BATCH_BYTES = 2**24
_MORE_THAN_ANY_CORES = 100_000
SEE_THE_LOG = (
    "To see Spark's log, add --spark-conf spark.log.level=INFO. A Spark Connect server has its own."
)
_EXECUTOR_PYTHON = (
    "Every executor needs the driver's version of Python with reservekit's dependencies. Install "
    "them, and name that Python with --spark-conf spark.pyspark.python=PATH."
)


def errors_as_values(items: Iterable[T]) -> Iterator[T | ReservekitError]:
    """Yield the items. If iterating raises a `ReservekitError`, yield that error as the last item.

    If it were raised, Spark would retry the task and then report only a Java exception's text.
    """
    try:
        yield from items
    except ReservekitError as error:
        yield error


def errors_raised(items: Iterable[T | ReservekitError]) -> Iterator[T]:
    """Yield the items, but raise any that is a `ReservekitError`."""
    for item in items:
        if isinstance(item, ReservekitError):
            raise item
        yield item


def explained(trace: str) -> ReservekitError:
    """Return the error to show the user for the stack trace of a failed Spark job."""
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
    """Return the most informative line of a Java or Python stack trace, without secrets."""
    head = trace.partition("\n\tat ")[0]
    python = re.findall(r"^\w+(?:\.\w+)*(?:Error|Exception): .+", head, re.M)
    java = re.findall(r"(?:Exception: |Error: |^(?=Invalid ))(.+)", trace, re.M)
    connect = re.findall(r'\A\[[A-Z_.]+\] .+|(?<=details = ").+(?="$)', trace, re.M)
    words = head.partition("\nJVM stacktrace:")[0].strip().splitlines()
    lines = [*python[-1:], *connect, *java, *words[-1:], "no reason was given"]
    return without_secrets(str(lines[0])).strip().rstrip(".")[:400]


# The code of one task: it takes a part's number and items. It may be skipped for an empty part.
Work = Callable[[int, Iterator[Any]], Iterable[Any]]


class Parts(NamedTuple):
    """A dataset in `size` Spark partitions, called parts. `data` is an RDD or wraps a DataFrame."""

    data: Any
    size: int


class Cluster(ABC):
    """Runs one log's jobs on Spark. `close`, or garbage collection, frees its cached data."""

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
        """Return a distributed dataset with one item in each partition."""

    def broadcast(self, value: object) -> Any:
        """Share a value with every task. Tasks read it from the `value` of the returned handle."""
        return SimpleNamespace(value=value)

    @abstractmethod
    def shuffle(self, parts: Parts, work: Work, size: int, reused: bool = False) -> Parts:
        """Regroup data into `size` partitions. `work` yields (new partition, item) pairs."""

    @abstractmethod
    def keep(self, parts: Parts, work: Work) -> Parts:
        """Apply `work` to each partition, and cache the results on the executors."""

    @abstractmethod
    def run(
        self, parts: Parts, work: Work, stage: str | None = None, only: int | None = None
    ) -> list[Any]:
        """Apply `work` to every partition, or just to number `only`, and collect the results."""

    def done_with(self, parts: Parts) -> None:  # noqa: B027 (Spark clears a shuffle by itself)
        """Free the cached output of a shuffle that was run with `reused=True`."""


def awaited(job: Callable[[], T], tick: Callable[[], None], cancel: Callable[[], object]) -> T:
    """Run a Spark job on another thread, calling `tick` while waiting and `cancel` on Ctrl-C."""
    result: Future[T] = Future()

    def wait_for_it() -> None:
        try:
            result.set_result(job())
        except BaseException as error:
            result.set_exception(error)

    try:
        threading.Thread(target=wait_for_it, daemon=True).start()
        while not wait([result], timeout=0.25).done:
            tick()
        if (failure := result.exception()) is not None:
            raise explained(trace_of(failure)) from None
        return result.result()
    finally:
        if not result.done():
            release(cancel)


def trace_of(error: BaseException) -> str:
    """Return a Spark error's text, or a fixed message if the JVM that holds the text has died."""
    if type(error).__name__ != "Py4JNetworkError" and not isinstance(error, ConnectionError):
        with suppress(Exception):
            return str(error)
    return "the driver's JVM has gone"


def release(undo: Callable[[], object]) -> None:
    """Call a cleanup function and ignore any error, since Spark may have stopped already."""
    with suppress(Exception):
        undo()


class RddCluster(Cluster):
    """A `Cluster` implemented with RDDs, for a classic Spark session."""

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
        return Parts(pairs.values(), size)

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


class _FrameParts(NamedTuple):
    """A Spark DataFrame, and a function that decodes its batches to (partition number, items)."""

    frame: Any
    unpack: Callable[[Iterator[Any]], Iterator[tuple[int, Iterator[Any]]]]
    cache: Any = None


class FrameCluster(Cluster):
    """Runs Python functions on Spark through DataFrames, so it works with Spark Connect too.

    Each Python object is pickled and split into rows of a few kilobytes, because Spark sizes
    batches by row count. A row records its destination partition, its source partition and its
    position.
    """

    def __init__(self, session: Any) -> None:
        super().__init__(session)
        self.spark = session.spark

    @cached_property
    def cores(self) -> int:
        # Spark cuts a range into as many partitions as it has cores.
        ids = self.spark.range(_MORE_THAN_ANY_CORES).selectExpr("spark_partition_id() AS id")
        return self.query(lambda: ids.selectExpr("max(id)").first()[0]) + 1

    def spread(self, items: Sequence[Any]) -> Parts:
        numbers = self.spark.range(0, len(items), 1, len(items))
        return Parts(_FrameParts(numbers, partial(_picked, list(map(_pickled, items)))), len(items))

    def rows_of(self, frame: Any) -> Parts:
        """Wrap a Spark DataFrame so that each of its partitions is read as Arrow batches."""
        # mapInArrow would take a dot or a backtick in a name for syntax.
        plain = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        return Parts(_FrameParts(plain, partial(_own_partition, frame.columns)), 0)

    def shuffle(self, parts: Parts, work: Work, size: int, reused: bool = False) -> Parts:
        rows = _mapped(parts.data, work, self.slots(size))
        # Unlike an RDD's shuffle, a DataFrame's is done again for each query.
        rows = self._cached(rows) if reused else rows
        moved = rows.repartition(size, "slot").sortWithinPartitions("part", "source", "place")
        return Parts(_FrameParts(moved, _unpacked, rows if reused else None), size)

    def keep(self, parts: Parts, work: Work) -> Parts:
        return Parts(_FrameParts(self._cached(_mapped(parts.data, work)), _unpacked), parts.size)

    def run(
        self, parts: Parts, work: Work, stage: str | None = None, only: int | None = None
    ) -> list[Any]:
        held = parts.data
        if only is not None:
            held = held._replace(frame=held.frame.where(f"part = {only}"))
        rows = self.query(_mapped(held, work).toArrow, stage)
        ordered = rows.sort_by([("part", "ascending"), ("place", "ascending")]).to_batches()
        return list(errors_raised(item for _, item in _items(ordered)))

    def done_with(self, parts: Parts) -> None:
        release(parts.data.cache.unpersist)

    def query(self, action: Callable[[], T], stage: str | None = None) -> T:
        """Run a Spark action so that Ctrl-C cancels it, and show `stage` as the progress."""
        tag = f"reservekit-{uuid.uuid4()}"

        def tagged() -> T:
            self.spark.addTag(tag)
            try:
                return action()
            finally:
                self.spark.removeTag(tag)

        cancel = partial(self.spark.interruptTag, tag)
        return awaited(tagged, lambda: announce(stage) if stage else None, cancel)

    def slots(self, size: int) -> list[int]:
        """Return one shuffle key per partition: an integer that Spark hashes to that partition."""
        hashes = f"transform(sequence(0, {64 * size}), number -> pmod(hash(number), {size}))"
        [found] = self.query(lambda: self.spark.range(0, 1, 1, 1).selectExpr(hashes).first())
        numbers = {partition: number for number, partition in enumerate(found)}
        return [numbers[partition] for partition in range(size)]

    def _cached(self, frame: Any) -> Any:
        """Cache a DataFrame on disk. Spark's default heap cannot both hold and sort its rows."""
        from pyspark import StorageLevel

        self._cleanup.callback(release, frame.unpersist)
        return self.query(partial(frame.persist, StorageLevel.DISK_ONLY))


def _mapped(held: _FrameParts, work: Work, slots: Sequence[int] | None = None) -> Any:
    # Spark finds a cache by its plan's bytes, so those must never vary and never match another's.
    job = _pickled((held.unpack, work, slots, uuid.uuid4()))
    # PySpark remarks on the version of pandas, which nothing here uses.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return held.frame.mapInArrow(partial(_on_an_executor, job), _SCHEMA)


def _on_an_executor(job: bytes, batches: Iterator[Any]) -> Iterator[Any]:
    """Run a pickled job in a Spark task, and yield its results encoded as Arrow batches."""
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
    """Split pickled bytes into Arrow rows, each tagged (shuffle key, destination, source)."""
    for start in range(0, len(data), _BATCH_BYTES):
        starts = np.arange(start, min(start + _BATCH_BYTES, len(data)), _ROW_BYTES)
        cells = pa.array([data[at : at + _ROW_BYTES] for at in starts], pa.binary())
        columns: list[Any] = [np.full(len(starts), number, np.int32) for number in numbers]
        columns += [place + starts // _ROW_BYTES, starts + _ROW_BYTES >= len(data), cells]
        yield pa.record_batch(columns, [each.split()[0] for each in _SCHEMA.split(", ")])


def _items(batches: Iterable[Any]) -> Iterator[tuple[int, Any]]:
    """Reassemble the pickled objects in Arrow batches, and yield (partition number, object)."""
    pending = []
    for batch in batches:
        columns = (batch[name].to_pylist() for name in ("part", "ends", "data"))
        for part, ends, data in zip(*columns, strict=True):
            pending.append(data)
            if ends:
                yield part, pickle.loads(b"".join(pending))
                pending = []


def _unpacked(batches: Iterator[Any]) -> Iterator[tuple[int, Iterator[Any]]]:
    runs = groupby(_items(batches), itemgetter(0))
    return ((part, map(itemgetter(1), pairs)) for part, pairs in runs)


def _picked(items: Sequence[bytes], batches: Iterator[Any]) -> Iterator[tuple[int, Iterator[Any]]]:
    numbers = (number for batch in batches for number in batch["id"].to_pylist())
    return ((number, iter([pickle.loads(items[number])])) for number in numbers)


def _own_partition(names: list[str], batches: Iterator[Any]) -> Iterator[tuple[int, Iterator[Any]]]:
    from pyspark import TaskContext

    yield TaskContext.get().partitionId(), (each.rename_columns(names) for each in batches)
