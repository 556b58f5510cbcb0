"""Opens a Spark session, classic or Connect, and sends reservekit's code to its executors.

A session that the caller already runs is used as it is. Otherwise one is started, with its output
hidden, and is stopped when the run no longer needs it.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
import weakref
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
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

_PACKAGE = Path(__file__).parents[3]
_WAREHOUSE = "spark.sql.warehouse.dir"
_LOOPBACK = "127.0.0.1"
_SECONDS_TO_STOP = 30
_DEFAULTS = {
    "spark.app.name": "reservekit",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.maxResultSize": "0",  # --memory-limit decides how much may come to the driver.
    "spark.executorEnv.POLARS_MAX_THREADS": "1",  # Spark already runs one task on each core.
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
}

_starting = threading.Lock()
_in_use: "weakref.WeakValueDictionary[Any, _OwnContext]" = weakref.WeakValueDictionary()
_has_package: "weakref.WeakSet[Any]" = weakref.WeakSet()  # Contexts and Connect sessions.


class _OwnContext:
    """A `SparkContext` that reservekit started. It stops with its last session, or the process."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        # PySpark warns about the version of pandas, which nothing here uses.
        with ExitStack() as cleanup, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyspark")
            self.context = _start_context(settings, budget, cleanup)
            self.stop = weakref.finalize(self, cleanup.pop_all().close)
        self.settings = settings


class ClassicSession:
    """A session whose driver runs beside this process, with a `SparkContext` as `context`."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        from pyspark import SparkFiles

        with _starting:
            self.context, self._own = _context_for(settings, budget)
            if self.context not in _has_package:
                # Spark removes this folder as it stops.
                folder = tempfile.mkdtemp(dir=SparkFiles.getRootDirectory())
                self.context.addPyFile(_zipped_package(Path(folder)))
                _has_package.add(self.context)

    def cluster_for_files(self) -> Cluster:
        return RddCluster(self)

    @cached_property
    def spark(self) -> Any:
        """The SQL session, which only a catalog table needs."""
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
            conf = running.getConf()
            if differing := [key for key, value in settings.items() if conf.get(key) != value]:
                raise UsageError(
                    f"a Spark session is already running with another {differing[0]}",
                    "Leave out spark_master and spark_conf to use that session, or stop it first.",
                )
            return running, None
        if own.settings == settings:
            return running, own
        # An earlier call's traceback can hold on to its log, and a process has only one context.
        own.stop()
    own = _OwnContext(settings, budget)
    _in_use[own.context] = own
    return own.context, own


def _start_context(settings: Mapping[str, str], budget: Budget, cleanup: ExitStack) -> Any:
    """Start a `SparkContext`, which closing `cleanup` stops.

    The user's settings override `spark-defaults.conf`, which overrides reservekit's defaults.
    """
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
    handler = signal.getsignal(signal.SIGINT)
    try:
        context = SparkContext(conf=conf)
    except Exception as error:
        raise _not_started(str(error)) from error
    finally:  # PySpark installs a handler of its own, which would outlive its context.
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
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
        variables |= {"SPARK_HOME": _temporary_home(budget, cleanup), "SPARK_SCALA_VERSION": "2.13"}
    conf = SparkConf(loadDefaults=False).setAll(list(settings.items()))
    added = {name: value for name, value in variables.items() if name not in os.environ}
    with tempfile.TemporaryFile(dir=budget.temp_dir) as log:
        output = 2 if "spark.log.level" in settings else log
        os.environ.update(added)
        try:
            gateway = launch_gateway(conf, {"stdout": output, "stderr": output})
        except Exception as error:
            log.seek(0)
            raise _not_started(log.read().decode(errors="replace") or str(error)) from error
        finally:
            for name in added:
                del os.environ[name]
    SparkContext._ensure_initialized(gateway=gateway)
    if gateway.proc is not None:
        cleanup.callback(_stop_jvm, gateway)


def _stop_context(context: Any) -> None:
    # If the JVM has died, the first call fails and the second clears PySpark's own state.
    with warnings.catch_warnings(action="ignore"):
        with suppress(ConnectionError):
            context.stop()
        context.stop()


def _stop_jvm(gateway: Any) -> None:
    """Stop the JVM by closing its standard input, as also happens if this process is killed."""
    from pyspark import SparkContext

    SparkContext._gateway = SparkContext._jvm = None
    gateway.shutdown()
    gateway.proc.stdin.close()
    try:
        gateway.proc.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        gateway.proc.kill()
        gateway.proc.wait()


def _temporary_home(budget: Budget, cleanup: ExitStack) -> str:
    """Make a temporary `SPARK_HOME` of links, since `local-cluster` leaves its files in there."""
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


class ConnectSession:
    """A Spark Connect session. If reservekit opened it, it ends with this object or the process."""

    def __init__(self, settings: Mapping[str, str], spark: Any = None) -> None:
        url, spark = connect_url(settings), spark or callers_connect_session(settings)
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
        for key, value in settings.items():
            if key not in ("spark.master", "spark.remote"):
                self._set(key, value, is_ours=spark is None)

    def cluster_for_files(self) -> Cluster:
        return FrameCluster(self)

    def _send_package(self) -> None:
        if self.spark not in _has_package:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                self.spark.addArtifact(_zipped_package(Path(folder)), pyfile=True)
            _has_package.add(self.spark)

    def _set(self, key: str, value: str, is_ours: bool) -> None:
        """Set a property, or check it on the caller's session. No error shows the value."""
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
    """Open a Spark Connect session that gives up after a few retries, and not ten minutes."""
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
        cause = "the Spark Connect URL is not of the form sc://HOST:PORT/;NAME=VALUE"
        raise UsageError(cause) from None
    spark.client.set_retry_policies([DefaultPolicy(max_retries=6, max_backoff=4000)])
    return spark


def _zipped_package(folder: Path) -> str:
    """Zip reservekit's code for the executors. The folder's name makes the file's unique."""
    path = folder / f"reservekit-{folder.name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for module in sorted(_PACKAGE.rglob("*.py")):
            archive.writestr(str(module.relative_to(_PACKAGE.parent)), module.read_bytes())
    return str(path)


Session = ClassicSession | ConnectSession


def open_session(options: LogOptions, budget: Budget, frame: Any = None) -> Session:
    """Return the session that the options name, or the one that the DataFrame `frame` is in."""
    announce("Starting Spark")
    settings = spark_settings(options)
    if uses_connect(settings, frame):
        return ConnectSession(settings, frame.sparkSession if is_connect(frame) else None)
    session = ClassicSession(settings, budget)
    if frame is not None:
        session.spark = frame.sparkSession
    return session
