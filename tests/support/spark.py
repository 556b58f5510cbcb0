"""A Spark Connect server on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.s3 import HOST, reserved_ports


@contextmanager
def connect_server(folder, token, cores=2):
    """Its URL. Its Python has reservekit's dependencies, and not reservekit."""
    with reserved_ports(1) as [port], _server(folder, token, cores, port):
        yield f"sc://localhost:{port}/;token={token}"


@contextmanager
def _server(folder, token, cores, port):
    import pyspark

    home = Path(pyspark.__file__).parent
    (python := folder / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S "$@"\n')
    python.chmod(0o755)
    variables = {"SPARK_HOME": str(home), "SPARK_LOCAL_IP": HOST, "PYSPARK_PYTHON": str(python)}
    variables |= {"PYTHONPATH": str(home.parent), "SPARK_CONNECT_AUTHENTICATE_TOKEN": token}
    command = [home / "bin/spark-submit", "--master", f"local[{cores}]", "--class"]
    command += ["org.apache.spark.sql.connect.service.SparkConnectServer"]
    for setting in (f"connect.grpc.binding.port={port}", f"connect.grpc.binding.address={HOST}"):
        command += ["--conf", f"spark.{setting}"]
    command += ["--conf", "spark.ui.enabled=false", "--conf", f"spark.local.dir={folder}"]
    details = {"cwd": folder, "env": os.environ | variables, "start_new_session": True}
    with (
        (log := folder / "spark.log").open("wb") as output,
        subprocess.Popen(
            [*command, "spark-internal"], stdout=output, stderr=output, **details
        ) as p,
    ):
        try:
            deadline = time.monotonic() + 180
            while not _listens(port):
                assert p.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield
        finally:
            os.killpg(p.pid, signal.SIGKILL)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
