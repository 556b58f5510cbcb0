"""Temporary space on disk. The files have no name, so no kind of exit leaves one behind."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from reservekit.core.errors import OutputError


class Scratch:
    """A file that one thread appends to and any thread reads. It goes when the object does."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder
        with self._explained():
            self._file: IO[bytes] = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = 0

    def append(self, data: bytes) -> None:
        rest = memoryview(data)
        with self._explained():
            while rest:
                written = os.pwrite(self._file.fileno(), rest, self.size)
                self.size += written
                rest = rest[written:]

    def put(self, value: object) -> tuple[int, int]:
        """Keep a value, and return the ticket for `get`."""
        start = self.size
        self.append(pickle.dumps(value, protocol=5))
        return start, self.size - start

    def get(self, ticket: tuple[int, int]) -> Any:
        return pickle.loads(os.pread(self._file.fileno(), ticket[1], ticket[0]))

    def reopen(self) -> IO[bytes]:
        """A handle at the start of the file. Handles share a position: use one at a time."""
        self._file.seek(0)
        return os.fdopen(os.dup(self._file.fileno()), "rb")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(
                f"cannot write temporary files in {self._folder or 'the temporary folder'}: "
                f"{error.strerror}",
                "Point --temp-dir at a folder with room, or raise --memory-limit.",
            ) from None
