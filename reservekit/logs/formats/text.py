"""Text cut into chunks of whole records, which threads can parse apart."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self, TypeVar

import numpy as np

from reservekit.core.errors import InputError
from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.decoding import LINE_LIMIT, ToLineEnds, Utf8Reader, escape_invalid_utf8
from reservekit.logs.formats.source import SMALL_ROWS, SmallFile, Source, Task
from reservekit.logs.stores.compression import decompressed
from reservekit.logs.stores.files import LogFile, MemoryFile

QUOTE, NEWLINE, RETURN = b'"\n\r'
CPU_CACHE_BYTES = 2**19


@dataclass(frozen=True)
class Chunk:
    """`data` ends with a line feed. `regular` says that its quotes follow RFC 4180."""

    data: bytes
    first_line: int
    lines: int
    regular: bool = True

    @cached_property
    def is_ascii(self) -> bool:
        return self.data.isascii()

    @property
    def may_be_padded(self) -> bool:
        return not self.is_ascii or b" " in self.data or b"\\" in self.data


def split_into_chunks(
    text: Utf8Reader,
    name: str,
    size: int,
    delimiter: str | None = None,
    skip: int = 0,
    limit: int = LINE_LIMIT,
) -> Iterator[Chunk]:
    """The chunks after `skip` lines. With a delimiter, a quoted line break ends no record."""
    rest, line, more = b"", 1, True
    while more:
        fresh = text.read(size)
        more = bool(fresh)
        if rest and not more:
            fresh = b"\n"
        end = fresh.rfind(b"\n") + 1
        if not end:
            data, rest = b"", rest + fresh
        elif rest:
            data, rest = b"".join([rest, memoryview(fresh)[:end]]), fresh[end:]
        else:
            data, rest = fresh[:end], fresh[end:]
        _check_line_lengths(data, name, line, limit)
        if len(rest) > limit:
            _check_line_lengths(rest, name, line + data.count(b"\n"), limit)
        start = 0
        while line <= skip and start < len(data):
            start, line = data.index(b"\n", start) + 1, line + 1
        data = data[start:]
        end, regular = last_record_end(data, delimiter)
        whole, rest = data[:end], data[end:] + rest
        if whole:
            lines = count_byte(whole, NEWLINE)
            yield Chunk(whole, line, lines, regular)
            line += lines
        if rest and (not more or len(rest) > limit):
            raise InputError(
                f"{name}, line {line}: a quoted cell is not closed"
                + (" within 2 MB" if more else " when the file ends"),
                "Close the quote. If the file is cut off, fetch it again.",
            )


def count_byte(data: bytes, byte: int) -> int:
    """Several times faster than `bytes.count`, and it lets other threads run."""
    octets = np.frombuffer(data, np.uint8)
    pieces = (octets[at : at + CPU_CACHE_BYTES] for at in range(0, len(octets), CPU_CACHE_BYTES))
    return sum(int(np.count_nonzero(piece == byte)) for piece in pieces)


def last_record_end(data: bytes, delimiter: str | None) -> tuple[int, bool]:
    """Where the last whole record ends, and whether the quotes before that are regular."""
    end = data.rfind(b"\n") + 1
    if delimiter is None or data.find(b'"', 0, end) < 0:
        return end, True
    octets = np.frombuffer(data, np.uint8, end)
    quotes = np.flatnonzero(octets == QUOTE)
    may_touch = np.zeros(256, bool)
    may_touch[[ord(delimiter), QUOTE, NEWLINE, RETURN]] = True
    if may_touch[octets[quotes[0::2] - 1]].all() and may_touch[octets[quotes[1::2] + 1]].all():
        while (before := int(np.searchsorted(quotes, end))) % 2:
            end = data.rfind(b"\n", 0, int(quotes[before - 1])) + 1
        return end, True
    mark = re.escape(delimiter.encode())
    cell = rb'(?: *+"(?:[^"]++|"")*+"|(?! *"))[^%s\n]*+' % mark
    records = re.match(rb"(?:%s(?:%s%s)*+\n)*+" % (cell, mark, cell), data)
    return (records.end() if records else 0), False


def _check_line_lengths(data: bytes, name: str, first_line: int, limit: int) -> None:
    start = 0
    while len(data) - start > limit:
        end = data.rfind(b"\n", start, start + limit + 1)
        if end < 0:
            line = first_line + data.count(b"\n", 0, start)
            raise InputError(
                f"{name}, line {line}: the line is longer than the limit of {limit // 2**20} MB",
                "Check that this is a log with one record a line.",
            )
        start = end + 1


BYTES_PER_FLAT_ROW = 24
SMALL_BYTES = SMALL_ROWS * BYTES_PER_FLAT_ROW

T = TypeVar("T")


@dataclass(frozen=True)
class TextFile:
    file: LogFile
    compression: str | None
    encoding: str
    line_limit: int = LINE_LIMIT

    @contextmanager
    def opened(self) -> Iterator[tuple[Utf8Reader, Callable[[], float]]]:
        """The text, and a function for the share of the file that has been read."""
        total = max(self.file.size, 1)
        with decompressed(self.file, self.compression) as (content, raw):
            seeks = content is raw and self.file.seeks and not self.file.is_far and raw.seekable()
            stream = ToLineEnds(raw) if seeks else content
            yield Utf8Reader(stream, self.encoding, self.file.name), lambda: raw.tell() / total

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        """Each chunk, with the share of the file that has been read. Stray bytes are marked."""
        with self.opened() as (text, done):
            for chunk in split_into_chunks(
                text, self.file.name, size, delimiter, skip, self.line_limit
            ):
                if (
                    not chunk.is_ascii
                    and (data := escape_invalid_utf8(chunk.data)) is not chunk.data
                ):
                    yield replace(chunk, data=data), done()
                else:
                    yield chunk, done()

    @property
    def dialect(self) -> Dialect:
        return {"compression": self.compression or "none", "encoding": self.encoding}


@dataclass(kw_only=True)
class TextSource(Source):
    """`skip` is the number of lines before the first record.

    It is `divisible` if it can be read from the start of any record's line.
    """

    text: TextFile
    delimiter: str | None = None
    skip: int = 0
    divisible: ClassVar[bool] = True

    def with_file(self, change: Callable[[LogFile], LogFile]) -> Self:
        return replace(self, text=replace(self.text, file=change(self.text.file)))

    def joined(self, members: Sequence[Self]) -> tuple[Source, list[tuple[int, int]]]:
        texts, spans = [], []
        for each in members:
            chunks = [
                chunk for chunk, _ in each.text.chunks(SMALL_BYTES, each.delimiter, each.skip)
            ]
            texts += [chunk.data for chunk in chunks]
            spans.append((each.skip + 1, sum(chunk.lines for chunk in chunks)))
        file = MemoryFile(self.name, data=b"".join(texts))
        text = replace(self.text, file=file, compression=None, encoding="utf-8")
        return replace(self, text=text, skip=0, partition={}), spans

    def chunk_tasks(self, size: int, parse: Callable[[Chunk], T]) -> Iterator[Task[T]]:
        for chunk, done in self.text.chunks(size, self.delimiter, self.skip):
            yield Task(partial(parse, chunk), done, chunk.data)


def small_text(content: bytes, kind: Hashable) -> SmallFile | None:
    """For a file that has rows, given its start. A small one is all there."""
    is_small = len(content) < SMALL_BYTES
    return SmallFile(kind, len(content) // BYTES_PER_FLAT_ROW + 1) if is_small else None
