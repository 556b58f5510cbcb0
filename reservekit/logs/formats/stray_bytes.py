"""Bytes that are not UTF-8, in a file that is read as UTF-8.

They do no harm in a title or in a column that nobody uses. So each becomes a private character,
which any parser passes on, and the file is refused only if one turns up in a cell that is used.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import PurePath

import polars as pl

from reservekit.core.arrays import nameless
from reservekit.core.errors import InputError, quoted, shell_word
from reservekit.logs.formats.block import Block

_MARK = "[\U0010fe80-\U0010feff]"
_MARK_OF_ZERO = 0x10FE00
_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1251", "cp932", "gb18030")


def marked(text: str) -> bytes:
    """UTF-8 for text that was decoded with `surrogateescape`. Unlike bytes get unlike marks."""
    data = text.encode(errors="surrogatepass")
    return data.replace(b"\xed\xb2", b"\xf4\x8f\xba").replace(b"\xed\xb3", b"\xf4\x8f\xbb")


def with_marks(data: bytes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError:
        return marked(data.decode(errors="surrogateescape"))
    return data


def may_have_marks(data: bytes | None) -> bool:
    return data is not None and b"\xf4" in data


def has_marks(text: str) -> bool:
    return re.search(_MARK, text) is not None


def require_text(
    block: Block, columns: Iterable[str], place: Callable[[int], str], table: str | None = None
) -> Block:
    """The block, unless one of these columns has a stray byte.

    `table` names the file if it is a table, to which `--encoding` does not apply.
    """
    found = []
    for name in columns:
        if (row := first_marked(cells := block.frame.get_column(name))) is not None:
            found.append((int(block.lines[row]), name, cells[row]))
    if found:
        line, name, cell = min(found)
        raise _not_utf8(place(line), f"{_shown(cell)} of column {_shown(name)}", cell, table)
    return block


def require_text_names(columns: Iterable[str], file: str, table: str | None = None) -> None:
    if name := next(filter(has_marks, columns), None):
        raise _not_utf8(f"{file}, header", f"the name {_shown(name)}", name, table)


def first_marked(cells: pl.Series) -> int | None:
    if cells.dtype != pl.String:
        return None
    return next(iter(nameless(cells).str.contains(_MARK).arg_true()), None)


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
