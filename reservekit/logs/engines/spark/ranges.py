"""Parts of a file, as an executor opens them."""

import codecs
import io
import socket
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from reservekit.core.errors import InputError
from reservekit.logs.formats.chunks import Chunk
from reservekit.logs.formats.text import TextFile, TextSource
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.remote import RemoteFile
from reservekit.logs.stores.streams import LINE_LIMIT

_SURVEY_BYTES = 2**22
_SAME_PATHS = (
    "Every executor must see the log's files at the same paths as the driver, and the files must "
    "not change during the run."
)


@dataclass(frozen=True, kw_only=True)
class SharedFile(LogFile):
    """The bytes in `span` of a file at an absolute `path`, which the driver found `whole` long."""

    path: str
    whole: int
    span: range

    @staticmethod
    def of(file: LogFile) -> "SharedFile":
        path, size = str(Path(file.name).absolute()), file.size
        return SharedFile(file.name, file.partition, path=path, whole=size, span=range(size))

    @property
    def size(self) -> int:
        return len(self.span)

    def open(self) -> IO[bytes]:
        try:
            if (size := Path(self.path).stat().st_size) != self.whole:
                raise self._unseen(f"it has {size:,} bytes there and had {self.whole:,} at first")
            if self.size == self.whole:
                return Path(self.path).open("rb")
            return io.BufferedReader(_Window(self.path, self.span))
        except OSError as error:
            raise self._unseen(str(error.strerror)) from None

    def _unseen(self, reason: str) -> InputError:
        host = socket.gethostname()
        return InputError(f"Spark cannot read {self.path} on {host}: {reason}", _SAME_PATHS)


Divisible = SharedFile | RemoteFile
"""A file of which a task can be given one `span`."""


class _Window(io.RawIOBase):
    """A span of a file, to be read from its start to its end."""

    def __init__(self, path: str, span: range) -> None:
        self._file, self._span = io.FileIO(path), span
        self._file.seek(span.start)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(memoryview(buffer)[: len(self._span) - self.tell()]) or 0

    def tell(self) -> int:
        return self._file.tell() - self._span.start

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


@dataclass(frozen=True, kw_only=True)
class _TextRange(TextFile):
    lines_before: int

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        for chunk, done in super().chunks(size, delimiter, skip):
            yield replace(chunk, first_line=chunk.first_line + self.lines_before), done


def text_range(source: TextSource, span: range, lines_before: int = 0) -> TextSource:
    """The records in a span of a shared text file."""
    text = source.text
    assert isinstance(text.file, Divisible)
    file = replace(text.file, span=span)
    part = _TextRange(
        file, text.compression, text.encoding, text.line_limit, lines_before=lines_before
    )
    return replace(source, text=part, size=len(span), skip=0 if span.start else source.skip)


def count_lines(source: TextSource) -> int | None:
    """The lines of a range that begins with a record. None unless it also ends with one."""
    lines = None
    try:
        for chunk, _ in source.text.chunks(_SURVEY_BYTES, source.delimiter, source.skip):
            lines = chunk.first_line + chunk.lines - 1
    except InputError:
        return None
    return lines


def line_starts(text: TextFile, step: int) -> list[int]:
    """0 and, if the file can be read from the middle, the start of a line every `step` bytes."""
    if text.compression or not codecs.lookup(text.encoding).name.startswith("utf-8"):
        return [0]
    starts = {0}
    with text.file.open() as handle:
        if not _is_plain(handle.readline(LINE_LIMIT).removeprefix(codecs.BOM_UTF8)):
            return [0]
        for offset in range(step, text.file.size, step):
            handle.seek(offset)
            at_start, start = handle.readline(LINE_LIMIT).endswith(b"\n"), handle.tell()
            if at_start and _is_plain(handle.readline(LINE_LIMIT)):
                starts.add(start)
    return sorted(starts)


def _is_plain(line: bytes) -> bool:
    """A reader takes the byte order mark and the kind of line end from its first line."""
    ends_well = line.endswith(b"\n") and b"\r" not in line.rstrip(b"\r\n")
    return ends_well and not line.startswith(codecs.BOM_UTF8)
