"""Settings of the command line's whole process: memory allocators and signals.

The Python API changes none of them. SIGINT and SIGTERM end a run promptly, unless its outputs are
already being moved into place.
"""

import gc
import os
import resource
import signal
import sys
import threading
import time
from types import FrameType

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_FEW_CORES = 4


def tune() -> None:
    """Set up threads, garbage collection and allocators. Call it before numpy or polars loads."""
    # Work is spread over threads already, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing polars and scipy makes objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(250_000)
    settings, variables = _allocator_settings()
    for name, value in variables.items():
        os.environ.setdefault(name, value)
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for setting in settings:
                mallopt(*setting)


def _allocator_settings() -> tuple[list[tuple[int, int]], dict[str, str]]:
    """The `mallopt` settings for glibc, and environment variables for the other allocators."""
    arrow_on_malloc = {"ARROW_DEFAULT_MEMORY_POOL": "system"}
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        # Under `ulimit -v`, what allocators reserve counts as much as what they use.
        lean_polars = {"_RJEM_MALLOC_CONF": "narenas:1,retain:false"}
        return [(_M_ARENA_MAX, 1)], arrow_on_malloc | lean_polars
    # Freed blocks are kept for the next batch, which saves faulting their pages in again.
    settings = [(_M_MMAP_THRESHOLD, 2**24), (_M_TRIM_THRESHOLD, 2**26)]
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) <= _FEW_CORES:
        # Few threads seldom wait for one heap's lock, and Arrow and numpy then share its pages.
        # An old glibc refuses the higher threshold, and keeps the one above.
        settings += [(_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 2**26), (_M_TRIM_THRESHOLD, 2**27)]
        return settings, arrow_on_malloc
    return settings, {}


def wind_down() -> None:
    """Skip the garbage collection at exit, which would take a fifth of a second."""
    gc.freeze()


_WORDS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_GRACE_SECONDS = 3.0
_finishing = threading.Event()
_received: list[int] = []


class Stopped(BaseException):
    """Raised on SIGINT or SIGTERM, so that cleanup code runs and removes temporary files."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number
        self.message = f"{_WORDS[signal.Signals(number)]}; no file was changed."


def handle_signals() -> None:
    """Make SIGINT and SIGTERM raise `Stopped` in the main thread."""
    listen, notify = os.pipe()
    os.set_blocking(notify, False)
    signal.set_wakeup_fd(notify)
    for number in _WORDS:
        signal.signal(number, _stop)
    threading.Thread(target=_watch, args=(listen,), daemon=True).start()
    # Python swallows an exception that is raised in a finaliser. `_watch` then ends the run.
    usual = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if lost.exc_type is Stopped else usual(lost)


def accept_signals() -> None:
    """Unblock the signals that `__main__` held back while the program loaded."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _WORDS)


def received_signal() -> Stopped | None:
    """Return a `Stopped` for the first SIGINT or SIGTERM that the process received, or None.

    Catching `Stopped` is not enough: a library interrupted in its import may raise another error.
    """
    return Stopped(_received[0]) if _received else None


def finish_regardless() -> None:
    """Ignore SIGINT and SIGTERM from now on, so that outputs are never left half replaced."""
    _finishing.set()


def ignore_signals() -> None:
    """Ignore SIGINT and SIGTERM even during Python's shutdown, when they would kill the process."""
    finish_regardless()
    for number in _WORDS:
        signal.signal(number, signal.SIG_IGN)


def _stop(number: int, _: FrameType | None) -> None:
    if not _finishing.is_set():
        _received.append(number)
        raise Stopped(number)


def _watch(listen: int) -> None:
    """End the process a few seconds after a signal, if the main thread has not stopped by then.

    Python runs no handler during a long call into a library, such as the solving of an LP.
    """
    while (number := os.read(listen, 1)[0]) not in _WORDS:
        pass
    time.sleep(_GRACE_SECONDS)
    if not _finishing.is_set():
        os._exit(128 + number)
