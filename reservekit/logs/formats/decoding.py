"""Turns a text file's bytes into UTF-8, and refuses cells whose bytes were not valid text.

An invalid byte is an error only in a cell that is used. Until then it is carried as a Unicode
private-use character, since polars cannot hold the surrogates of Python's `surrogateescape`.
"""

import codecs
import re
from collections.abc import Callable, Iterable
from typing import IO

import numpy as np
import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError, quoted
from reservekit.logs.formats.block import Block

LINE_LIMIT = 2 * 2**20
MOST_BLANK_LINES = 2_000_000  # A spreadsheet may export a million empty rows below its data.
MOST_BLANK_BYTES = 64 * 2**20

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_PAGE = 2**12
_IS_BLANK = np.isin(np.arange(256), list(' \t\r\n\v\f\x1a\x1e\u00a0\u202f\ufeff,;|^"'.encode()))
_ESCAPE = "[\U0010fe80-\U0010feff]"
_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1251", "cp932", "gb18030")


def encoding_of(head: bytes, named: str | None) -> str:
    """Return a file's encoding: by its byte order mark if any, else `named`, else UTF-8."""
    marked = (name for name, marks in _BYTE_ORDER_MARKS.items() if head.startswith(marks))
    return next(marked, named or "utf-8")


class Utf8Reader:
    """Reads a stream in any encoding as UTF-8, with no byte order mark, and LF for a lone CR.

    Too much blank text is an error, because a small compressed file can expand to gigabytes of it.
    """

    def __init__(self, stream: IO[bytes], encoding: str, name: str, can_seek: bool) -> None:
        self._stream, self._encoding, self._name, self._can_seek = stream, encoding, name, can_seek
        is_utf8 = codecs.lookup(encoding).name in ("utf-8", "utf-8-sig")
        self._decoder = None if is_utf8 else codecs.getincrementaldecoder(encoding)()
        self._lone_returns: bool | None = None
        self._after_return = False
        self._lines, self._blank_lines, self._blank_run = 1, 0, 0

    def read(self, size: int) -> bytes:
        """Return about `size` bytes of UTF-8, or more if all is blank. Return b"" at the end."""
        while True:
            raw = self._read_raw(max(size, min(self._blank_run, 4 * LINE_LIMIT)))
            data = self._with_line_feeds(self._decoded(raw))
            self._limit_blank_text(data)
            if data or not raw:
                return data

    def _read_raw(self, size: int) -> bytes:
        if self._can_seek:  # Stopping at the end of a line saves a copy of every chunk.
            start = self._stream.tell()
            self._stream.seek(start + size - 1)
            size += max(self._stream.read(min(size, _PAGE)).find(b"\n"), 0)
            self._stream.seek(start)
        return self._stream.read(size)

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

    def _with_line_feeds(self, data: bytes) -> bytes:
        if self._lone_returns is None:
            data = data.removeprefix(codecs.BOM_UTF8)
            first_end = re.search(rb"\r*\n|\r", data[:LINE_LIMIT])
            self._lone_returns = first_end is not None and first_end[0] == b"\r"
        if not self._lone_returns:
            return data
        data = data.removeprefix(b"\n") if self._after_return else data
        self._after_return = data.endswith(b"\r")
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    def _limit_blank_text(self, data: bytes) -> None:
        # The first 16 bytes rule out nearly every page of a real log, so this costs very little.
        pages = np.frombuffer(data, np.uint8, len(data) // _PAGE * _PAGE).reshape(-1, _PAGE)
        is_blank = np.asarray(_IS_BLANK[pages[:, :16]].all(axis=1))
        if is_blank.any():
            is_blank[is_blank] = _IS_BLANK[pages[is_blank]].all(axis=1)
            self._blank_lines += int(np.count_nonzero(pages[is_blank] == ord("\n")))
        if is_blank.all():
            self._blank_run += pages.size
        else:
            self._blank_run = int(is_blank[::-1].argmin()) * _PAGE
        if self._blank_lines > MOST_BLANK_LINES:
            limit = f"{MOST_BLANK_LINES:,} empty lines"
        elif self._blank_run > MOST_BLANK_BYTES:
            limit = f"{MOST_BLANK_BYTES // 2**20} MB of blank text in a row"
        else:
            return
        remedy = "Check that this is the file meant, and remove the blank text."
        raise InputError(f"{self._name} has more than the limit of {limit}", remedy)


def escape_surrogates(text: str) -> bytes:
    """Encode text as UTF-8, turning `surrogateescape` marks into private-use characters."""
    data = text.encode(errors="surrogatepass")
    return data.replace(b"\xed\xb2", b"\xf4\x8f\xba").replace(b"\xed\xb3", b"\xf4\x8f\xbb")


def escape_invalid_utf8(data: bytes) -> bytes:
    """Return valid UTF-8, in which each invalid byte has become its own private-use character."""
    try:
        data.decode()
    except UnicodeDecodeError:
        return escape_surrogates(data.decode(errors="surrogateescape"))
    return data


def has_undecoded_bytes(text: str) -> bool:
    return re.search(_ESCAPE, text) is not None


def first_undecoded_row(cells: pl.Series) -> int | None:
    """Return the first row whose cell had bytes that are not UTF-8, or None if no row had."""
    rows = without_name(cells).str.contains(_ESCAPE).arg_true() if cells.dtype == pl.String else ()
    return next(iter(rows), None)


def require_utf8_cells(
    block: Block, columns: Iterable[str], place: Callable[[int], str], table: str | None = None
) -> Block:
    """Return the rows unchanged, or raise `InputError` if these columns had invalid UTF-8.

    For a table of reserves, pass its file name as `table`, so that `--encoding` is not suggested.
    """
    rows = {name: first_undecoded_row(block.frame.get_column(name)) for name in columns}
    if found := [(row, name) for name, row in rows.items() if row is not None]:
        row, name = min(found)
        cell = block.frame.get_column(name)[row]
        what = f"{_shown(cell)} of column {_shown(name)}"
        raise _not_utf8(place(int(block.lines[row])), cell, what, table)
    return block


def require_utf8_names(columns: Iterable[str], file: str, table: str | None = None) -> None:
    """Raise `InputError` if one of these column names had bytes that are not UTF-8."""
    if name := next(filter(has_undecoded_bytes, columns), None):
        raise _not_utf8(f"{file}, header", name, f"the name {_shown(name)}", table)


def with_stray_bytes_marked(cells: pl.Series) -> pl.Series:
    """Return text with the replacement character for each byte that was not UTF-8."""
    return cells.str.replace_all(_ESCAPE, "\ufffd")


def _shown(cell: str) -> str:
    return quoted(re.sub(_ESCAPE, "\ufffd", cell))


def _not_utf8(place: str, cell: str, what: str, table: str | None) -> InputError:
    """Build the error for a cell that is not UTF-8. It shows the cell in other encodings."""
    near = cell[max(len(re.split(_ESCAPE, cell)[0]) - 15, 0) :][:200]
    near = re.sub(_ESCAPE, lambda escape: chr(0xDC00 + ord(escape[0]) % 256), near)
    option = "--encoding" if table is None else "iconv -t utf-8 -f"
    choices = ", ".join(
        f"`{option} {page}` gives {quoted(text, 30)}"
        for page in _CODE_PAGES
        for text in [near.encode(errors="surrogateescape").decode(page, "replace")]
        if "\ufffd" not in text or page in _CODE_PAGES[:2]
    )
    remedy = (
        f"Name the encoding that reads it rightly: {choices}. That holds for every file of the "
        "log, so if only this file or line differs, save it as UTF-8 instead."
        if table is None
        else f"--encoding is only for logs. Save the table as CSV UTF-8, or convert it: {choices}."
    )
    return InputError(f"{place}: the bytes are not UTF-8 text, in {what}", remedy)
