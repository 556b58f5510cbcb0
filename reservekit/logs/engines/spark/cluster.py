"""A Spark context to run jobs on: the caller's if one is running, and otherwise one of our own."""

import tempfile
import threading
import uuid
import weakref
import zipfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError
from reservekit.core.progress import announce
from reservekit.logs.engines.spark.failures import errors_raised, explained
from reservekit.logs.engines.spark.launch import start_context
from reservekit.logs.spill.memory import Budget

_PACKAGE = Path(__file__).parents[3]
_POLL_SECONDS = 0.25
_POOL = "spark.scheduler.pool"

_starting = threading.Lock()
_in_use: "weakref.WeakValueDictionary[Any, _Session]" = weakref.WeakValueDictionary()
_supplied: "weakref.WeakSet[Any]" = weakref.WeakSet()


class _Session:
    """A context of our own. It stops with the last `Cluster` on it, or with the process."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        with ExitStack() as cleanup:
            self.context = start_context(settings, budget, cleanup)
            self.stop = weakref.finalize(self, cleanup.pop_all().close)
        self.settings = settings


class Cluster:
    """One log's use of Spark. What it keeps there is released by `close`, or when it goes."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        cleanup = self._cleanup = ExitStack()
        with _starting:
            self.context, session = _context_for(settings, budget)
            # This reference is what keeps a context of our own running.
            cleanup.callback(lambda _: None, session)
            self.close = weakref.finalize(self, cleanup.close)
            if self.context not in _supplied:
                _send_package(self.context)
                _supplied.add(self.context)

    @property
    def cores(self) -> int:
        return int(self.context.defaultParallelism)

    def spread(self, items: Sequence[Any]) -> Any:
        """An RDD with one task for each item."""
        return self.context.parallelize(items, len(items))

    def broadcast(self, value: object) -> Any:
        shared = self.context.broadcast(value)
        self._cleanup.callback(_release, shared.destroy)
        return shared

    def persist(self, rdd: Any) -> Any:
        from pyspark import StorageLevel

        self._cleanup.callback(_release, rdd.unpersist)
        return rdd.persist(StorageLevel.MEMORY_AND_DISK)

    def run(self, rdd: Any, stage: str | None = None, only: int | None = None) -> list[Any]:
        """The items of an RDD, or of `only` one partition. The first error among them is raised.

        The job waits on another thread, so that an interrupt finds this one free to cancel it.
        """
        from py4j.protocol import Py4JError

        group = f"reservekit-{uuid.uuid4()}"
        result: Future[list[Any]] = Future()

        def collect(pool: str | None) -> None:
            try:
                self.context.setLocalProperty(_POOL, pool)
                self.context.setJobGroup(group, f"reservekit: {stage or 'Measuring'}", True)
                items = rdd.collect() if only is None else self.context.runJob(rdd, iter, [only])
                result.set_result(items)
            except BaseException as error:
                result.set_exception(error)

        try:
            pool = self.context.getLocalProperty(_POOL)
            threading.Thread(target=collect, args=(pool,), daemon=True).start()
            while not wait([result], _POLL_SECONDS).done:
                if stage is not None:
                    self._announce(stage, group)
            # With an SQL session, PySpark turns Java's exceptions into classes of its own.
            if (failure := result.exception()) is not None:
                raise explained(_trace(failure)) from failure
            return list(errors_raised(result.result()))
        except (Py4JError, ConnectionError) as error:
            raise explained(_trace(error)) from error
        finally:
            if not result.done():
                _release(lambda: self.context.cancelJobGroup(group))

    def _announce(self, stage: str, group: str) -> None:
        tracker = self.context.statusTracker()
        jobs = filter(None, map(tracker.getJobInfo, tracker.getJobIdsForGroup(group)))
        active = set(tracker.getActiveStageIds()) & {at for job in jobs for at in job.stageIds}
        if active and (tasks := tracker.getStageInfo(min(active))):
            if tasks.numActiveTasks or tasks.numCompletedTasks:
                announce(stage, tasks.numCompletedTasks / tasks.numTasks)
            else:
                announce("Waiting for Spark's executors")


def _context_for(settings: Mapping[str, str], budget: Budget) -> tuple[Any, _Session | None]:
    from pyspark import SparkContext

    if (running := SparkContext._active_spark_context) is not None:
        if (session := _in_use.get(running)) is None:
            _require_settings(running, settings)
            return running, None
        if session.settings == settings:
            return running, session
        # An earlier call's traceback can hold on to its log, and a process has only one context.
        session.stop()
    session = _Session(settings, budget)
    _in_use[session.context] = session
    return session.context, session


def _require_settings(context: Any, settings: Mapping[str, str]) -> None:
    conf = context.getConf()
    if differing := [key for key, value in settings.items() if conf.get(key) != value]:
        raise UsageError(
            f"a Spark session is already running with another {differing[0]}",
            "Leave out spark_master and spark_conf to use that session, or stop it first.",
        )


def _send_package(context: Any) -> None:
    """Executors run the driver's own copy of reservekit. Spark removes the archive as it stops."""
    from pyspark import SparkFiles

    folder = Path(tempfile.mkdtemp(dir=SparkFiles.getRootDirectory()))
    path = folder / f"reservekit-{folder.name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for module in sorted(_PACKAGE.rglob("*.py")):
            archive.writestr(str(module.relative_to(_PACKAGE.parent)), module.read_bytes())
    context.addPyFile(str(path))


def _trace(error: BaseException) -> str:
    """A Java exception asks the JVM for its text, and the JVM may be what failed."""
    from py4j.protocol import Py4JNetworkError

    if not isinstance(error, Py4JNetworkError | ConnectionError):
        with suppress(Exception):
            return str(error)
    return "the driver's JVM has gone"


def _release(release: Callable[[], object]) -> None:
    """A context that has stopped has nothing left to release, and says so in many ways."""
    with suppress(Exception):
        release()
