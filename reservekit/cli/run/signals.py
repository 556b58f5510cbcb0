"""SIGINT and SIGTERM end a run promptly, unless its outputs are already going into place."""

import os
import signal
import threading
import time
from types import FrameType

_WORDS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_GRACE_SECONDS = 3.0
_finishing = threading.Event()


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


def finish_regardless() -> None:
    """From here on a signal is ignored, since any exit but 0 promises that nothing changed."""
    _finishing.set()


def _stop(number: int, _: FrameType | None) -> None:
    if not _finishing.is_set():
        raise Stopped(number)


def _watch(listen: int) -> None:
    """Python runs a handler only between bytecodes, which a long LP solve does not reach."""
    while (number := os.read(listen, 1)[0]) not in _WORDS:
        pass
    time.sleep(_GRACE_SECONDS)
    if not _finishing.is_set():
        os._exit(128 + number)
