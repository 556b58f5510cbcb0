"""Which kind of session a run gets, and which way of working suits it."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError
from reservekit.core.progress import announce
from reservekit.logs.engines.spark.cluster import (
    SEE_THE_LOG,
    Cluster,
    FrameCluster,
    RddCluster,
    gist,
    packed_package,
    release,
)
from reservekit.logs.engines.spark.requirements import (
    INSTALL_JAVA,
    callers_connect_session,
    connect_url,
    is_connect,
    spark_settings,
    uses_connect,
)
from reservekit.logs.options import LogOptions
from reservekit.logs.spill.memory import Budget

_WAREHOUSE = "spark.sql.warehouse.dir"

_starting = threading.Lock()
_in_use: "weakref.WeakValueDictionary[Any, _OwnContext]" = weakref.WeakValueDictionary()
_contexts_with_package: "weakref.WeakSet[Any]" = weakref.WeakSet()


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
            if self.context not in _contexts_with_package:
                # Spark removes this folder as it stops.
                folder = tempfile.mkdtemp(dir=SparkFiles.getRootDirectory())
                self.context.addPyFile(packed_package(Path(folder)))
                _contexts_with_package.add(self.context)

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


_LOOPBACK = "127.0.0.1"
_SECONDS_TO_STOP = 30
_DEFAULTS = {
    "spark.app.name": "reservekit",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    # --memory-limit decides how much may come to the driver.
    "spark.driver.maxResultSize": "0",
    # Spark runs one task on each core.
    "spark.executorEnv.POLARS_MAX_THREADS": "1",
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
}


def start_context(settings: Mapping[str, str], budget: Budget, cleanup: ExitStack) -> Any:
    """A new `SparkContext`, which closing `cleanup` stops.

    The user's settings come first, then `spark-defaults.conf`, and then the defaults here.
    """
    with warnings.catch_warnings():
        # PySpark remarks on the version of pandas, which nothing here uses.
        warnings.filterwarnings("ignore", module="pyspark")
        return _start_context(settings, budget, cleanup)


def _start_context(settings: Mapping[str, str], budget: Budget, cleanup: ExitStack) -> Any:
    from pyspark import SparkConf, SparkContext

    if SparkContext._gateway is None:
        _start_jvm(settings, budget, cleanup)
    conf = SparkConf().setAll(list(settings.items()))
    if conf.get("spark.app.name") == "pyspark-shell":
        conf.setAppName(_DEFAULTS["spark.app.name"])
    defaults = dict(_DEFAULTS)
    if conf.get("spark.master", "local").startswith("local"):
        defaults |= {"spark.driver.host": _LOOPBACK, "spark.driver.bindAddress": _LOOPBACK}
        defaults |= {"spark.local.dir": budget.temp_dir} if budget.temp_dir else {}
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    try:
        with _interrupt_handler_kept():
            context = SparkContext(conf=conf)
    except Exception as error:
        raise _not_started(str(error)) from error
    cleanup.callback(_stop_context, context)
    context.pythonExec = conf.get(
        "spark.pyspark.python", os.environ.get("PYSPARK_PYTHON", sys.executable)
    )
    return context


def _start_jvm(settings: Mapping[str, str], budget: Budget, cleanup: ExitStack) -> None:
    from pyspark import SparkConf, SparkContext
    from pyspark.java_gateway import launch_gateway

    # The JVM holds a result on its way to Python, and its heap grows only as needed.
    variables = {"SPARK_DRIVER_MEMORY": f"{max(int(budget.limit / 2**21), 1024)}m"}
    master = settings.get("spark.master", "")
    if master.startswith("local"):
        variables["SPARK_LOCAL_IP"] = _LOOPBACK
    if master.startswith("local-cluster") and "SPARK_HOME" not in os.environ:
        variables |= {"SPARK_HOME": _passing_home(budget, cleanup), "SPARK_SCALA_VERSION": "2.13"}
    conf = SparkConf(loadDefaults=False).setAll(list(settings.items()))
    with tempfile.TemporaryFile(dir=budget.temp_dir) as log, _environment_defaults(variables):
        output = 2 if "spark.log.level" in settings else log
        try:
            gateway = launch_gateway(conf, {"stdout": output, "stderr": output})
        except Exception as error:
            log.seek(0)
            raise _not_started(log.read().decode(errors="replace") or str(error)) from error
    SparkContext._ensure_initialized(gateway=gateway)
    if gateway.proc is not None:
        cleanup.callback(_stop_jvm, gateway)


def _stop_context(context: Any) -> None:
    """If the JVM has died the first call fails, and the second clears PySpark's own state."""
    with warnings.catch_warnings(action="ignore"):
        with suppress(ConnectionError):
            context.stop()
        context.stop()


def _stop_jvm(gateway: Any) -> None:
    """The JVM ends when its standard input does, so it also ends if this process is killed."""
    from pyspark import SparkContext

    SparkContext._gateway = SparkContext._jvm = None
    gateway.shutdown()
    gateway.proc.stdin.close()
    try:
        gateway.proc.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        gateway.proc.kill()
        gateway.proc.wait()


def _passing_home(budget: Budget, cleanup: ExitStack) -> str:
    """A Spark home made of links, since `local-cluster` leaves its workers' files in there."""
    import pyspark

    home = cleanup.enter_context(
        tempfile.TemporaryDirectory(dir=budget.temp_dir, ignore_cleanup_errors=True)
    )
    for name in ("bin", "jars", "python"):
        Path(home, name).symlink_to(Path(pyspark.__file__).with_name(name))
    return str(Path(home).absolute())


def _not_started(output: str) -> UsageError:
    if re.search("UnsupportedClassVersionError|Unable to locate a Java Runtime", output):
        return UsageError("--engine spark needs Java 17 or later", INSTALL_JAVA)
    return UsageError(
        f"Spark did not start: {gist(output)}",
        f"Check --spark-master and --spark-conf. {SEE_THE_LOG}",
    )


@contextmanager
def _environment_defaults(variables: Mapping[str, str]) -> Iterator[None]:
    added = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


@contextmanager
def _interrupt_handler_kept() -> Iterator[None]:
    """PySpark installs a handler of its own, which would outlive its context."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


_sessions_with_package: "weakref.WeakSet[Any]" = weakref.WeakSet()


class ConnectSession:
    """One of our own ends when this object goes, or with the process."""

    def __init__(self, settings: Mapping[str, str], spark: Any = None) -> None:
        url, spark = connect_url(settings), spark or callers_connect_session(settings)
        properties = {
            k: v for k, v in settings.items() if k not in ("spark.master", "spark.remote")
        }
        self.spark = spark or _connected(str(url))
        if spark is None:
            weakref.finalize(self, release, self.spark.stop)
        try:
            self._send_package()
        except Exception as error:
            if spark is None:  # Its goodbye would only wait for the same server again.
                self.spark.release_session_on_close = False
            raise UsageError(
                f"cannot use the Spark Connect server {f'at {url} ' if url else ''}"
                f"({gist(str(error.__cause__ or error))})",
                "Check that it is running, and the host, port and token in --spark-master.",
            ) from None
        for key, value in properties.items():
            self._set(key, value, is_ours=spark is None)

    def _send_package(self) -> None:
        if self.spark not in _sessions_with_package:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                self.spark.addArtifact(packed_package(Path(folder)), pyfile=True)
            _sessions_with_package.add(self.spark)

    def _set(self, key: str, value: str, is_ours: bool) -> None:
        """The server's own message is left out, since it may repeat the value."""
        try:
            if is_ours:
                self.spark.conf.set(key, value)
            is_set = is_ours or self.spark.conf.get(key, None) == value
        except Exception:
            is_set = False
        if not is_set:
            raise UsageError(
                f"the Spark Connect session cannot take that {key}",
                "Leave it out of --spark-conf, and set it where the server or the session starts.",
            )


def _connected(url: str) -> Any:
    """By default the client would try a server that is not there for ten minutes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            from pyspark.sql.connect.client.retries import DefaultPolicy
            from pyspark.sql.connect.session import SparkSession

        spark = SparkSession(url)
    except ImportError as error:
        raise UsageError(
            f"Spark Connect needs more of PySpark ({gist(str(error))})",
            "Install it with pip install 'reservekit[spark]'.",
        ) from None
    except ValueError:
        raise UsageError(
            "the Spark Connect URL is not of the form sc://HOST:PORT/;NAME=VALUE"
        ) from None
    spark.client.set_retry_policies([DefaultPolicy(max_retries=6, max_backoff=4000)])
    return spark


Session = ClassicSession | ConnectSession


def open_session(options: LogOptions, budget: Budget, frame: Any = None) -> Session:
    """A DataFrame brings its own."""
    announce("Starting Spark")
    settings = spark_settings(options)
    if uses_connect(settings, frame):
        return ConnectSession(settings, frame.sparkSession if is_connect(frame) else None)
    session = ClassicSession(settings, budget)
    if frame is not None:
        session.spark = frame.sparkSession
    return session


def cluster_for_files(session: Session) -> Cluster:
    """RDDs answer sooner where there are any."""
    return RddCluster(session) if isinstance(session, ClassicSession) else FrameCluster(session)
