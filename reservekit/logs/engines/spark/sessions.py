"""Checks what Spark needs, opens a classic or Connect session, and sends it reservekit's code.

A session that the caller already runs is used as it is. Otherwise one is started, with its output
hidden, and is stopped when the run no longer needs it.
"""

import os
import re
import shutil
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
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError, require
from reservekit.core.progress import announce
from reservekit.logs.engines.spark.cluster import SEE_THE_LOG, gist, release
from reservekit.logs.formats.frames import FrameLog
from reservekit.logs.look import Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.search import catalog_table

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

INSTALL_JAVA = (
    "Install Java 17 or 21 (on Debian, openjdk-17-jre-headless), and put it on PATH or in "
    "JAVA_HOME."
)


def require_spark(logs: Logs, options: LogOptions) -> None:
    """Raise an error if PySpark or Java is missing, a setting is bad, or the log is in memory."""
    settings, table = spark_settings(options), catalog_table(logs, options.engine)
    if FrameLog.of(logs) is not None:
        raise not_shared("a frame")
    if "-" in (logs if isinstance(logs, list | tuple) else [logs]):
        raise not_shared("standard input")
    missing = {}
    if find_spec("pyspark") is None:
        missing["PySpark"] = "Install PySpark with pip install 'reservekit[spark]'."
    if not _uses_connect(settings, None if isinstance(table, str) else table) and not _has_java():
        missing["Java"] = INSTALL_JAVA
    require(
        not missing,
        f"--engine spark needs {' and '.join(missing)}, which cannot be found",
        " ".join(missing.values()),
    )


def spark_settings(options: LogOptions) -> dict[str, str]:
    """Parse `--spark-conf` and `--spark-master`. Errors omit the values, which may be secret."""
    settings = {}
    for place, entry in enumerate(options.spark_conf, 1):
        key, equals, value = entry.partition("=")
        require(
            bool(equals) and key.strip().startswith("spark."),
            f"--spark-conf number {place} is not of the form spark.KEY=VALUE",
            "Write it like spark.executor.memory=4g.",
        )
        settings[key.strip()] = value
    if options.spark_master is not None:
        settings["spark.master"] = options.spark_master
    require(
        settings.get("spark.remote", "sc://").startswith("sc://"),
        "spark.remote must be the sc:// URL of a Spark Connect server",
        "For Spark on this machine, pass --spark-master 'local[*]'.",
    )
    return settings


def connect_url(settings: Mapping[str, str]) -> str | None:
    """Return the Spark Connect URL from the settings or else `SPARK_REMOTE`, or None."""
    url = settings.get("spark.remote") or settings.get("spark.master")
    url = url or os.environ.get("SPARK_REMOTE", "")
    return url if url.startswith("sc://") else None


def callers_connect_session(settings: Mapping[str, str]) -> Any:
    """Return the Spark Connect session already open, if any, unless settings name a server."""
    module = sys.modules.get("pyspark.sql.connect.session")
    if module is None or {"spark.remote", "spark.master"} & settings.keys():
        return None
    return module.SparkSession.getActiveSession() or module.SparkSession._get_default_session()


def _uses_connect(settings: Mapping[str, str], frame: Any) -> bool:
    if frame is not None:
        return ".connect." in type(frame).__module__
    return connect_url(settings) is not None or callers_connect_session(settings) is not None


def not_shared(what: str) -> UsageError:
    return UsageError(
        f"--engine spark cannot read {what}",
        "Save the log in a bucket, or in plain files that every executor sees at the same "
        "path, or use --engine local.",
    )


def _has_java() -> bool:
    """Return whether Spark will find Java, or `spark-submit` has already started it."""
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return True
    home = os.environ.get("JAVA_HOME")
    return shutil.which(str(Path(home, "bin", "java")) if home else "java") is not None


class _OwnContext:
    """A `SparkContext` that reservekit started. It stops when no session uses it, or at exit."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        # PySpark warns about the version of pandas, which nothing here uses.
        with ExitStack() as cleanup, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyspark")
            self.context = _start_context(settings, budget, cleanup)
            self.stop = weakref.finalize(self, cleanup.pop_all().close)
        self.settings = settings


class ClassicSession:
    """A Spark session whose driver is a JVM on this machine, as opposed to Spark Connect."""

    def __init__(self, settings: Mapping[str, str], budget: Budget) -> None:
        from pyspark import SparkFiles

        with _starting:
            self.context, self._own = _context_for(settings, budget)
            if self.context not in _has_package:
                # Spark removes this folder as it stops.
                folder = tempfile.mkdtemp(dir=SparkFiles.getRootDirectory())
                self.context.addPyFile(_zipped_package(Path(folder)))
                _has_package.add(self.context)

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
    """Start a `SparkContext`, and register its shutdown with `cleanup`.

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
    python = os.environ.get("PYSPARK_PYTHON", sys.executable)
    context.pythonExec = conf.get("spark.pyspark.python", python)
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
    """Make a temporary `SPARK_HOME`, since Spark's `local-cluster` mode leaves files there."""
    import pyspark

    home = Path(tempfile.mkdtemp(dir=budget.temp_dir)).absolute()
    cleanup.callback(shutil.rmtree, home, ignore_errors=True)
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(Path(pyspark.__file__).with_name(name))
    return str(home)


def _not_started(output: str) -> UsageError:
    if re.search("UnsupportedClassVersionError|Unable to locate a Java Runtime", output):
        return UsageError("--engine spark needs Java 17 or later", INSTALL_JAVA)
    return UsageError(
        f"Spark did not start: {gist(output)}",
        f"Check --spark-master and --spark-conf. {SEE_THE_LOG}",
    )


class ConnectSession:
    """A Spark Connect session. One that reservekit opened closes on garbage collection or exit."""

    def __init__(self, settings: Mapping[str, str], spark: Any = None) -> None:
        url, spark = connect_url(settings), spark or callers_connect_session(settings)
        self.spark = spark or _connected(str(url))
        if spark is None:
            weakref.finalize(self, release, self.spark.stop)
        try:
            if self.spark not in _has_package:
                with tempfile.TemporaryDirectory() as tmp, warnings.catch_warnings(action="ignore"):
                    self.spark.addArtifact(_zipped_package(Path(tmp)), pyfile=True)
                _has_package.add(self.spark)
        except Exception as error:
            if spark is None:  # Closing the session would wait for the dead server again.
                self.spark.release_session_on_close = False
            raise UsageError(
                f"cannot use the Spark Connect server {f'at {url} ' if url else ''}"
                f"({gist(str(error.__cause__ or error))})",
                "Check that it is running, and the host, port and token in --spark-master.",
            ) from None
        for key, value in settings.items():
            if key not in ("spark.master", "spark.remote"):
                self._set(key, value, is_ours=spark is None)

    def _set(self, key: str, value: str, is_ours: bool) -> None:
        """Set a Spark property, or only check it in a user's session. Errors omit the value."""
        with suppress(Exception):
            if is_ours:
                self.spark.conf.set(key, value)
            if is_ours or self.spark.conf.get(key, None) == value:
                return
        raise UsageError(
            f"the Spark Connect session cannot take that {key}",
            "Leave it out of --spark-conf, and set it where the server or the session starts.",
        )


def _connected(url: str) -> Any:
    """Open a Spark Connect session that retries only briefly. PySpark's default is ten minutes."""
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
    """Zip reservekit's code into `folder` under a unique file name, for Spark's executors."""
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
    if _uses_connect(settings, frame):
        return ConnectSession(settings, None if frame is None else frame.sparkSession)
    session = ClassicSession(settings, budget)
    if frame is not None:
        session.spark = frame.sparkSession
    return session
