"""A program that writes a workbook's sheets as CSV: `python sheets_to_csv.py [SHEET] < book`.

It runs as its own process under a memory cap, because a small workbook can make fastexcel ask for
any amount of memory and abort. For each sheet it prints a line of JSON with `name`, `visible` and
`size`, and then `size` bytes of CSV. If the workbook is unreadable, it prints one with `error`.
"""

import csv
import io
import json
import re
import resource
import sys
from collections.abc import Iterator
from typing import Any

CELL_LIMIT = 5_000_000
TEXT_LIMIT = 200_000_000
_MEMORY = 900_000_000
_ROWS_AT_ONCE = 4096
_ERRORS = {"NA": "#N/A", "Div0": "#DIV/0!"}


def main(wanted: str | None) -> None:
    import fastexcel

    book, cells, size = fastexcel.read_excel(sys.stdin.buffer.read()), 0, 0
    for name in book.sheet_names:
        data, visible = b"", True
        if wanted is None or name.casefold() == wanted.casefold():
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            visible, cells = sheet.visible == "visible", cells + sheet.height * sheet.width
            if cells > CELL_LIMIT:
                raise MemoryError
            texts, errors = sheet.to_arrow_with_errors()
            del sheet
            numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_arrow()
            csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
                _rows(texts, numbers, errors.errors if errors else [])
            )
            data = text.getvalue().encode()
        if (size := size + len(data)) > TEXT_LIMIT:
            raise MemoryError
        _say({"name": name, "visible": visible, "size": len(data)}, data)


def _rows(texts: Any, numbers: Any, errors: list[Any]) -> Iterator[list[str | None]]:
    """Yield a sheet's rows as text. Errors such as #DIV/0!, which fastexcel drops, are put back."""
    failed: dict[int, dict[int, str]] = {}
    for error in errors:
        row, column = error.offset_position
        kind = re.sub(r".*Error\((\w+)\).*", r"\1", error.detail)
        failed.setdefault(row, {})[column] = _ERRORS.get(kind, f"#{kind.upper()}!")
    for start in range(0, texts.num_rows, _ROWS_AT_ONCE):
        parts = (each.slice(start, _ROWS_AT_ONCE).columns for each in (texts, numbers))
        columns = [
            list(map(_exact, text.to_pylist(), number.to_pylist()))
            for text, number in zip(*parts, strict=True)
        ]
        for at, cells in enumerate(map(list, zip(*columns, strict=True)), start):
            for column, word in failed.get(at, {}).items():
                cells[column] = word
            yield cells


def _exact(text: str | None, number: float | None) -> str | None:
    """Return an Excel cell as text with all its digits, as fastexcel keeps only nine decimals.

    An id too long for Excel to hold is put in scientific notation, which later triggers a warning.
    """
    if text is None or number is None or not text[-1:].isdigit():
        return text
    if number >= 2**53 and text == f"{number:.0f}":
        return repr(number) if "e" in repr(number) else f"{number:.15e}"
    return text if float(text) == number else repr(number)


def _say(head: dict[str, object], data: bytes = b"") -> None:
    sys.stdout.buffer.write(json.dumps(head).encode() + b"\n" + data)


if __name__ == "__main__":
    most = resource.getrlimit(resource.RLIMIT_DATA)[0]
    most = _MEMORY if most == resource.RLIM_INFINITY else min(most, _MEMORY)
    resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        main(sys.argv[1] if sys.argv[1:] else None)
    except MemoryError:
        sys.exit(1)
    except BaseException as error:  # A panic is not an Exception.
        _say({"error": str(error).strip().partition("\n")[0][:200]})
