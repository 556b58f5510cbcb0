"""SIGINT and SIGTERM end a run promptly, unless its outputs are already going into place."""

import os
import signal
import sys
import threading
import time
from types import FrameType

_WORDS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_GRACE_SECONDS = 3.0
_finishing = threading.Event()
_received: list[int] = []


class Stopped(BaseException):
    """Raised in the main thread, so that files and executors are cleaned up on the way out."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number
        self.message = f"{_WORDS[signal.Signals(number)]}; no file was changed."


def install() -> None:
    listen, notify = os.pipe()
    os.set_blocking(notify, False)
    signal.set_wakeup_fd(notify)
    for number in _WORDS:
        signal.signal(number, _stop)
    threading.Thread(target=_watch, args=(listen,), daemon=True).start()
    # A stop that is raised inside a finaliser cannot leave it. `_watch` then ends the run.
    usual = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if lost.exc_type is Stopped else usual(lost)


def accept() -> None:
    """Take the signals that were held back while the program loaded, and any later ones."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _WORDS)


def received() -> Stopped | None:
    """A library that is interrupted as it loads may raise an error of its own instead."""
    return Stopped(_received[0]) if _received else None


def finish_regardless() -> None:
    """From here on a signal is ignored, since any exit but 0 promises that nothing changed."""
    _finishing.set()


def ignore() -> None:
    """For the way out. Python drops its handlers as it shuts down, and a signal would then kill."""
    finish_regardless()
    for number in _WORDS:
        signal.signal(number, signal.SIG_IGN)


def _stop(number: int, _: FrameType | None) -> None:
    if not _finishing.is_set():
        _received.append(number)
        raise Stopped(number)


def _watch(listen: int) -> None:
    """Python runs a handler only between bytecodes, which a long LP solve does not reach."""
    while (number := os.read(listen, 1)[0]) not in _WORDS:
        pass
    time.sleep(_GRACE_SECONDS)
    if not _finishing.is_set():
        os._exit(128 + number)
