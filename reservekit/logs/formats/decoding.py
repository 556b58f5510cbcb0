"""The limits on blank text, of which a small compressed file can hold gigabytes."""

import codecs
import re
from collections.abc import Callable, Iterable
from pathlib import PurePath
from typing import IO

import numpy as np
import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError, quoted, shell_word
from reservekit.logs.formats.block import Block

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


LINE_LIMIT = 2 * 2**20


MOST_LINES = 2_000_000
"""A spreadsheet may export a million empty rows below its data."""

MOST_BYTES = 64 * 2**20
_PAGE = 2**12
_GLANCE = 16
_IS_BLANK = np.zeros(256, bool)
_IS_BLANK[list(' \t\r\n\v\f\x1a\x1e\u00a0\u202f\ufeff,;|^"'.encode())] = True


class Blanks:
    """Counts the pages of a text that hold only spaces, line ends and delimiters.

    A glance at its first bytes clears nearly any other page, so this costs a log next to nothing.
    `stretch` is the length of the blank text that was last met, if nothing has followed it.
    """

    def __init__(self, name: str) -> None:
        self._name, self._lines, self.stretch = name, 0, 0

    def count(self, data: bytes) -> None:
        pages = np.frombuffer(data, np.uint8, len(data) // _PAGE * _PAGE).reshape(-1, _PAGE)
        is_blank = np.asarray(_IS_BLANK[pages[:, :_GLANCE]].all(axis=1))
        if is_blank.any():
            is_blank[is_blank] = _IS_BLANK[pages[is_blank]].all(axis=1)
            self._lines += int(np.count_nonzero(pages[is_blank] == ord("\n")))
        if is_blank.all():
            self.stretch += pages.size
        else:
            self.stretch = int(is_blank[::-1].argmin()) * _PAGE
        if self._lines > MOST_LINES or self.stretch > MOST_BYTES:
            limit = f"{MOST_BYTES // 2**20} MB of blank text in a row"
            raise InputError(
                f"{self._name} has more than the limit of "
                + (f"{MOST_LINES:,} empty lines" if self._lines > MOST_LINES else limit),
                "Check that this is the file meant, and remove the blank text.",
            )


_MARK = "[\U0010fe80-\U0010feff]"
_MARK_OF_ZERO = 0x10FE00
_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1251", "cp932", "gb18030")


def escape_surrogates(text: str) -> bytes:
    """UTF-8 for text that was decoded with `surrogateescape`. Unlike bytes get unlike marks."""
    data = text.encode(errors="surrogatepass")
    return data.replace(b"\xed\xb2", b"\xf4\x8f\xba").replace(b"\xed\xb3", b"\xf4\x8f\xbb")


def escape_invalid_utf8(data: bytes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        return escape_surrogates(data.decode(errors="surrogateescape"))
    return data


def may_have_marks(data: bytes | None) -> bool:
    return data is not None and b"\xf4" in data


def has_undecoded_bytes(text: str) -> bool:
    return re.search(_MARK, text) is not None


def require_utf8_cells(
    block: Block, columns: Iterable[str], place: Callable[[int], str], table: str | None = None
) -> Block:
    """The block, unless one of these columns has a stray byte.

    `table` names the file if it is a table, to which `--encoding` does not apply.
    """
    found = []
    for name in columns:
        if (row := first_undecoded_row(cells := block.frame.get_column(name))) is not None:
            found.append((int(block.lines[row]), name, cells[row]))
    if found:
        line, name, cell = min(found)
        raise _not_utf8(place(line), f"{_shown(cell)} of column {_shown(name)}", cell, table)
    return block


def require_utf8_names(columns: Iterable[str], file: str, table: str | None = None) -> None:
    if name := next(filter(has_undecoded_bytes, columns), None):
        raise _not_utf8(f"{file}, header", f"the name {_shown(name)}", name, table)


def first_undecoded_row(cells: pl.Series) -> int | None:
    if cells.dtype != pl.String:
        return None
    return next(iter(without_name(cells).str.contains(_MARK).arg_true()), None)


def _not_utf8(place: str, what: str, cell: str, table: str | None) -> InputError:
    if table is None:
        remedy = (
            f"Name the encoding that reads it rightly: {_choices(cell, '--encoding {}'.format)}. "
            "That holds for every file of the log, so if only this file or line differs, save it "
            "as UTF-8 instead."
        )
    else:
        copy = PurePath(table).stem + "-utf8" + PurePath(table).suffix
        files = f"{shell_word(table)} > {shell_word(copy)}"
        choices = _choices(cell, lambda page: f"iconv -f {page} -t utf-8 {files}")
        remedy = (
            "--encoding is for logs, and a table must be UTF-8. Save it as CSV UTF-8, or name a "
            f"copy that is made with the encoding that reads it rightly: {choices}."
        )
    return InputError(f"{place}: the bytes are not UTF-8 text, in {what}", remedy)


def _choices(cell: str, command: Callable[[str], str]) -> str:
    """The command for each of the usual code pages, with what it would make of the cell."""
    data = _as_written(cell)
    readings = {page: data.decode(page, "replace") for page in _CODE_PAGES}
    return ", ".join(
        f"`{command(page)}` gives {quoted(text, 30)}"
        for page, text in readings.items()
        if "\ufffd" not in text or page in _CODE_PAGES[:2]
    )


def _as_written(cell: str) -> bytes:
    """The cell's bytes, from a little before the first stray one."""
    cell = cell[max(len(re.split(_MARK, cell, maxsplit=1)[0]) - 15, 0) :][:200]
    escaped = re.sub(_MARK, lambda mark: chr(ord(mark[0]) - _MARK_OF_ZERO + 0xDC00), cell)
    return escaped.encode(errors="surrogateescape")


def _shown(cell: str) -> str:
    return quoted(re.sub(_MARK, "\ufffd", cell))


class ToLineEnds:
    """Reads on to the end of a line if that is near, which spares `cut` a copy of each chunk."""

    def __init__(self, raw: IO[bytes]) -> None:
        self._raw = raw

    def read(self, size: int) -> bytes:
        start = self._raw.tell()
        self._raw.seek(start + size - 1)
        ahead = self._raw.read(min(size, 4096)).find(b"\n")
        self._raw.seek(start)
        return self._raw.read(size + max(ahead, 0))


def encoding_of(head: bytes, named: str | None) -> str:
    """What the byte order mark says, or else what the user named, or else UTF-8."""
    return next((each for mark, each in _MARKS if head.startswith(mark)), named or "utf-8")


class Utf8Reader:
    """Reads a stream as UTF-8 with no byte order mark, and with LF where it has a lone CR."""

    def __init__(self, stream: IO[bytes] | ToLineEnds, encoding: str, name: str) -> None:
        self._stream, self._encoding, self._name = stream, encoding, name
        is_utf8 = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        self._decoder = None if is_utf8 else codecs.getincrementaldecoder(encoding)()
        self._lone_returns: bool | None = None
        self._after_return = False
        self._lines = 1
        self._blanks = Blanks(name)

    def read(self, size: int) -> bytes:
        """About `size` bytes, and none only at the end. Blank text is crossed in longer steps."""
        while True:
            raw = self._stream.read(max(size, min(self._blanks.stretch, 4 * LINE_LIMIT)))
            data = self._line_ends(self._decoded(raw))
            self._blanks.count(data)
            if data or not raw:
                return data

    def _decoded(self, raw: bytes) -> bytes:
        if self._decoder is None:
            return raw
        try:
            data = self._decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            before = raw[: getattr(error, "start", 0)].decode(self._encoding, "ignore")
            line = self._lines + before.count("\n")
            raise InputError(
                f"{self._name}, line {line}: the bytes are not {self._encoding} text",
                "Name the file's own encoding with --encoding, or mend the line.",
            ) from None
        self._lines += data.count(b"\n")
        return data

    def _line_ends(self, data: bytes) -> bytes:
        if self._lone_returns is None:
            data = data.removeprefix(codecs.BOM_UTF8)
            first_end = re.search(rb"\r*\n|\r", data[:LINE_LIMIT])
            self._lone_returns = first_end is not None and first_end[0] == b"\r"
        if not self._lone_returns:
            return data
        data = data.removeprefix(b"\n") if self._after_return else data
        self._after_return = data.endswith(b"\r")
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
