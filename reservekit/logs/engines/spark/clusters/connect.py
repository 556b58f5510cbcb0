"""A Spark Connect session: the caller's, or one of our own on the server that was named."""

import tempfile
import warnings
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reservekit.core.errors import UsageError
from reservekit.logs.engines.spark.clusters.cluster import packed_package, release
from reservekit.logs.engines.spark.failures import gist
from reservekit.logs.engines.spark.requirements import callers_connect_session, connect_url

_supplied: "weakref.WeakSet[Any]" = weakref.WeakSet()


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
        if self.spark not in _supplied:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                self.spark.addArtifact(packed_package(Path(folder)), pyfile=True)
            _supplied.add(self.spark)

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
