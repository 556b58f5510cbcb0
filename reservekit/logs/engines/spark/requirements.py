"""What the Spark engine needs, checked before any work starts."""

import os
import shutil
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import polars as pl

from reservekit.core.errors import UsageError, require
from reservekit.logs.formats.detect import Logs
from reservekit.logs.options import LogOptions

INSTALL_JAVA = (
    "Install Java 17 or 21 (on Debian, openjdk-17-jre-headless), and put it on PATH or in "
    "JAVA_HOME."
)


def require_spark(logs: Logs, options: LogOptions) -> None:
    """Refuse bad settings, a log that only this process can see, and missing software."""
    spark_settings(options)
    if isinstance(logs, pl.DataFrame | pl.LazyFrame):
        raise not_shared("a frame")
    if logs == "-" or (isinstance(logs, Sequence) and not isinstance(logs, str) and "-" in logs):
        raise not_shared("standard input")
    missing = {}
    if find_spec("pyspark") is None:
        missing["PySpark"] = "Install PySpark with pip install 'reservekit[spark]'."
    if not _has_java():
        missing["Java"] = INSTALL_JAVA
    require(
        not missing,
        f"--engine spark needs {' and '.join(missing)}, which cannot be found",
        " ".join(missing.values()),
    )


def spark_settings(options: LogOptions) -> dict[str, str]:
    """`--spark-conf` and `--spark-master` as Spark's properties. No message shows a value."""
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
        "spark.remote" not in settings and not settings.get("spark.master", "").startswith("sc:"),
        "--engine spark cannot use Spark Connect",
        "Give --spark-master the cluster's own master, such as yarn or spark://HOST:7077.",
    )
    return settings


def not_shared(what: str) -> UsageError:
    return UsageError(
        f"--engine spark cannot read {what}",
        "Save the log in plain files that every executor sees at the same "
        "path, or use --engine local.",
    )


def _has_java() -> bool:
    """Spark's launcher looks in `JAVA_HOME` alone if that is set. `spark-submit` has run it."""
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        return True
    home = os.environ.get("JAVA_HOME")
    return shutil.which(str(Path(home, "bin", "java")) if home else "java") is not None
