"""Text cut into chunks of whole records, which threads can parse apart."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.errors import InputError
from reservekit.logs.stores.streams import LINE_LIMIT, Utf8Reader

QUOTE, NEWLINE, RETURN = b'"\n\r'
CACHED = 2**19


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


def cut(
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
    pieces = (octets[at : at + CACHED] for at in range(0, len(octets), CACHED))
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
