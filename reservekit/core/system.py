"""Helpers for using the machine: a parallel `map` on threads, and the table of mounts."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def map_in_order(work: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """Like `map`, on threads. It holds few results at once, where `Executor.map` would hold all.

    If `items` raises an error, the results of the earlier items are yielded first.
    """
    if workers == 1 or (isinstance(items, Sized) and len(items) <= 1):
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[R]] = deque()
    try:
        for future in _submitted(pool, work, items):
            pending.append(future)
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _submitted(
    pool: ThreadPoolExecutor, work: Callable[[T], R], items: Iterable[T]
) -> Iterator[Future[R]]:
    try:
        for item in items:
            yield pool.submit(work, item)
    except Exception as error:
        failed: Future[R] = Future()
        failed.set_exception(error)
        yield failed


class Mount(NamedTuple):
    """One mount: the folder `root` of a file system of type `kind` appears at the path `point`."""

    root: str
    point: str
    kind: str
    options: list[str]


def mounts(process: Path = Path("/proc/self")) -> list[Mount]:
    """Return the process's mounts, which show a container's cgroups and bind-mounted files.

    The list is empty on a system without `/proc`.
    """
    try:
        lines = (process / "mountinfo").read_text("utf-8", "surrogateescape").split("\n")
    except OSError:
        return []
    halves = ([half.split(" ") for half in line.split(" - ", 1)] for line in lines if " - " in line)
    return [
        Mount(_unescaped(own[3]), _unescaped(own[4]), system[0], system[-1].split(","))
        for own, system in halves
    ]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
