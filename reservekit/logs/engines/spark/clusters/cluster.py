"""What the engine asks of Spark."""

import threading
import weakref
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from reservekit.logs.engines.spark.failures import explained

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[4]
_POLL_SECONDS = 0.25

Work = Callable[[int, Iterator[Any]], Iterable[Any]]
"""From a part's number and its items, other items. It need not be called for an empty part."""


class Parts(NamedTuple):
    """So many numbered runs of items, as the cluster holds them."""

    data: Any
    size: int


class Cluster(ABC):
    """One log's use of a session. What it keeps there is released by `close`, or when it goes."""

    def __init__(self, session: object) -> None:
        self._cleanup = ExitStack()
        # This reference is what keeps a session of our own running.
        self._cleanup.callback(lambda _: None, session)
        self.close = weakref.finalize(self, self._cleanup.close)

    @property
    @abstractmethod
    def cores(self) -> int: ...

    @abstractmethod
    def spread(self, items: Sequence[Any]) -> Parts:
        """A part for each item."""

    @abstractmethod
    def broadcast(self, value: object) -> Any:
        """Something for work to hold, whose `value` is this."""

    @abstractmethod
    def shuffle(self, parts: Parts, work: Work, size: int, reused: bool = False) -> Parts:
        """The work gives pairs of a new part's number and an item for it."""

    @abstractmethod
    def keep(self, parts: Parts, work: Work) -> Parts:
        """The work's items, made once."""

    @abstractmethod
    def run(
        self, parts: Parts, work: Work, stage: str | None = None, only: int | None = None
    ) -> list[Any]:
        """The work's items for all parts or `only` one. The first error among them is raised."""

    def done_with(self, parts: Parts) -> None:  # noqa: B027 (Spark clears a shuffle by itself)
        """A `reused` shuffle will be needed again only if an executor is lost."""


def awaited(job: Callable[[], T], tick: Callable[[], None], cancel: Callable[[], object]) -> T:
    """The job waits on another thread, so that an interrupt finds this one free to cancel it."""
    result: Future[T] = Future()

    def wait_for_it() -> None:
        try:
            result.set_result(job())
        except BaseException as error:
            result.set_exception(error)

    try:
        threading.Thread(target=wait_for_it, daemon=True).start()
        while not wait([result], _POLL_SECONDS).done:
            tick()
        if (failure := result.exception()) is not None:
            raise explained(trace_of(failure)) from None
        return result.result()
    finally:
        if not result.done():
            release(cancel)


def packed_package(folder: Path) -> str:
    """Executors run the driver's own copy of reservekit, from an archive named for its folder."""
    path = folder / f"reservekit-{folder.name}.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for module in sorted(_PACKAGE.rglob("*.py")):
            archive.writestr(str(module.relative_to(_PACKAGE.parent)), module.read_bytes())
    return str(path)


def trace_of(error: BaseException) -> str:
    """A Java exception asks the JVM for its text, and the JVM may be what failed."""
    if type(error).__name__ != "Py4JNetworkError" and not isinstance(error, ConnectionError):
        with suppress(Exception):
            return str(error)
    return "the driver's JVM has gone"


def release(undo: Callable[[], object]) -> None:
    """A session that has stopped has nothing left to release, and says so in many ways."""
    with suppress(Exception):
        undo()
