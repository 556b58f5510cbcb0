"""Cuts a CSV or JSON file into chunks of whole records, which threads can parse in parallel."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self, TypeVar

import numpy as np

from reservekit.core.errors import InputError
from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.decoding import LINE_LIMIT, Utf8Reader, escape_invalid_utf8
from reservekit.logs.formats.source import SMALL_ROWS, SmallFile, Source, Task
from reservekit.logs.stores.compression import decompressed
from reservekit.logs.stores.files import LogFile, MemoryFile

QUOTE, NEWLINE, RETURN = b'"\n\r'
CPU_CACHE_BYTES = 2**19
BYTES_PER_FLAT_ROW = 24
SMALL_BYTES = SMALL_ROWS * BYTES_PER_FLAT_ROW
_BAD_LINE = b"?"  # It takes the place of a line that was cut short, and so spoils no other.
_CUT_CHARACTER = re.compile(
    rb"(?m)(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\r?$"
)
_NUMBER = re.compile(rb"[-+\d.,eE]*")
_LINES_COMPARED = 20

T = TypeVar("T")


@dataclass(frozen=True)
class Chunk:
    """A piece of a text file, in UTF-8, that ends with a whole record and its line feed."""

    data: bytes
    first_line: int
    lines: int
    regular: bool = True  # Whether its quotes follow RFC 4180.

    @cached_property
    def is_ascii(self) -> bool:
        return self.data.isascii()

    @property
    def may_be_padded(self) -> bool:
        return not self.is_ascii or b" " in self.data or b"\\" in self.data


def count_byte(data: bytes, byte: int) -> int:
    """Count a byte's occurrences, several times faster than `bytes.count` and without the GIL."""
    octets = np.frombuffer(data, np.uint8)
    pieces = (octets[at : at + CPU_CACHE_BYTES] for at in range(0, len(octets), CPU_CACHE_BYTES))
    return sum(int(np.count_nonzero(piece == byte)) for piece in pieces)


def last_record_end(data: bytes, delimiter: str | None) -> tuple[int, bool]:
    """Return the offset after the last whole record, and whether the quoting is standard CSV."""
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
    records = re.match(rb"(?:%s\n)*+" % _record_pattern(delimiter), data)
    return (records.end() if records else 0), False


def _record_pattern(delimiter: str) -> bytes:
    """Return a regex for one CSV record without its line end, however irregular its quotes."""
    mark = re.escape(delimiter.encode())
    cell = rb'(?: *+"(?:[^"]++|"")*+"|(?! *"))[^%s\n]*+' % mark
    return rb"%s(?:%s%s)*+" % (cell, mark, cell)


def _without_open_quotes(data: bytes, delimiter: str) -> bytes:
    """Spoil each line that ends inside a quoted cell."""
    is_whole, lines = re.compile(_record_pattern(delimiter)).fullmatch, data.split(b"\n")
    return b"\n".join(_BAD_LINE if x.count(b'"') % 2 and not is_whole(x) else x for x in lines)


def _without_cut_characters(data: bytes) -> bytes:
    """Spoil each line that ends partway through a character of UTF-8."""
    if data.isascii() or not _CUT_CHARACTER.search(data):
        return data
    return b"\n".join(_BAD_LINE if _CUT_CHARACTER.search(x) else x for x in data.split(b"\n"))


def _unless_cut_in_last_cell(line: bytes, before: bytes, delimiter: str) -> bytes:
    """Spoil a file's last line, which has no line end, if its last cell looks unfinished.

    It does if it is only the start of a word in the lines `before`, or if their cells all have one
    length, as timestamps do, and it is shorter.
    """
    mark = delimiter.encode()
    cell, lines = line.rpartition(mark)[2].rstrip(), before.splitlines()[1:]
    others = {each.rpartition(mark)[2] for each in lines}
    if cell in others or len(lines) < _LINES_COMPARED or b"\n" in line:
        return line
    lengths = set(map(len, others))
    is_short = len(lengths) == 1 and 10 <= min(lengths) > len(cell)
    is_begun = not _NUMBER.fullmatch(cell) and any(each.startswith(cell) for each in others)
    return _BAD_LINE if cell and (is_begun or is_short) else line


@dataclass(frozen=True)
class TextFile:
    """A text file, or a byte range of one, with its compression and encoding."""

    file: LogFile
    compression: str | None
    encoding: str
    line_limit: int = LINE_LIMIT
    lines_before: int = 0  # How many lines of the file come before the range.
    has_cut_lines: bool = False  # Whether to make a bad row of any line that was cut short.

    @property
    def dialect(self) -> Dialect:
        return {"compression": self.compression or "none", "encoding": self.encoding}

    @contextmanager
    def opened(self) -> Iterator[tuple[Utf8Reader, Callable[[], float]]]:
        """Open the file as UTF-8. Yield a reader, and a function giving progress from 0 to 1."""
        file, total = self.file, max(self.file.size, 1)
        with decompressed(file, self.compression, buffered=False) as (content, raw):
            can_seek = content is raw and file.seeks and not file.is_remote and raw.seekable()
            text = Utf8Reader(content, self.encoding, file.name, can_seek)
            yield text, lambda: raw.tell() / total if raw.seekable() else 0.0

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        """Yield the text in chunks of about `size` bytes, each with the share of the file read.

        The first `skip` lines are left out. With a `delimiter`, no chunk ends inside CSV quotes.
        """
        rest, whole, line, more = b"", b"", 1, True
        mended = delimiter if self.has_cut_lines else None
        with self.opened() as (text, done):
            while more:
                more = bool(fresh := text.read(size))
                if rest and not more:
                    fresh = b"\n"
                    if mended:
                        rest = _unless_cut_in_last_cell(rest, whole[-(2**16) :], mended)
                if not (end := fresh.rfind(b"\n") + 1):
                    data, rest = b"", rest + fresh
                elif rest:
                    data, rest = b"".join([rest, memoryview(fresh)[:end]]), fresh[end:]
                else:
                    data, rest = fresh[:end], fresh[end:]
                self._check_line_lengths(data, line)
                if len(rest) > self.line_limit:
                    self._check_line_lengths(rest, line + data.count(b"\n"))
                start = 0
                while line <= skip and start < len(data):
                    start, line = data.index(b"\n", start) + 1, line + 1
                data = data[start:]
                data = _without_cut_characters(data) if mended else data
                end, regular = last_record_end(data, delimiter)
                is_open = len(data) - end > (self.line_limit / 2 if more else 0)
                if mended and (is_open or not regular):
                    data = _without_open_quotes(data, mended)
                    end, regular = last_record_end(data, delimiter)
                whole, rest = data[:end], data[end:] + rest
                if whole:
                    lines = count_byte(whole, NEWLINE)
                    chunk = Chunk(whole, self.lines_before + line, lines, regular)
                    if not chunk.is_ascii and (valid := escape_invalid_utf8(whole)) is not whole:
                        chunk = replace(chunk, data=valid)
                    yield chunk, done()
                    line += lines
                if rest and (not more or len(rest) > self.line_limit):
                    raise InputError(
                        f"{self.file.name}, line {line}: a quoted cell is not closed"
                        + (" within 2 MB" if more else " when the file ends"),
                        "Close the quote. If the file is cut off, fetch it again.",
                    )

    def _check_line_lengths(self, data: bytes, first_line: int) -> None:
        start, limit = 0, self.line_limit
        while len(data) - start > limit:
            if (end := data.rfind(b"\n", start, start + limit + 1)) < 0:
                line = first_line + data.count(b"\n", 0, start)
                raise InputError(
                    f"{self.file.name}, line {line}: the line is longer than the limit of "
                    f"{limit // 2**20} MB",
                    "Check that this is a log with one record per line.",
                )
            start = end + 1


@dataclass(kw_only=True)
class TextSource(Source):
    """A CSV or JSON log file. `skip` is the number of lines before the first record.

    `divisible` is True if reading can start at any record, so that Spark can split the file.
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
            chunks = [part for part, _ in each.text.chunks(SMALL_BYTES, each.delimiter, each.skip)]
            texts += [chunk.data for chunk in chunks]
            spans.append((each.skip + 1, sum(chunk.lines for chunk in chunks)))
        file = MemoryFile(self.name, data=b"".join(texts))
        text = replace(self.text, file=file, compression=None, encoding="utf-8")
        return replace(self, text=text, skip=0, partition={}), spans

    def chunk_tasks(self, size: int, parse: Callable[[Chunk], T]) -> Iterator[Task[T]]:
        for chunk, done in self.text.chunks(size, self.delimiter, self.skip):
            yield Task(partial(parse, chunk), done, chunk.data)


def small_text(content: bytes, kind: Hashable) -> SmallFile | None:
    """Return a marker that lets a small text file be joined to others, or None if it is large."""
    is_small = len(content) < SMALL_BYTES
    return SmallFile(kind, len(content) // BYTES_PER_FLAT_ROW + 1) if is_small else None
