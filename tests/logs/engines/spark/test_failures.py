"""What is said of a job that Spark gave up on."""

import pytest

from reservekit.core.errors import MemoryLimitError, ReservekitError, UsageError
from reservekit.logs.engines.spark.cluster import explained

STACK = (
    "\n\nJVM stacktrace:\norg.apache.spark.SparkException\n\tat org.apache.spark.A.b(A.scala:50)"
)


@pytest.mark.parametrize(
    "said",
    [
        "(org.apache.spark.SparkException) Job 12 cancelled because SparkContext was shut down",
        "Job 12 cancelled because SparkContext was shut down",
    ],
)
def test_spark_connect_s_reason_is_shown_and_not_a_line_of_its_stack(said):
    assert explained(said + STACK).cause == f"the Spark job failed: {said}"


@pytest.mark.parametrize(
    ("cause", "kind", "words"),
    [
        ("ModuleNotFoundError: No module named 'polars'", UsageError, "named 'polars'. Every"),
        ("java.lang.OutOfMemoryError: Java heap space", MemoryLimitError, "Java heap space"),
        ("ZeroDivisionError: division by zero", ReservekitError, "failed: ZeroDivisionError"),
    ],
)
def test_a_trace_becomes_one_line(cause, kind, words):
    error = explained(
        "An error occurred while calling z:collectAndServe.\n"
        ": org.apache.spark.SparkException: Job aborted due to stage failure: Traceback:\n"
        f'  File "worker.py", line 1, in main\n{cause}\n\n\tat org.apache.spark.Task.run\n'
    )
    assert type(error) is kind
    assert words in str(error)
    assert "\n" not in str(error)
