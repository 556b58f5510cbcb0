"""JSON Lines, and application logs whose lines end with a JSON object.

A line may also hold several objects or an array of them, as happens where files were joined.
"""

import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import polars as pl
from msgspec.json import decode

from reservekit.logs.formats.block import Block, Fault, numbered
from reservekit.logs.formats.chunks import NEWLINE, Chunk
from reservekit.logs.formats.nested.deferred import decode_except
from reservekit.logs.formats.nested.json_text import (
    BYTES_PER_ROW,
    DECODER,
    JsonSource,
    is_too_deep,
    may_be_too_deep,
)
from reservekit.logs.formats.nested.objects import RecordBatch, block_of
from reservekit.logs.formats.nested.paths import DEPTH_LIMIT, Record, too_deep
from reservekit.logs.formats.source import Request, Task
from reservekit.logs.formats.text import BYTES_PER_FLAT_ROW

_STAMP = rb"\[?(\d{4}[-/]\d\d[-/]\d\d[ T][\d:.,]{8,}[\w:+-]*)"
LOGGED_OBJECT = re.compile(_STAMP + rb'[^{",;\t]{0,200}[ :](?=\{")')
"""What a logger writes before an object: a date, a time, and words such as DEBUG."""

_GAP = re.compile(r"[\s,`\ufeff\x1a\x1e]*")
_CACHED_TEXT = 2**17
"""The objects of this much JSON stay in the processor's cache."""


@dataclass(kw_only=True)
class JsonLinesSource(JsonSource):
    stamped: ClassVar[bool] = False

    def records(self, rows: int) -> Iterator[Task[RecordBatch]]:
        return (task.then(RecordBatch.joined) for task in self.pieces(rows))

    def pieces(
        self, rows: int, deferred: Collection[str] = ()
    ) -> Iterator[Task[Iterable[RecordBatch]]]:
        size = max(rows * BYTES_PER_ROW, 2**16)
        return self.chunk_tasks(size, partial(self._decoded, deferred=deferred))

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        if self.stamped or not self.paths.keys().isdisjoint(request.columns):
            return super()._tasks(request)
        return self.chunk_tasks(request.rows * BYTES_PER_FLAT_ROW, partial(self._flat, request))

    def _flat(self, request: Request, chunk: Chunk) -> Block:
        """By polars where that gives what decoding each line would, which is slower."""
        self.check_keys(chunk.data)
        try:
            if _is_shallow(chunk):
                schema = dict.fromkeys(request.columns, pl.String)
                frame = pl.read_ndjson(chunk.data, schema=schema)
                if frame.height == chunk.lines and _is_faithful(frame):
                    block = numbered(frame.rechunk(), chunk.first_line)
                    return replace(block, padded=chunk.may_be_padded)
        except (pl.exceptions.PolarsError, OSError):
            pass
        return block_of(self._decoded(chunk), self._wanted(request))

    def _decoded(self, chunk: Chunk, deferred: Collection[str] = ()) -> Iterator[RecordBatch]:
        self.check_keys(chunk.data)
        records: list[Record] = []
        lines: list[int] = []
        faults: list[Fault] = []
        held, deep = 0, may_be_too_deep(chunk.data)
        for line, text in enumerate(io.BytesIO(chunk.data), chunk.first_line):
            if held > _CACHED_TEXT:
                yield RecordBatch(records, lines, faults)
                records, lines, faults, held = [], [], [], 0
            stamp, held = None, held + len(text)
            if self.stamped and (logged := LOGGED_OBJECT.match(text)):
                stamp, text = logged[1].decode(), text[logged.end() :]
            elif self.stamped and b'{"' not in text:
                continue  # The application's own messages.
            try:
                try:
                    record = (
                        decode_except(text, deferred) if deferred and not deep else decode(text)
                    )
                except ValueError:
                    record = None
                found = [record] if type(record) is dict else _objects(text.decode())
            except RecursionError:
                raise too_deep(self.place(line)) from None
            if found is None:
                faults.append(Fault(line, "not a JSON object", "Write one whole record a line."))
            for record in found or ():
                if deep and is_too_deep(record):
                    raise too_deep(self.place(line))
                records.append(record if stamp is None else {"log_time": stamp, **record})
                lines.append(line)
        yield RecordBatch(records, lines, faults)


class StampedLinesSource(JsonLinesSource):
    """Each record gets its line's date and time as `log_time`."""

    stamped = True


def _objects(line: str) -> list[Record] | None:
    """The objects on a line, alone or in arrays. None if it holds anything else."""
    found: list[Any] = []
    at = 0
    try:
        while (at := _GAP.match(line, at).end()) < len(line):  # type: ignore[union-attr]
            value, at = DECODER.raw_decode(line, at)
            found += value if type(value) is list else [value]
    except ValueError:
        return None
    return found if all(type(each) is dict for each in found) else None


def _is_shallow(chunk: Chunk) -> bool:
    """Whether no line has more opening brackets than there may be levels."""
    octets = np.frombuffer(chunk.data, np.uint8)
    opening = np.flatnonzero(octets | 32 == ord("{"))
    if len(opening) <= DEPTH_LIMIT:
        return True
    before = np.searchsorted(opening, np.flatnonzero(octets == NEWLINE))
    return bool(np.diff(before, prepend=0).max() <= DEPTH_LIMIT)


def _is_faithful(frame: pl.DataFrame) -> bool:
    """Polars gives nulls for a line that is no object, and rounds integers past 64 bits."""
    rounded = pl.any_horizontal(pl.all().str.contains(r"^-?(\d{20,}|\d(\.\d+)?e\+?(19|[2-9]\d))$"))
    return not frame.select((pl.all_horizontal(pl.all().is_null()) | rounded).any()).item()
