"""Finding the delimiter and the header line of a delimited file."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.formats.source import check_width
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.keys import PADDING
from reservekit.logs.parse.likely_columns import likely_columns
from reservekit.logs.stores.streams import LINE_LIMIT

_DELIMITERS = ",;\t|^"
_NO_DELIMITER = "\x1e"
_LINES_SEARCHED = 60


@dataclass(frozen=True)
class Header:
    """`above` lines come before the header, and `end` lines before the first record."""

    cells: list[str]
    delimiter: str
    above: int
    end: int

    @property
    def names(self) -> list[str]:
        return [cell or f"column {place}" for place, cell in enumerate(self.cells, 1)]


def find_header(
    text: str, name: str, expected: Collection[str], delimiter: str | None, skipped: int | None
) -> Header | None:
    """The line with the most expected names, or else the first of the usual width.

    `text` begins after the `skipped` lines; when the user gave that number, the header is the
    first line with anything on it. None if there is no such line.
    """
    lines = text.split("\n", _LINES_SEARCHED + 1)[: _LINES_SEARCHED + 1]
    offset = skipped or 0
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE | re.ASCII):
        delimiter, lines, offset = delimiter or declared[1], lines[1:], offset + 1
    candidates = []
    for mark in [delimiter] if delimiter and delimiter.isascii() else _DELIMITERS:
        check_width(max((line.count(mark) + 1 for line in lines[:1]), default=0), name)
        found = list(_records(lines, mark, offset))
        widths = Counter(len(header.cells) for header in found)
        for header in found if skipped is None else found[:1]:
            known = len({folded(cell) for cell in header.cells} & set(expected))
            usual = widths[len(header.cells)] * (len(header.cells) > 1)
            filled = sum(map(bool, header.cells)) > 1
            rank = (known, 0 if known else usual, filled, -header.above, usual, len(header.cells))
            candidates.append((rank, header))
    if not candidates:
        return None
    best = max(candidates, key=lambda candidate: candidate[0])[1]
    if len(best.cells) == 1 and delimiter is None:
        return Header(best.cells, _NO_DELIMITER, best.above, best.end)
    return best


def given_header(text: str, name: str, options: LogOptions) -> Header | None:
    """The names of `--columns`, with the delimiter that gives most lines so many cells."""
    lines, names = text.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED], options.column_names
    widths = {
        mark: Counter(len(record.cells) for record in _records(lines, mark, 0))
        for mark in options.delimiter_mark or _DELIMITERS
    }
    if not any(widths.values()):
        return None
    mark = max(widths, key=lambda each: widths[each][len(names)])
    if not widths[mark][len(names)]:
        found = max(each.most_common(1)[0][0] for each in widths.values() if each)
        raise InputError(
            f"{name}, line {(options.skip_rows or 0) + 1}: {found:,} fields, where --columns has "
            f"{len(names):,} names",
            "Name every column, in order.",
        )
    return Header(list(names), mark, options.skip_rows or 0, options.skip_rows or 0)


def header_remedy(text: str, header: Header, expected: Collection[str]) -> str | None:
    """What to do if the line that was taken for the header is a row of data."""
    known = {folded(cell) for cell in header.cells} & set(expected)
    if len(known) > 1 or not any(re.fullmatch(r"\W?\d[\d.,]*", cell) for cell in header.cells):
        return None
    records = _records(text.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED], header.delimiter, 0)
    rows = [each.cells for each in records if len(each.cells) == len(header.cells)]
    names = [f"c{place}" for place in range(1, len(header.cells) + 1)]
    roles = likely_columns(pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row"))
    called = {columns[0]: role for role, columns in roles.items() if len(columns) == 1}
    guess = ",".join(called.get(name, name) for name in names)
    return (
        "Its first line looks like data. If the file has no header, name its columns in order, "
        f"as in --columns {guess}"
    )


def allow_long_cells() -> None:
    """Lift the `csv` module's own limit above the limit on a line."""
    csv.field_size_limit(max(csv.field_size_limit(), 8 * LINE_LIMIT))


def _records(lines: list[str], delimiter: str, offset: int) -> Iterator[Header]:
    """A record from each line, so that a stray quote in a title hides nothing below it."""
    allow_long_cells()
    for start in range(len(lines)):
        following = (line.rstrip("\r") + "\n" for line in lines[start : start + 5])
        reader = csv.reader(following, delimiter=delimiter, skipinitialspace=delimiter != " ")
        try:
            cells = [cell.strip(PADDING + "\t") for cell in next(reader)]
        except csv.Error:
            continue
        if any(cells):
            yield Header(cells, delimiter, offset + start, offset + start + reader.line_num)


def no_header(name: str) -> InputError:
    return InputError(
        f"{name} has no header in its first {_LINES_SEARCHED} lines",
        "Say how many lines come before it with --skip-rows.",
    )
