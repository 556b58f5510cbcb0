"""Reads JSON files: one record per line, arrays, and objects back to back or pretty-printed."""

import codecs
import io
import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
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
    records_in,
    too_deep,
)
from reservekit.logs.formats.source import RecordTasks, Request, Task
from reservekit.logs.formats.text import (
    BYTES_PER_FLAT_ROW,
    CPU_CACHE_BYTES,
    NEWLINE,
    Chunk,
    TextFile,
    TextSource,
    small_text,
)
from reservekit.logs.parse.column_names import GUESSED

_RECORD_LIMIT = 16 * 2**20
_BYTES_PER_ROW = 16  # Decoded, this much JSON takes about as much memory as one flat row.
_BATCH_BYTES = 2**17  # The objects of this much JSON fit the CPU's cache, which speeds reading.
_LINES_SEARCHED = 60
_LONGEST_LINE = 2**21
_CUT_TOKEN = 16  # An error this near the end of the text so far may be a token that was cut in two.
_MEND = "Mend it. If the file is cut off, fetch it again."

_STAMP = rb"\[?(\d{4}[-/]\d\d[-/]\d\d[ T][\d:.,]{8,}[\w:+-]*)"
_LOG_PREFIX = re.compile(_STAMP + rb'[^{",;\t]{0,200}[ :](?=\{")')  # 2026/01/05 06:00:00 DEBUG
_NEXT_TOKEN = re.compile(r"[^\s,`\ufeff\x1a\x1e]")
_DECODER = json.JSONDecoder(parse_constant=str)


@dataclass(kw_only=True)
class JsonSource(TextSource, SchemalessSource):
    """A JSON file, whose columns are the keys of its records."""

    stamped: bool = False  # Whether lines start with a timestamp, which becomes `log_time`.


@dataclass(kw_only=True)
class JsonLinesSource(JsonSource):
    """A JSON Lines file. A line may also hold several objects, as when files were concatenated."""

    def records(self, rows: int, deferred: Collection[str] = ()) -> RecordTasks:
        size = max(rows * _BYTES_PER_ROW, 2**16)
        return self.chunk_tasks(size, partial(self._decoded, deferred=deferred))

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        if self.stamped or not self.paths.keys().isdisjoint(request.columns):
            return super()._tasks(request)
        return self.chunk_tasks(request.rows * BYTES_PER_FLAT_ROW, partial(self._flat, request))

    def _flat(self, request: Request, chunk: Chunk) -> Block:
        """Parse top-level JSON keys into columns with polars, or in Python if a line is odd."""
        self.check_keys(chunk.data)
        if _has_few_brackets(chunk):
            with suppress(pl.exceptions.PolarsError, OSError):
                frame = pl.read_ndjson(chunk.data, schema=dict.fromkeys(request.columns, pl.String))
                if frame.height == chunk.lines and _is_lossless(frame):
                    block = numbered(frame.rechunk(), chunk.first_line)
                    return replace(block, padded=chunk.may_be_padded)
        return block_of(self._decoded(chunk), self._wanted(request))

    def _decoded(self, chunk: Chunk, deferred: Collection[str] = ()) -> Iterator[RecordBatch]:
        self.check_keys(chunk.data)
        batch, held, deep = RecordBatch(), 0, _may_be_too_deep(chunk.data)
        for line, text in enumerate(io.BytesIO(chunk.data), chunk.first_line):
            if held > _BATCH_BYTES:
                yield batch
                batch, held = RecordBatch(), 0
            stamp, held = None, held + len(text)
            if self.stamped and (logged := _LOG_PREFIX.match(text)):
                stamp, text = logged[1].decode(), text[logged.end() :]
            elif self.stamped and b'{"' not in text:
                continue  # The application's own messages.
            try:
                records = _objects_on_line(text, () if deep else deferred)
            except RecursionError:
                raise too_deep(self.place(line)) from None
            except ValueError:
                batch.faults.append(Fault(line, "not a JSON object", "Write one record per line."))
                continue
            for record in records:
                if deep and _is_too_deep(record):
                    raise too_deep(self.place(line))
                batch.records.append(record if stamp is None else {"log_time": stamp, **record})
                batch.lines.append(line)
        yield batch


@dataclass(kw_only=True)
class JsonStreamSource(JsonSource):
    """A JSON file of arrays, or of objects that are pretty-printed or written back to back.

    It is decoded one record at a time, so that a file of any size takes little memory.
    """

    divisible: ClassVar[bool] = False

    def records(self, rows: int, deferred: Collection[str] = ()) -> RecordTasks:
        size, scanner, count = max(rows * _BYTES_PER_ROW, 2**16), _Scanner(), 0
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        with self.text.opened() as (stream, done):
            more = True
            while more:
                held = len(scanner.rest)
                more = bool(data := stream.read(min(max(size, held), _RECORD_LIMIT + 1 - held)))
                fresh = decoder.decode(data, final=not more)
                fresh = fresh if fresh.isascii() else escape_surrogates(fresh).decode()
                text = scanner.rest + fresh
                while scanner.line <= self.skip and "\n" in text:
                    text, scanner.line = text.partition("\n")[2], scanner.line + 1
                batch = self._scanned(scanner, text, more, count)
                count += len(batch.records)
                if batch.records:
                    read = text[: len(text) - len(scanner.rest)].encode()
                    yield Task(partial(self._checked, batch, read), done(), read)
                if len(scanner.rest) > _RECORD_LIMIT:
                    raise InputError(
                        f"{self.name}, line {scanner.line}: a record is longer than the limit of "
                        f"{_RECORD_LIMIT // 2**20} MB",
                        "Write the records in an array or one per line, with no outer object.",
                    )

    def _scanned(self, scanner: "_Scanner", text: str, more: bool, before: int) -> RecordBatch:
        batch = RecordBatch()
        try:
            for number, record in enumerate(scanner.objects(text, more), before + 1):
                batch.records.append(record)
                batch.lines.append(scanner.line if self.unit == "line" else number)
        except RecursionError:
            raise too_deep(f"{self.name}, line {scanner.line}") from None
        except ValueError as error:
            cause = f"{self.name}, line {scanner.line}: not valid JSON ({str(error)[:80]})"
            raise InputError(cause, _MEND) from None
        return batch

    def _checked(self, batch: RecordBatch, text: bytes) -> list[RecordBatch]:
        self.check_keys(text)
        if _may_be_too_deep(text):
            for record, line in zip(batch.records, batch.lines, strict=True):
                if _is_too_deep(record):
                    raise too_deep(self.place(line))
        return [batch]


@dataclass
class _Scanner:
    """Decodes consecutive JSON objects, alone or in arrays, from text that may come in pieces."""

    line: int = 1  # The line of the latest object or error.
    in_array: bool = False
    rest: str = ""  # The start of an object that the last piece cut off.

    def objects(self, text: str, more: bool = False) -> Iterator[Record]:
        counted, end, self.rest = 0, 0, ""
        while found := _NEXT_TOKEN.search(text, end):
            start = found.start()
            self.line, counted = self.line + text.count("\n", counted, start), start
            if found[0] == ("]" if self.in_array else "["):
                self.in_array, end = not self.in_array, start + 1
                continue
            if found[0] != "{":
                raise ValueError(f"expected an object at {quoted(text[start : start + 20])}")
            try:
                record, end = _DECODER.raw_decode(text, start)
            except json.JSONDecodeError as error:
                if more and (len(text) - error.pos < _CUT_TOKEN or text.startswith('"', error.pos)):
                    self.rest = text[start:]
                    return
                self.line += text.count("\n", start, error.pos)
                raise ValueError(error.msg.removesuffix(" starting at")) from None
            yield record
        self.line += text.count("\n", counted)
        if self.in_array and not more:
            raise ValueError("the array is not closed")


def _objects_on_line(text: bytes, deferred: Collection[str]) -> list[Record]:
    """Return the JSON objects on one line. Raise `ValueError` if it holds anything else."""
    try:
        if type(record := decode_except(text, deferred) if deferred else decode(text)) is dict:
            return [record]
    except ValueError:
        pass  # msgspec is fast, but refuses NaN and several objects on a line.
    return list(_Scanner().objects(text.decode()))


def _may_be_too_deep(text: bytes) -> bool:
    """Whether JSON text may nest past the limit, by a quick count of all its brackets."""
    octets, steps = np.frombuffer(text, np.uint8), [np.zeros(1, np.int8)]
    for at in range(0, len(octets), CPU_CACHE_BYTES):
        curled = octets[at : at + CPU_CACHE_BYTES] | 32  # A square bracket becomes a curly one.
        brackets = curled[np.flatnonzero((curled == ord("{")) | (curled == ord("}")))]
        steps.append(ord("|") - brackets.view(np.int8))  # "|" lies between "{" and "}".
    depth = np.cumsum(np.concatenate(steps), dtype="i4")
    return bool((depth - np.minimum.accumulate(depth)).max() > DEPTH_LIMIT)


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(DEPTH_LIMIT):
        inner = (each.values() if type(each) is dict else each for each in level)
        level = [each for items in inner for each in items if type(each) in (dict, list)]
    return bool(level)


def _has_few_brackets(chunk: Chunk) -> bool:
    """Whether every line of JSON has so few opening brackets that it cannot nest too deeply."""
    octets = np.frombuffer(chunk.data, np.uint8)
    opening = np.flatnonzero(octets | 32 == ord("{"))
    before = np.searchsorted(opening, np.flatnonzero(octets == NEWLINE))
    return bool(np.diff(before, prepend=0).max() <= DEPTH_LIMIT)


def _is_lossless(frame: pl.DataFrame) -> bool:
    """Whether a frame read from JSON shows no all-null rows or rounded integers over 64 bits."""
    rounded = pl.any_horizontal(pl.all().str.contains(r"^-?(\d{20,}|\d(\.\d+)?e\+?(19|[2-9]\d))$"))
    return not frame.select((pl.all_horizontal(pl.all().is_null()) | rounded).any()).item()


def open_json(text: TextFile, head: bytes, skip: int) -> JsonSource | None:
    """Open a JSON file and find its columns. Return None if its first bytes are not like JSON."""
    start = head.decode(text.encoding, "ignore").lstrip("\ufeff").split("\n", skip)[-1].lstrip()
    if (source := _source_for_framing(text, start, skip)) is None:
        return None
    tasks = source.records(HEAD_BYTES // _BYTES_PER_ROW)
    for task in tasks:
        batches = list(task.parse())
        if any(records := records_in(batches)):
            source = source.with_keys_of(records, None)
            source.complete = next(tasks, None) is None
            break
        if faults := [fault for batch in batches for fault in batch.faults]:
            raise InputError(f"{source.place(faults[0].line)}: not a JSON object", _MEND)
    if source.divisible and source.complete:
        columns = frozenset(source.own_columns), frozenset(source.paths.items())
        source.small = small_text(head, (source.stamped, *columns, text.encoding))
    return source.watching(GUESSED)


def _source_for_framing(text: TextFile, start: str, skip: int) -> JsonSource | None:
    lines = [line.strip() for line in start.split("\n", _LINES_SEARCHED)[:_LINES_SEARCHED]]
    is_object, is_array = re.match(r'\{\s*["}]', start), re.match(r"\[\s*[{\]]", start)
    has_prefix = (_LOG_PREFIX.match(line[:400].encode()) for line in lines)
    stamped = not (is_object or is_array) and any(has_prefix)
    # A pretty-printed record leaves a brace open on its first line. So may a damaged line of JSON
    # Lines, but then another record follows.
    following = next(filter(None, lines[1:]), "")
    spread = lines[0].count("{") > lines[0].count("}") and not re.match(r'\{\s*"', following)
    spread |= lines[0].endswith(("[", ","))
    is_one_line = not following or len(lines[0]) > _LONGEST_LINE
    glued = is_one_line and bool(re.search(r'\}[\s,]*\{\s*"', lines[0]))
    streamed = is_array or (is_object and (spread or glued))
    if not (streamed or is_object or stamped):
        return None
    return (JsonStreamSource if streamed else JsonLinesSource)(
        name=text.file.name,
        own_columns=[],
        size=text.file.size,
        partition=text.file.partition,
        dialect={"format": "json" if streamed else "jsonl", **text.dialect},
        unit="record" if streamed and glued else "line",
        text=replace(text, line_limit=_RECORD_LIMIT),
        skip=skip,
        stamped=stamped,
    )
