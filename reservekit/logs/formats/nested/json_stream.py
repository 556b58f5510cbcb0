"""JSON whose records are not one to a line: arrays, and objects glued together or spread out.

It is read from the start, a record at a time, so a file of any size takes little memory.
"""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from reservekit.core.errors import InputError, quoted
from reservekit.logs.formats.nested.json_text import (
    BYTES_PER_ROW,
    DECODER,
    RECORD_LIMIT,
    JsonSource,
    is_too_deep,
    may_be_too_deep,
)
from reservekit.logs.formats.nested.objects import RecordBatch
from reservekit.logs.formats.nested.paths import Record, too_deep
from reservekit.logs.formats.source import Task
from reservekit.logs.formats.stray_bytes import marked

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
                rest += fresh if fresh.isascii() else marked(fresh).decode()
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
