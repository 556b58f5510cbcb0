"""JSON Lines, and a JSON array of records. Every value is handed on as text."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.formats.chunks import Chunk
from reservekit.logs.formats.frame import FrameSource
from reservekit.logs.formats.source import Block, Fault, Request, Source, check_width, numbered
from reservekit.logs.formats.text import TextFile, TextSource
from reservekit.logs.stores.streams import decompressed

_HEAD_BYTES = 2**20
_ARRAY_LIMIT = 2**28


@dataclass(kw_only=True)
class JsonLinesSource(TextSource):
    @staticmethod
    def of(text: TextFile, skip: int) -> "JsonLinesSource":
        """The columns are the keys met in the first megabyte."""
        head = next(text.chunks(_HEAD_BYTES, skip=skip))[0]
        columns = _keys(head)
        if not columns:
            raise InputError(
                f"{text.file.name}, line {skip + 1}: not a JSON object on one line",
                "Write one record a line, as JSON Lines does.",
            )
        return JsonLinesSource(
            name=text.file.name,
            own_columns=columns,
            size=text.file.size,
            partition=text.file.partition,
            dialect={"format": "jsonl", **text.dialect},
            text=text,
            skip=skip,
        )

    def with_every_key(self) -> "JsonLinesSource":
        """With the keys of all its records as columns, which takes a pass over the file."""
        keys = dict.fromkeys(self.own_columns)
        for chunk, _ in self.text.chunks(_HEAD_BYTES, skip=self.skip):
            keys |= dict.fromkeys(_keys(chunk))
            check_width(len(keys), self.name)
        return replace(self, own_columns=list(keys))

    def _parse(self, chunk: Chunk, request: Request) -> Block:
        try:
            frame = pl.read_ndjson(chunk.data, schema=dict.fromkeys(request.columns, pl.String))
            if frame.height == chunk.lines and _is_faithful(frame):
                return numbered(frame.rechunk(), chunk.first_line)
        except (pl.exceptions.PolarsError, OSError):
            pass
        records, lines, faults = [], [], []
        for line, text in enumerate(chunk.data.split(b"\n"), chunk.first_line):
            if (record := _record(text)) is not None:
                records.append(record)
                lines.append(line)
            elif text.strip():
                faults.append(Fault(line, "not a JSON object", "Write one whole record a line."))
        return Block(_frame(records, request.columns), np.array(lines, np.int64), faults)


def array_source(text: TextFile) -> Source:
    """A file that is one JSON array. It is read whole, so its size is limited."""
    name = text.file.name
    with decompressed(text.file, text.compression) as (content, _):
        data = content.read(_ARRAY_LIMIT + 1)
    if len(data) > _ARRAY_LIMIT:
        raise InputError(f"{name} is a JSON array of over 256 MB", "Write it as JSON Lines.")
    try:
        records = _loads(data.decode(text.encoding).lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not valid JSON ({error})", "Mend it or fetch it again."
        ) from None
    if not all(isinstance(record, dict) for record in records):
        raise InputError(f"{name} is not an array of objects", "Write one object for each row.")
    columns = tuple({key: None for record in records for key in record})
    check_width(len(columns), name)
    source = FrameSource.of(_frame(records, columns), name)
    source.dialect = {"format": "json", **text.dialect}
    return source


def _keys(chunk: Chunk) -> list[str]:
    records = map(_record, chunk.data.split(b"\n"))
    return list({key: None for record in records for key in record or ()})


def _is_faithful(frame: pl.DataFrame) -> bool:
    """Polars gives nulls for a line that is no object, and rounds integers past 64 bits."""
    rounded = pl.any_horizontal(pl.all().str.contains(r"^-?(\d{20,}|\d(\.\d+)?e\+?(19|[2-9]\d))$"))
    return not frame.select((pl.all_horizontal(pl.all().is_null()) | rounded).any()).item()


def _loads(text: str | bytes) -> Any:
    return json.loads(text, parse_float=_number, parse_int=str, parse_constant=str)


def _number(text: str) -> str:
    """A float spelt as polars spells it, so that a key is the same whichever parser read it."""
    return repr(float(text)).removesuffix(".0")


def _record(line: bytes) -> dict[str, Any] | None:
    try:
        record = _loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _frame(records: list[dict[str, Any]], columns: tuple[str, ...]) -> pl.DataFrame:
    return pl.DataFrame(
        [pl.Series(name, [_text(row.get(name)) for row in records], pl.String) for name in columns]
    )


def _text(value: Any) -> str | None:
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
