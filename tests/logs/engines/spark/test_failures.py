"""What is said of a job that Spark gave up on."""

import pytest

from reservekit.core.errors import MemoryLimitError
from reservekit.logs.engines.spark.failures import explained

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


def test_a_full_heap_is_a_matter_of_memory():
    error = explained("Job aborted: java.lang.OutOfMemoryError: Java heap space" + STACK)
    assert type(error) is MemoryLimitError
    assert error.cause == "Spark ran out of memory: Java heap space"
