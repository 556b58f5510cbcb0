"""RDDs on a Spark context: the caller's if one is running, and otherwise one of our own."""

import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError
from reservekit.core.progress import announce
from reservekit.logs.engines.spark.clusters.cluster import (
    Cluster,
    Parts,
    Work,
    awaited,
    packed_package,
    release,
    trace_of,
)
from reservekit.logs.engines.spark.clusters.launch import start_context
from reservekit.logs.engines.spark.failures import errors_raised, explained
from reservekit.logs.spill.memory import Budget

_POOL = "spark.scheduler.pool"
_WAREHOUSE = "spark.sql.warehouse.dir"

_starting = threading.Lock()
_in_use: "weakref.WeakValueDictionary[Any, _OwnContext]" = weakref.WeakValueDictionary()
_supplied: "weakref.WeakSet[Any]" = weakref.WeakSet()


class _OwnContext:
    """It stops with the last session on it, or with the process."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        with ExitStack() as cleanup:
            self.context = start_context(settings, budget, cleanup)
            self.stop = weakref.finalize(self, cleanup.pop_all().close)
        self.settings = settings


class ClassicSession:
    """`spark` is the SQL session of the `context`, which only a catalog table needs."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        from pyspark import SparkFiles

        with _starting:
            self.context, self._own = _context_for(settings, budget)
            if self.context not in _supplied:
                # Spark removes this folder as it stops.
                folder = tempfile.mkdtemp(dir=SparkFiles.getRootDirectory())
                self.context.addPyFile(packed_package(Path(folder)))
                _supplied.add(self.context)

    @cached_property
    def spark(self) -> Any:
        from pyspark import SparkFiles
        from pyspark.sql import SparkSession

        conf, options = self.context.getConf(), {}
        is_hive = conf.get("spark.sql.catalogImplementation") == "hive"
        if self._own and not is_hive and not conf.contains(_WAREHOUSE):
            # Spark would otherwise leave an empty one in the working folder.
            options[_WAREHOUSE] = Path(SparkFiles.getRootDirectory(), "warehouse").as_uri()
        return SparkSession.getActiveSession() or SparkSession(self.context, options=options)


class RddCluster(Cluster):
    def __init__(self, session: ClassicSession) -> None:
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


def _context_for(settings: Mapping[str, str], budget: Budget) -> tuple[Any, _OwnContext | None]:
    from pyspark import SparkContext

    if (running := SparkContext._active_spark_context) is not None:
        if (own := _in_use.get(running)) is None:
            _require_settings(running, settings)
            return running, None
        if own.settings == settings:
            return running, own
        # An earlier call's traceback can hold on to its log, and a process has only one context.
        own.stop()
    own = _OwnContext(settings, budget)
    _in_use[own.context] = own
    return own.context, own


def _require_settings(context: Any, settings: Mapping[str, str]) -> None:
    conf = context.getConf()
    if differing := [key for key, value in settings.items() if conf.get(key) != value]:
        raise UsageError(
            f"a Spark session is already running with another {differing[0]}",
            "Leave out spark_master and spark_conf to use that session, or stop it first.",
        )
