"""Telling each file's format by its content."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import takewhile

import polars as pl

from reservekit.core.errors import InputError, UsageError
from reservekit.logs.formats.delimited import DelimitedSource
from reservekit.logs.formats.frame import FrameSource
from reservekit.logs.formats.jsonl import JsonLinesSource, array_source
from reservekit.logs.formats.parquet import ParquetSource
from reservekit.logs.formats.source import Source
from reservekit.logs.formats.text import TextFile
from reservekit.logs.options import LogOptions, PathLike
from reservekit.logs.stores.files import LogFile, find_files, spooled
from reservekit.logs.stores.streams import LINE_LIMIT, compression_of, decompressed, guess_encoding

Logs = PathLike | Sequence[PathLike] | pl.DataFrame | pl.LazyFrame
"""Files, folders or globs, or a polars frame."""

_COMMENT = re.compile(r"#|//|```")
_FOREIGN = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"ARROW1": "an Arrow file",
    b"Obj\x01": "an Avro file",
}


def open_sources(logs: Logs, options: LogOptions, expected: Collection[str]) -> list[Source]:
    """A source for each file that has a header. `expected` has folded names that mark one."""
    if isinstance(logs, pl.DataFrame | pl.LazyFrame):
        return [FrameSource.of(logs.lazy().collect())] if logs.collect_schema() else []
    paths = [logs] if isinstance(logs, str | os.PathLike) else logs
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise UsageError(
            f"cannot read a log from {type(logs).__module__}.{type(logs).__name__}",
            "Pass paths or a polars frame. polars.from_pandas converts a pandas one.",
        )
    files = find_files([os.fspath(path) for path in paths], options.temp_dir)
    sources = (open_file(file, options, expected) for file in files)
    return [source for source in sources if source is not None and source.own_columns]


def open_file(file: LogFile, options: LogOptions, expected: Collection[str]) -> Source | None:
    """None for a file with nothing in it."""
    compression = compression_of(file)
    with decompressed(file, compression) as (content, _):
        head = content.read(4)
        head += b"" if head == b"PAR1" else content.read(2 * LINE_LIMIT)
    if head == b"PAR1":
        if compression:
            with decompressed(file, compression) as (content, _):
                file = replace(file, spool=spooled(content, options.temp_dir))
        return ParquetSource.of(file)
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{file.name} is {kind}", "Save it as CSV or Parquet.")
    text = TextFile(file, compression, options.encoding or guess_encoding(head, file.name))
    start = head[: 2**16].decode(text.encoding, "ignore").lstrip("\ufeff")
    skip = options.skip_rows
    if skip is None:
        skip = len(list(takewhile(_COMMENT.match, start.split("\n"))))
    start = start.split("\n", skip)[-1].lstrip()
    if re.match(r'\{\s*["}]', start):
        return JsonLinesSource.of(text, skip)
    if re.match(r"\[\s*[{\]]", start):
        return array_source(text)
    return DelimitedSource.of(text, options, expected)
