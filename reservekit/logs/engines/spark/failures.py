"""Failures on executors, as the errors that a user should see.

A `ReservekitError` travels as a value. Raised inside a task, it would be tried again and would
arrive as the text of a Java exception.
"""

import re
from collections.abc import Iterable, Iterator
from typing import TypeVar

from reservekit.core.errors import MemoryLimitError, ReservekitError, UsageError
from reservekit.core.redaction import without_secrets

T = TypeVar("T")

SEE_THE_LOG = (
    "To see Spark's log, add --spark-conf spark.log.level=INFO. A Spark Connect server has its own."
)
_EXECUTOR_PYTHON = (
    "Every executor needs the driver's version of Python with reservekit's dependencies. Install "
    "them, and name that Python with --spark-conf spark.pyspark.python=PATH."
)


def errors_as_values(items: Iterable[T]) -> Iterator[T | ReservekitError]:
    """The items, and last the error that ended them, if one did."""
    try:
        yield from items
    except ReservekitError as error:
        yield error


def errors_raised(items: Iterable[T | ReservekitError]) -> Iterator[T]:
    """The reverse of `errors_as_values`."""
    for item in items:
        if isinstance(item, ReservekitError):
            raise item
        yield item


def explained(trace: str) -> ReservekitError:
    """The error for a job that Spark gave up on."""
    if found := re.search(
        r"No module named \S+|Python in worker has different version.*?\d+\.\d+.*?\d+\.\d+"
        r'|Cannot run program "[^"]*"',
        trace,
    ):
        return UsageError(f"a Spark executor cannot run reservekit: {found[0]}", _EXECUTOR_PYTHON)
    if re.search(r"MemoryError|spark\.driver\.maxResultSize", trace):
        return MemoryLimitError(
            f"Spark ran out of memory: {gist(trace)}",
            "Fit on a --sample, or use --spark-conf to raise spark.executor.memory, "
            "spark.driver.memory or spark.driver.maxResultSize.",
        )
    return ReservekitError(f"the Spark job failed: {gist(trace)}", SEE_THE_LOG)


def gist(trace: str) -> str:
    """The one line of a Java or Python trace that says most."""
    head = trace.partition("\n\tat ")[0]
    python = re.findall(r"^\w+(?:\.\w+)*(?:Error|Exception): .+", head, re.M)
    java = re.findall(r"(?:Exception: |Error: |^(?=Invalid ))(.+)", trace, re.M)
    connect = re.findall(r'\A\[[A-Z_.]+\] .+|(?<=details = ").+(?="$)', trace, re.M)
    words = head.partition("\nJVM stacktrace:")[0].strip().splitlines()
    lines = [*python[-1:], *connect, *java, *words[-1:], "no reason was given"]
    return without_secrets(str(lines[0])).strip().rstrip(".")[:400]
