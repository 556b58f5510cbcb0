"""Reads CSV and other delimited text, after finding the delimiter and the header.

Polars would pad a short row and shift a long one, so its result is used only when a count of the
fields agrees with it. Any irregular chunk goes through the slower `csv` module instead.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice, pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, without_name
from reservekit.core.errors import InputError
from reservekit.logs.formats.block import Block, Fault, numbered
from reservekit.logs.formats.decoding import LINE_LIMIT
from reservekit.logs.formats.source import Request, Task, check_width
from reservekit.logs.formats.text import (
    BYTES_PER_FLAT_ROW,
    NEWLINE,
    QUOTE,
    RETURN,
    SMALL_BYTES,
    Chunk,
    TextFile,
    TextSource,
    count_byte,
    small_text,
)
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.keys import PADDING
from reservekit.logs.parse.likely_columns import likely_columns
from reservekit.logs.parse.numbers import has_long_numbers
from reservekit.logs.spill.scratch import ScratchFile
from reservekit.logs.stores.files import LogFile

_HEAD_BYTES = 2**18
_DELIMITERS = ",;\t|^"
_NO_DELIMITER = "\x1e"
_LINES_SEARCHED = 60
_COUNT_REMEDY = "Quote any cell that holds the delimiter, or check --delimiter."


class JoinedFilesError(InputError):
    """A CSV file was joined from files with different columns. `DelimitedSource.parts` has them."""


@dataclass(kw_only=True)
class DelimitedSource(TextSource):
    """A CSV file, or a text file with another delimiter.

    `titles` has the lines above the header, normalized. `preamble` is a small file's bytes up to
    its first record. Another file that starts with those bytes reuses this header.
    """

    delimiter: str = ","
    titles: frozenset[str] = frozenset()
    preamble: bytes = b""

    @staticmethod
    def of(
        text: TextFile, options: LogOptions, expected: Collection[str]
    ) -> "DelimitedSource | None":
        """Find a CSV file's header and delimiter and open it. Return None if it is blank."""
        name = text.file.name
        chunks = text.chunks(_HEAD_BYTES, skip=options.skip_rows or 0)
        if (head := next((chunk for chunk, _ in chunks), None)) is None:
            return None
        lines = head.data.decode()
        if len(head.data) < _HEAD_BYTES // 2:  # A last line with no end comes by itself.
            lines += "".join(chunk.data.decode() for chunk, _ in islice(chunks, 1))
        if options.columns:
            header = given_header(lines, name, options)
        else:
            header = find_header(lines, name, expected, options.delimiter_mark, options.skip_rows)
        if header is None:
            if lines.strip(" \t\r\n,;") or next(chunks, None):
                raise InputError(
                    f"{name} has no header in its first {_LINES_SEARCHED} lines",
                    "Say how many lines come before it with --skip-rows.",
                )
            return None
        dialect = {"format": "csv", **text.dialect, "skip_rows": header.above}
        if len(header.cells) > 1:
            dialect["delimiter"] = header.delimiter
        titles = lines.split("\n")[: header.above - (options.skip_rows or 0)]
        return DelimitedSource(
            name=name,
            own_columns=[cell or f"column {at}" for at, cell in enumerate(header.cells, 1)],
            size=text.file.size,
            partition=text.file.partition,
            dialect=dialect,
            text=text,
            delimiter=header.delimiter,
            skip=header.end,
            no_header=None if options.columns else header_remedy(lines, header, expected),
            titles=frozenset(map(folded, titles)),
        )

    def marked_if_small(self, content: bytes) -> "DelimitedSource":
        """Set `small` if this file can be joined to others for faster reading. Return self."""
        if len(content) >= SMALL_BYTES:
            return self
        *above, rest = content.split(b"\n", self.skip)
        preamble, encoding = content[: len(content) - len(rest)], self.text.encoding
        is_plain = "\n,".encode(encoding) == b"\n," and len(above) == self.skip
        if is_plain and re.search(rb"\w", rest) and not _has_lone_return(content):
            kind = (preamble, tuple(self.own_columns), self.delimiter, encoding)
            self.preamble, self.small = preamble, small_text(content, kind)
        return self

    def for_same_header(self, text: TextFile, content: bytes) -> "DelimitedSource | None":
        """Open another file by reusing this file's header. Return None if that does not fit."""
        is_alike = self.preamble and content.startswith(self.preamble) and not self.no_header
        if not (self.small and is_alike and text.encoding == self.text.encoding):
            return None
        file, dialect = text.file, {**self.dialect, **text.dialect}
        own = replace(self, name=file.name, size=file.size, partition=file.partition, small=None)
        own.text, own.dialect = text, dialect
        return own.marked_if_small(content)

    def parts(self, temp_dir: str | None) -> list["DelimitedSource"]:
        """Split the file wherever a header has other columns. Each part keeps the file's name."""
        if self.no_header or len(set(map(itemgetter(0), self._runs()))) < 2:
            return [self]
        parts = []
        for (before, columns), pieces in groupby(self._runs(), itemgetter(0)):
            copy = ScratchFile(temp_dir)
            for _, data in pieces:
                copy.append(data)
            file = LogFile(self.name, self.partition, copy)
            text = replace(
                self.text, file=file, compression=None, encoding="utf-8", lines_before=before
            )
            own = replace(self, text=text, own_columns=list(columns), size=copy.size)
            parts.append(replace(own, skip=0, small=None))
        return parts

    def _runs(self) -> Iterator[tuple[tuple[int, tuple[str, ...]], bytes]]:
        """Yield the text in pieces, each with the last line and the names of its header."""
        header = (self.skip, tuple(self.own_columns))
        for chunk, _ in self.text.chunks(_HEAD_BYTES, self.delimiter, self.skip):
            lines, start = chunk.data.split(b"\n"), 0
            texts = pl.Series(lines).cast(pl.String).str.to_lowercase()
            names = texts.str.extract_many([name.lower() for name in header[1]]).list.len()
            for at in (names > 1).arg_true():
                if cells := self._other_header(lines[at], header[1]):
                    yield header, b"\n".join([*lines[start:at], b""])
                    header, start = (chunk.first_line + at, cells), at + 1
            yield header, b"\n".join(lines[start:])

    def _cells(self, line: bytes) -> tuple[str, ...]:
        text = line.decode().replace("\r", "").lstrip("\ufeff")
        record = enumerate(next(_csv_reader([text], self.delimiter), []), 1)
        return tuple(cell.strip(PADDING + "\t") or f"column {at}" for at, cell in record)

    def _other_header(self, line: bytes, columns: Iterable[str]) -> tuple[str, ...]:
        """Return a line's cells if it is a header with most of these columns, but not the same."""
        return cells if _is_variant(cells := self._cells(line), columns) else ()

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        return self.chunk_tasks(request.rows * BYTES_PER_FLAT_ROW, partial(self._block, request))

    def _block(self, request: Request, chunk: Chunk) -> Block:
        block = replace(self._parse(chunk, request), padded=chunk.may_be_padded)
        # If the "header" is really a row of data, then rows that look like it are data too.
        return block if self.no_header else self._without_repeated_headers(block, chunk)

    def _without_repeated_headers(self, block: Block, chunk: Chunk) -> Block:
        """Drop the header and title lines that repeat where CSV files were concatenated."""
        suspects = [fault.line for fault in block.faults]
        # A column that was read as numbers has no name in it.
        if all(column.dtype == pl.String for column in block.frame):
            cases = (str, str.lower, str.upper, str.title)
            cells = without_name(block.frame.to_series())
            cells = cells.str.strip_chars(PADDING + '"') if block.padded else cells
            found = cells.is_in([case(name) for name in self.own_columns for case in cases])
            found = found.fill_null(False)
            if self.titles:
                found |= cells.is_null() | (cells == "")
            suspects += block.lines[found.to_numpy()].tolist()
        if not suspects:
            return block
        lines, wanted, repeats = chunk.data.split(b"\n"), list(map(folded, self.own_columns)), set()
        for line in suspects:
            if (at := line - chunk.first_line) >= len(lines):
                continue
            text = lines[at].decode().replace("\r", "")
            named = list(map(folded, self._cells(lines[at])))
            if named == wanted or (folded(text) in self.titles and text):
                repeats.add(line)
            elif self._other_header(lines[at], self.own_columns):
                raise JoinedFilesError(
                    f"{self.place(line)}: a second header has other columns, or another order",
                    "Name the files one by one in place of joining them.",
                )
        faults = [fault for fault in block.faults if fault.line not in repeats]
        return replace(block, faults=faults).filter(~np.isin(block.lines, list(repeats)))

    def _parse(self, chunk: Chunk, request: Request) -> Block:
        if chunk.regular and not _has_lone_return(chunk.data):
            # Numbers are read as text instead if some cannot be parsed, or would lose digits.
            for numbers in dict.fromkeys([request.numbers, frozenset[str]()]):
                try:
                    block = self._parse_regular(chunk, request.columns, numbers)
                except (pl.exceptions.PolarsError, OSError):
                    continue
                if block is None:
                    break
                if not any(has_long_numbers(each) for each in block.frame):
                    return block
        return self._parse_irregular(chunk, request.columns)

    def _parse_regular(
        self, chunk: Chunk, columns: tuple[str, ...], numbers: frozenset[str]
    ) -> Block | None:
        """Parse CSV with polars. Return None if a row is blank or has the wrong field count."""
        width, quoted = len(self.own_columns), b'"' in chunk.data
        places = {name: place for place, name in enumerate(self.own_columns)}
        parsed = sorted({width - 1, *(places[name] for name in columns)})
        if len(parsed) == 1 < width:  # One empty cell would look like an empty record.
            parsed.insert(0, 0)
        frame = pl.read_csv(
            chunk.data,
            has_header=False,
            separator=self.delimiter,
            quote_char='"' if quoted else None,
            schema={
                str(place): pl.Float64 if name in numbers else pl.String
                for name, place in places.items()
            },
            columns=parsed,
        )
        if all(column.has_nulls() for column in frame) and (
            frame.select(pl.all_horizontal(pl.all().is_null()).any()).item()
        ):
            return None
        cells = pl.DataFrame([frame[str(places[name])].alias(name) for name in columns])
        if not quoted and not frame[str(width - 1)].has_nulls():
            # No row is short, so the right total leaves no room for a long one.
            marks = count_byte(chunk.data, ord(self.delimiter))
            whole = frame.height == chunk.lines and marks == chunk.lines * (width - 1)
            return numbered(cells, chunk.first_line) if whole else None
        lines = self._record_lines(chunk, frame.height)
        return None if lines is None else Block(cells, lines)

    def _record_lines(self, chunk: Chunk, records: int) -> Ints | None:
        """Return each record's line number, or None if the count of records or fields is wrong."""
        width = len(self.own_columns)
        octets = np.frombuffer(chunk.data, np.uint8)
        is_newline = octets == NEWLINE
        ends_cell = is_newline | (octets == ord(self.delimiter))
        if b'"' in chunk.data:
            ends_cell &= ~np.logical_xor.accumulate(octets == QUOTE)
        cell_ends = np.flatnonzero(ends_cell)
        record_ends = cell_ends[width - 1 :: width]
        if len(cell_ends) != records * width or not is_newline[record_ends].all():
            return None
        if np.count_nonzero(is_newline & ends_cell) != records:
            return None
        if records == chunk.lines:
            return chunk.first_line + np.arange(records)
        before = np.searchsorted(np.flatnonzero(is_newline), record_ends[:-1]) + 1
        return chunk.first_line + np.append(0, before)

    def _parse_irregular(self, chunk: Chunk, columns: tuple[str, ...]) -> Block:
        width, places = len(self.own_columns), [self.own_columns.index(name) for name in columns]
        text = io.StringIO(chunk.data.decode().replace("\r\r\n", "\n"), newline="")
        reader = _csv_reader(text, self.delimiter)
        cells: list[list[str]] = [[] for _ in places]
        lines, faults, line = [], [], chunk.first_line
        for record in reader:
            is_blank = not any(cell.strip(" \t\u00a0\x1a") for cell in record)
            if is_blank and (width > 1 or not record):
                pass
            elif len(record) == width:
                lines.append(line)
                for column, place in zip(cells, places, strict=True):
                    column.append(record[place])
            elif record != ["```"]:  # The end of a code block, whose start is skipped too.
                amount = "many" if len(record) > width else "few"
                cause = f"too {amount} fields: {len(record):,}, where the header has {width:,}"
                faults.append(Fault(line, cause, _COUNT_REMEDY))
            line = chunk.first_line + reader.line_num
        series = [pl.Series(*column, pl.String) for column in zip(columns, cells, strict=True)]
        return Block(pl.DataFrame(series), np.array(lines, np.int64), faults)


def _is_variant(cells: Iterable[str], columns: Iterable[str]) -> bool:
    """Whether two headers share most of their names, but differ in some or in their order."""
    named, wanted = list(map(folded, cells)), list(map(folded, columns))
    shared = {name for name in named if not re.fullmatch(r"(column\d+)?", name)} & set(wanted)
    return named != wanted and len(shared) > max(min(len(named), len(wanted)) / 2, 1)


def _has_lone_return(data: bytes) -> bool:
    if b"\r" not in data:
        return False
    octets = np.frombuffer(data, np.uint8)
    return bool(((octets[:-1] == RETURN) & (octets[1:] != NEWLINE)).any())


@dataclass(frozen=True)
class Header:
    """A possible CSV header. `above` lines precede it, and the data follows line `end`."""

    cells: list[str]
    delimiter: str
    above: int
    end: int


def find_header(
    text: str, name: str, expected: Collection[str], delimiter: str | None, skipped: int | None
) -> Header | None:
    """Find a CSV's header, or return None if every line is blank.

    It is the line with the most `expected` names, or else the first with the usual number of
    fields. If `skipped` is given, it is the first line of `text` that is not blank.
    """
    lines = text.split("\n", _LINES_SEARCHED + 1)[: _LINES_SEARCHED + 1]
    offset = skipped or 0
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE | re.ASCII):
        delimiter, lines, offset = delimiter or declared[1], lines[1:], offset + 1
    candidates = []
    for mark in [delimiter] if delimiter and delimiter.isascii() else _DELIMITERS:
        check_width(lines[0].count(mark) + 1 if lines else 0, name)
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
    # In a joined file, a short first part with fewer columns is no title.
    above = [h for _, h in candidates if h.delimiter == best.delimiter and h.above < best.above]
    tables = (h for h, row in pairwise(above) if len(h.cells) == len(row.cells))
    best = next((each for each in tables if _is_variant(each.cells, best.cells)), best)
    is_one_column = len(best.cells) == 1 and delimiter is None
    return replace(best, delimiter=_NO_DELIMITER) if is_one_column else best


def given_header(text: str, name: str, options: LogOptions) -> Header | None:
    """Return a header made of `--columns`, with the delimiter that fits the most lines."""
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
    """Return advice to pass `--columns` if the header looks like a row of data, or else None."""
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


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), 8 * LINE_LIMIT))  # Its own limit is too low.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _records(lines: list[str], delimiter: str, offset: int) -> Iterator[Header]:
    """Parse each line as a possible CSV header, on its own in case of a stray quote above."""
    for start in range(len(lines)):
        following = (line.rstrip("\r") + "\n" for line in lines[start : start + 5])
        reader = _csv_reader(following, delimiter)
        try:
            cells = [cell.strip(PADDING + "\t") for cell in next(reader)]
        except csv.Error:
            continue
        if any(cells):
            yield Header(cells, delimiter, offset + start, offset + start + reader.line_num)
