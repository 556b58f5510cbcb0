"""The one way that files are written: whole or not at all.

Content is staged in a file with no name where the system has them, so that even SIGKILL leaves
nothing behind, and takes its place by a rename.
"""

import os
import secrets
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Self

from reservekit.core.errors import OutputError

STANDARD_OUTPUT = "-"

Writer = Callable[[IO[bytes]], object]


def is_standard_output(path: str) -> bool:
    return path in (STANDARD_OUTPUT, "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def is_stream(path: str) -> bool:
    """Whether the path is a pipe, a device or an open descriptor, which cannot be replaced."""
    if is_standard_output(path) or path.startswith(("/dev/fd/", "/proc/self/fd/", "/dev/stderr")):
        return True
    try:
        mode = Path(path).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def check_writable(path: str) -> None:
    """Raise `OutputError` now, before any work, if the path could not be written."""
    if not is_stream(path):
        with _explained(path):
            _Staged(path).discard()


def write_file(path: str, content: bytes) -> None:
    with Outputs() as outputs:
        outputs.stage_bytes(path, content)
        outputs.commit()


class Outputs:
    """Files that appear together. Leaving the block without `commit` changes none of them."""

    def __init__(self) -> None:
        self._staged: list[_Staged] = []
        self._cleanup = ExitStack()
        self.pipe_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def stage(self, path: str, write: Writer) -> None:
        """Write a file aside. A stream is written at once, and a closed pipe is no error."""
        with _explained(path):
            if is_stream(path):
                try:
                    _write_stream(path, write)
                except BrokenPipeError:
                    self.pipe_closed = True
                return
            staged = _Staged(path)
            self._cleanup.callback(staged.discard)
            write(staged.handle)
            staged.sync()
        self._staged.append(staged)

    def stage_bytes(self, path: str, content: bytes) -> None:
        self.stage(path, lambda handle: handle.write(content))

    def commit(self) -> None:
        """Put the files in place, the first staged last."""
        for step in (_Staged.name, _Staged.publish):
            for staged in reversed(self._staged):
                with _explained(staged.path):
                    step(staged)


class _Staged:
    def __init__(self, path: str) -> None:
        self.path = path
        self._target = Path(os.path.realpath(path))
        if self._target.is_dir() or path.endswith("/"):
            raise IsADirectoryError(0, "it is a folder")
        if self._target.exists() and not os.access(self._target, os.W_OK):
            raise PermissionError(0, "it is read-only")
        with suppress(FileNotFoundError):
            self._target.stat()
        self._aside = self._target.with_name(f".reservekit-{secrets.token_hex(6)}.tmp")
        descriptor = _unnamed_file(self._target.parent)
        self._named = descriptor is None
        if descriptor is None:
            descriptor = os.open(self._aside, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self.handle: IO[bytes] = os.fdopen(descriptor, "wb")

    def sync(self) -> None:
        self.handle.flush()
        with suppress(FileNotFoundError):
            earlier = self._target.stat()
            with suppress(PermissionError):
                os.fchown(
                    self.handle.fileno(),
                    earlier.st_uid if os.geteuid() == 0 else -1,
                    earlier.st_gid,
                )
            os.fchmod(self.handle.fileno(), stat.S_IMODE(earlier.st_mode))
        os.fsync(self.handle.fileno())

    def name(self) -> None:
        if not self._named:
            with _opened_folder(self._target.parent) as folder:
                os.link(
                    f"/proc/self/fd/{self.handle.fileno()}", self._aside.name, dst_dir_fd=folder
                )
            self._named = True

    def publish(self) -> None:
        self._aside.replace(self._target)
        self._named = False
        with suppress(OSError), _opened_folder(self._target.parent) as folder:
            os.fsync(folder)

    def discard(self) -> None:
        with suppress(OSError):
            self.handle.close()
        if self._named:
            self._aside.unlink(missing_ok=True)


def _unnamed_file(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
        with suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


@contextmanager
def _opened_folder(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _write_stream(path: str, write: Writer) -> None:
    with ExitStack() as stack:
        if not is_standard_output(path):
            handle: IO[bytes] = stack.enter_context(Path(path).open("ab"))
        elif sys.stdout is None:
            raise OSError(0, "it is closed")
        else:
            handle = sys.stdout.buffer
        write(handle)
        handle.flush()


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = "standard output" if path == STANDARD_OUTPUT else path
        missing = isinstance(error, FileNotFoundError)
        reason = "its folder does not exist" if missing else error.strerror or error
        raise OutputError(
            f"cannot write {name}: {reason}",
            "Any earlier file is untouched. Check the folder, its permissions and its free space.",
        ) from None
