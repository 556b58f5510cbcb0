"""CSV and its kin.

Polars parses a chunk once its fields have been counted, since polars itself pads short rows and
shifts long ones. A chunk with anything irregular goes through the `csv` module instead.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.logs.formats.block import Block, Fault, numbered
from reservekit.logs.formats.chunks import NEWLINE, QUOTE, RETURN, Chunk, count_byte
from reservekit.logs.formats.header import (
    allow_long_cells,
    find_header,
    given_header,
    header_remedy,
    no_header,
)
from reservekit.logs.formats.joined import without_headers
from reservekit.logs.formats.source import Request, Task
from reservekit.logs.formats.text import (
    BYTES_PER_FLAT_ROW,
    SMALL_BYTES,
    TextFile,
    TextSource,
    small_text,
)
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.numbers import has_long_numbers

_HEAD_BYTES = 2**18
_COUNT_REMEDY = "Quote any cell that holds the delimiter, or check --delimiter."


@dataclass(kw_only=True)
class DelimitedSource(TextSource):
    """`titles` has the lines above the header, folded. A small file has its `preamble`: the
    bytes before its first record.
    """

    delimiter: str = ","
    titles: frozenset[str] = frozenset()
    preamble: bytes = b""

    @staticmethod
    def of(
        text: TextFile, options: LogOptions, expected: Collection[str]
    ) -> "DelimitedSource | None":
        """None for a file with nothing in it."""
        name = text.file.name
        chunks = text.chunks(_HEAD_BYTES, skip=options.skip_rows or 0)
        head = next((chunk for chunk, _ in chunks), None)
        if head is None:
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
                raise no_header(name)
            return None
        dialect = {"format": "csv", **text.dialect, "skip_rows": header.above}
        if len(header.cells) > 1:
            dialect["delimiter"] = header.delimiter
        return DelimitedSource(
            name=name,
            own_columns=header.names,
            size=text.file.size,
            partition=text.file.partition,
            dialect=dialect,
            text=text,
            delimiter=header.delimiter,
            skip=header.end,
            no_header=None if options.columns else header_remedy(lines, header, expected),
            titles=frozenset(
                map(folded, lines.split("\n")[: header.above - (options.skip_rows or 0)])
            ),
        )

    def noting_if_small(self, content: bytes) -> "DelimitedSource":
        """`content` is the start of the file."""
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
        """The source for another file, if this one is small and they share their header."""
        is_alike = self.preamble and content.startswith(self.preamble) and not self.no_header
        if not (self.small and is_alike and text.encoding == self.text.encoding):
            return None
        file, dialect = text.file, {**self.dialect, **text.dialect}
        own = replace(self, name=file.name, size=file.size, partition=file.partition, small=None)
        own.text, own.dialect = text, dialect
        return own.noting_if_small(content)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        return self.chunk_tasks(request.rows * BYTES_PER_FLAT_ROW, partial(self._block, request))

    def _block(self, request: Request, chunk: Chunk) -> Block:
        block = replace(self._parse(chunk, request), padded=chunk.may_be_padded)
        if self.no_header:  # Rows that look like its first are data too.
            return block
        return without_headers(
            block, chunk, self.own_columns, self.delimiter, self.titles, self.place
        )

    def _parse(self, chunk: Chunk, request: Request) -> Block:
        if chunk.regular and not _has_lone_return(chunk.data):
            for numbers in dict.fromkeys([request.numbers, frozenset[str]()]):
                try:
                    block = self._parse_regular(chunk, request.columns, numbers)
                except (pl.exceptions.PolarsError, OSError):
                    continue
                if block is not None and any(has_long_numbers(each) for each in block.frame):
                    continue
                if block is not None:
                    return block
                break
        return self._parse_carefully(chunk, request.columns)

    def _parse_regular(
        self, chunk: Chunk, columns: tuple[str, ...], numbers: frozenset[str]
    ) -> Block | None:
        """None unless every record has all its fields and none is empty."""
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
        """The line that each record begins on, if there are so many and each has every field."""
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

    def _parse_carefully(self, chunk: Chunk, columns: tuple[str, ...]) -> Block:
        allow_long_cells()
        width, places = len(self.own_columns), [self.own_columns.index(name) for name in columns]
        text = io.StringIO(chunk.data.decode().replace("\r\r\n", "\n"), newline="")
        reader = csv.reader(text, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ")
        cells: list[list[str]] = [[] for _ in places]
        lines, faults, line = [], [], chunk.first_line
        for record in reader:
            if not any(cell.strip(" \t\u00a0\x1a") for cell in record) and (
                width > 1 or not record
            ):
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


def _has_lone_return(data: bytes) -> bool:
    if b"\r" not in data:
        return False
    octets = np.frombuffer(data, np.uint8)
    return bool(((octets[:-1] == RETURN) & (octets[1:] != NEWLINE)).any())
