"""Checks the Spark engine's settings and software before any work starts."""

import os
import shutil
import sys
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError, require
from reservekit.logs.formats.frames import FrameLog
from reservekit.logs.look import Logs
from reservekit.logs.options import LogOptions
from reservekit.logs.stores.search import catalog_table

INSTALL_JAVA = (
    "Install Java 17 or 21 (on Debian, openjdk-17-jre-headless), and put it on PATH or in "
    "JAVA_HOME."
)


def require_spark(logs: Logs, options: LogOptions) -> None:
    """Refuse bad settings, a log that only this process can see, and missing software."""
    settings, table = spark_settings(options), catalog_table(logs, options.engine)
    if FrameLog.of(logs) is not None:
        raise not_shared("a frame")
    if "-" in (logs if isinstance(logs, list | tuple) else [logs]):
        raise not_shared("standard input")
    missing = {}
    if find_spec("pyspark") is None:
        missing["PySpark"] = "Install PySpark with pip install 'reservekit[spark]'."
    if not uses_connect(settings, None if isinstance(table, str) else table) and not _has_java():
        missing["Java"] = INSTALL_JAVA
    require(
        not missing,
        f"--engine spark needs {' and '.join(missing)}, which cannot be found",
        " ".join(missing.values()),
    )


def spark_settings(options: LogOptions) -> dict[str, str]:
    """Return `--spark-conf` and `--spark-master` as Spark properties. No error shows a value."""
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
    """Return the process's open Connect session, if any, unless the settings name a master."""
    module = sys.modules.get("pyspark.sql.connect.session")
    if module is None or {"spark.remote", "spark.master"} & settings.keys():
        return None
    return module.SparkSession.getActiveSession() or module.SparkSession._get_default_session()


def is_connect(frame: Any) -> bool:
    return ".connect." in type(frame).__module__


def uses_connect(settings: Mapping[str, str], frame: Any = None) -> bool:
    if frame is not None:
        return is_connect(frame)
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
