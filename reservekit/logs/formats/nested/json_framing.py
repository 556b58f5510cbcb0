"""Telling how a JSON file's records are framed, and finding its columns."""

import re
from collections.abc import Collection
from dataclasses import replace

from reservekit.core.errors import InputError
from reservekit.logs.formats.nested.json_stream import JsonStreamSource
from reservekit.logs.formats.nested.json_text import BYTES_PER_ROW, RECORD_LIMIT, JsonSource
from reservekit.logs.formats.nested.jsonl import LOGGED_OBJECT, JsonLinesSource, StampedLinesSource
from reservekit.logs.formats.nested.late_keys import HEAD_BYTES
from reservekit.logs.formats.text import TextFile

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
