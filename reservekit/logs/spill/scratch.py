"""Temporary files. They have no name on the disk, so even a killed run leaves none behind."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import IO, Any

import numpy as np

from reservekit.core.errors import OutputError

Offsets = tuple[int, ...]


class ScratchFile:
    """A temporary file that one thread appends to and any thread reads.

    It is created at its first use, and closed when this object is freed.
    """

    def __init__(self, folder: str | None) -> None:
        self.folder, self.size = folder, 0

    @cached_property
    def _file(self) -> IO[bytes]:
        with self._explained():
            file = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def append(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        with self._explained():
            while rest:
                written = os.pwrite(self._file.fileno(), rest, self.size)
                self.size += written
                rest = rest[written:]

    def put(self, value: object) -> Offsets:
        """Pickle a value to the file without copying its arrays. Return the offsets for `get`."""
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
        ends = [self.size]
        for data in (memoryview(rest), *(each.raw() for each in arrays)):
            self.append(data)
            ends.append(self.size)
        return tuple(ends)

    def get(self, offsets: Offsets) -> Any:
        rest, *arrays = (self._read(*span) for span in pairwise(offsets))
        return pickle.loads(rest, buffers=arrays)

    def _read(self, start: int, end: int) -> memoryview:
        data, done = np.empty(end - start, np.uint8).data, 0
        while done < len(data):
            if not (read := os.preadv(self._file.fileno(), [data[done:]], start + done)):
                raise EOFError("a temporary file ends early")
            done += read
        return data

    def reopen(self) -> IO[bytes]:
        """Return a handle at the start of the file. Handles share a position: use one at a time."""
        self._file.seek(0)
        return os.fdopen(os.dup(self._file.fileno()), "rb")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(
                f"cannot write temporary files in {self.folder or 'the temporary folder'}: "
                f"{error.strerror}",
                "Point --temp-dir at a folder with room, or raise --memory-limit.",
            ) from None
