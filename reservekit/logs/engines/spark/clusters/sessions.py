"""Which kind of session a run gets, and which way of working suits it."""

from typing import Any

from reservekit.core.progress import announce
from reservekit.logs.engines.spark.clusters.classic import ClassicSession, RddCluster
from reservekit.logs.engines.spark.clusters.cluster import Cluster
from reservekit.logs.engines.spark.clusters.connect import ConnectSession
from reservekit.logs.engines.spark.clusters.frames import FrameCluster
from reservekit.logs.engines.spark.requirements import is_connect, spark_settings, uses_connect
from reservekit.logs.options import LogOptions
from reservekit.logs.spill.memory import Budget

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
