"""Reads JSON files: one record per line, arrays, and objects back to back or pretty-printed."""

import codecs
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import polars as pl
from msgspec.json import decode

from reservekit.core.errors import InputError, quoted
from reservekit.logs.formats.block import Block, Fault, numbered
from reservekit.logs.formats.decoding import escape_surrogates
from reservekit.logs.formats.nested.json_values import decode_except
from reservekit.logs.formats.nested.late_keys import HEAD_BYTES, SchemalessSource
from reservekit.logs.formats.nested.paths import (
    DEPTH_LIMIT,
    Record,
    RecordBatch,
    block_of,
    too_deep,
)
from reservekit.logs.formats.source import Request, Task
from reservekit.logs.formats.text import (
    BYTES_PER_FLAT_ROW,
    CPU_CACHE_BYTES,
    NEWLINE,
    Chunk,
    TextFile,
    TextSource,
)

RECORD_LIMIT = 16 * 2**20
BYTES_PER_ROW = 16
"""Decoded, this much JSON takes about as much memory as one flat row."""

DECODER = json.JSONDecoder(parse_constant=str)
"""It takes what msgspec refuses, such as NaN, and says where a value ends."""


@dataclass(kw_only=True)
class JsonSource(TextSource, SchemalessSource):
    pass


def may_be_too_deep(text: bytes) -> bool:
    """By its brackets alone, those inside strings included."""
    octets, steps = np.frombuffer(text, np.uint8), [np.zeros(1, np.int8)]
    for at in range(0, len(octets), CPU_CACHE_BYTES):
        curled = octets[at : at + CPU_CACHE_BYTES] | 32  # A square bracket becomes a curly one.
        brackets = curled[np.flatnonzero((curled == ord("{")) | (curled == ord("}")))]
        steps.append(ord("|") - brackets.view(np.int8))  # "|" lies between "{" and "}".
    depth = np.cumsum(np.concatenate(steps), dtype="i4")
    return bool((depth - np.minimum.accumulate(depth)).max() > DEPTH_LIMIT)


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(DEPTH_LIMIT):
        inner = (each.values() if type(each) is dict else each for each in level)
        level = [each for items in inner for each in items if type(each) in (dict, list)]
    return bool(level)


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


_NEXT = re.compile(r"[^\s,`\ufeff\x1a\x1e]")
_CUT_TOKEN = 16
"""A fault this near the end of the text read so far may only be a word or number cut in two."""


@dataclass
class _Cursor:
    """Where the reading stands: its line, its records so far, and whether it is in an array."""

    line: int = 1
    records: int = 0
    in_array: bool = False


@dataclass(kw_only=True)
class JsonStreamSource(JsonSource):
    """Its `unit` is the record if lines would not tell records apart."""

    divisible: ClassVar[bool] = False

    def records(self, rows: int) -> Iterator[Task[RecordBatch]]:
        size, cursor, rest = max(rows * BYTES_PER_ROW, 2**16), _Cursor(), ""
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        with self.text.opened() as (text, done):
            more = True
            while more:
                data = text.read(min(max(size, len(rest)), RECORD_LIMIT + 1 - len(rest)))
                more = bool(data)
                fresh = decoder.decode(data, final=not more)
                rest += fresh if fresh.isascii() else escape_surrogates(fresh).decode()
                while cursor.line <= self.skip and "\n" in rest:
                    rest, cursor.line = rest.partition("\n")[2], cursor.line + 1
                batch, end = self._whole_records(rest, cursor, more)
                read, rest = rest[:end].encode(), rest[end:]
                if batch.records:
                    yield Task(partial(self._checked, batch, read), done(), read)
                if len(rest) > RECORD_LIMIT:
                    raise InputError(
                        f"{self.name}, line {cursor.line}: a record is longer than the limit of "
                        f"{RECORD_LIMIT // 2**20} MB",
                        "Write the records in an array or one to a line, with nothing around.",
                    )
        if cursor.in_array:
            raise self._invalid(cursor.line, "the array is not closed")

    def _checked(self, batch: RecordBatch, text: bytes) -> RecordBatch:
        self.check_keys(text)
        if may_be_too_deep(text):
            for record, line in zip(batch.records, batch.lines, strict=True):
                if is_too_deep(record):
                    raise too_deep(self.place(line))
        return batch

    def _whole_records(self, text: str, cursor: _Cursor, more: bool) -> tuple[RecordBatch, int]:
        """The records that lie whole in the text, and where the rest begins."""
        records: list[Record] = []
        lines: list[int] = []
        counted = end = 0
        while found := _NEXT.search(text, end):
            start = found.start()
            cursor.line, counted = cursor.line + text.count("\n", counted, start), start
            if found[0] == "[]"[cursor.in_array]:
                cursor.in_array, end = not cursor.in_array, start + 1
                continue
            if found[0] != "{":
                raise InputError(
                    f"{self.name}, line {cursor.line}: {quoted(text[start : start + 20])} stands "
                    "where a JSON object should begin",
                    "Write one object for each row, alone or in an array.",
                )
            try:
                record, end = DECODER.raw_decode(text, start)
            except RecursionError:
                raise too_deep(f"{self.name}, line {cursor.line}") from None
            except json.JSONDecodeError as error:
                is_cut = len(text) - error.pos < _CUT_TOKEN or text.startswith('"', error.pos)
                if more and is_cut:
                    return RecordBatch(records, lines), start
                line = cursor.line + text.count("\n", start, error.pos)
                raise self._invalid(line, error.msg.removesuffix(" starting at")) from None
            except ValueError as error:
                raise self._invalid(cursor.line, str(error)[:60]) from None
            cursor.records += 1
            records.append(record)
            lines.append(cursor.line if self.unit == "line" else cursor.records)
        cursor.line += text.count("\n", counted)
        return RecordBatch(records, lines), len(text)

    def _invalid(self, line: int, detail: str) -> InputError:
        return InputError(
            f"{self.name}, line {line}: not valid JSON ({detail})",
            "Mend it. If the file is cut off, fetch it again.",
        )


_LINES_SEARCHED = 60
_LONGEST_LINE = 2**21


def open_json(text: TextFile, start: str, skip: int, watched: Collection[str]) -> JsonSource | None:
    """The source, if the text that follows `skip` lines starts as JSON does."""
    if (source := _framed(replace(text, line_limit=RECORD_LIMIT), start, skip)) is None:
        return None
    tasks = source.records(HEAD_BYTES // BYTES_PER_ROW)
    for task in tasks:
        batch = task.parse()
        if batch.faults and not any(batch.records):
            raise InputError(
                f"{source.place(batch.faults[0].line)}: not a JSON object",
                "Mend it. If the file is cut off, fetch it again.",
            )
        if any(batch.records):
            source = source.with_keys_of(batch.records, None)
            source.complete = next(tasks, None) is None
            break
    return source.watching(watched)


def _framed(text: TextFile, start: str, skip: int) -> JsonSource | None:
    lines = [line.strip() for line in start.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED]]
    is_object, is_array = re.match(r'\{\s*["}]', start), re.match(r"\[\s*[{\]]", start)
    stamped = not (is_object or is_array) and any(
        LOGGED_OBJECT.match(line[:400].encode()) for line in lines
    )
    # A record that is spread out leaves a bracket open on its first line, and the next is not
    # another record, as it is after a first line that is merely damaged.
    following = next(filter(None, lines[1:]), "")
    spread = lines[0].count("{") > lines[0].count("}") and not re.match(r'\{\s*"', following)
    spread |= lines[0].endswith(("[", ","))
    glued = bool(re.search(r'\}[\s,]*\{\s*"', lines[0])) and (
        not following or len(lines[0]) > _LONGEST_LINE
    )
    streamed = is_array or (is_object and (spread or glued))
    if not (streamed or is_object or stamped):
        return None
    kind = JsonStreamSource if streamed else StampedLinesSource if stamped else JsonLinesSource
    return kind(
        name=text.file.name,
        own_columns=[],
        size=text.file.size,
        partition=text.file.partition,
        dialect={"format": "json" if streamed else "jsonl", **text.dialect},
        unit="record" if streamed and glued else "line",
        text=text,
        skip=skip,
    )
