"""Starting a Spark context and its JVM out of the terminal's sight, and stopping both."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError
from reservekit.logs.engines.spark.failures import SEE_THE_LOG, gist
from reservekit.logs.engines.spark.requirements import INSTALL_JAVA
from reservekit.logs.spill.memory import Budget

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
