"""Divides a log's files into pieces for Spark's tasks.

Parquet is cut between row groups. Text is cut into byte ranges at line starts, but a line might
start inside a quoted CSV field. So executors first check that each range ends with a whole record,
which proves that the next range starts with one.
"""

import codecs
import io
import math
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from reservekit.core.errors import InputError
from reservekit.logs.engines.spark.sessions import not_shared
from reservekit.logs.formats.decoding import LINE_LIMIT
from reservekit.logs.formats.parquet import ParquetSource
from reservekit.logs.formats.source import Source
from reservekit.logs.formats.text import TextFile, TextSource
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.stores.buckets import RemoteFile
from reservekit.logs.stores.files import LogFile

LEAST_ROWS = 2**19
MOST_ROWS = 2**23
_BYTES_PER_ROW = 32
_COMPRESSED_BYTES_PER_ROW = 8
_ATTEMPTS = 3

CountLines = Callable[[list[TextSource]], list[int | None]]  # `count_lines` for each range.


@dataclass(frozen=True, kw_only=True)
class SharedFile(LogFile):
    """A file on a shared disk, or a byte range (`span`) of one, that executors open by `path`."""

    path: str
    listed_size: int
    span: range

    @staticmethod
    def of(file: LogFile) -> "SharedFile":
        if file.spool is not None:
            raise not_shared(f"{file.name}, which is a pipe, or Parquet inside a packed file")
        path, size = str(Path(file.name).absolute()), file.size
        return SharedFile(file.name, file.partition, path=path, listed_size=size, span=range(size))

    @property
    def size(self) -> int:
        return len(self.span)

    def open(self) -> IO[bytes]:
        try:
            if (size := Path(self.path).stat().st_size) != (first := self.listed_size):
                raise OSError(0, f"it has {size:,} bytes there and had {first:,} at first")
            if self.size == size:
                return Path(self.path).open("rb")
            return pa.OSFile(self.path).get_stream(self.span.start, self.size)
        except OSError as error:
            raise InputError(
                f"Spark cannot read {self.path} on {socket.gethostname()}: {error.strerror}",
                "Every executor must see the log's files at the same paths as the driver, and the "
                "files must not change during the run.",
            ) from None


_Divisible = SharedFile | RemoteFile


def for_executors(plan: LogPlan) -> LogPlan:
    """Return a copy of a log's reading plan whose files can be opened on Spark's executors."""

    def convert(source: Source) -> Source:
        return source.over(source.stored.with_file(lambda file: file.for_executors(SharedFile.of)))

    return replace(plan, files=tuple(replace(f, source=convert(f.source)) for f in plan.files))


def estimated_rows(source: Source) -> int:
    """Estimate how many rows a file has, to size Spark's tasks. The count is exact for Parquet."""
    source = source.stored
    if isinstance(source, ParquetSource):
        return sum(source.group_rows[source.groups.start : source.groups.stop])
    is_plain = source.dialect.get("compression") == "none"
    return source.size // (_BYTES_PER_ROW if is_plain else _COMPRESSED_BYTES_PER_ROW) + 1


def divide(plan: LogPlan, cores: int, count: CountLines) -> list[list[FilePlan]]:
    """Split a log's files among Spark tasks. Return each task's files or file ranges, in order."""
    total = sum(estimated_rows(file.source) for file in plan.files)
    rows = min(max(math.ceil(total / cores), LEAST_ROWS), MOST_ROWS)
    stored = {file.number: file.source.stored for file in plan.files}
    texts = {n: each for n, each in stored.items() if isinstance(each, TextSource)}
    ranges = _text_ranges(texts, rows * _BYTES_PER_ROW, count)
    pieces = [
        replace(file, source=file.source.over(source))
        for file in plan.files
        for source in ranges.get(file.number) or _row_groups(file.source.stored, rows)
    ]
    sizes = [estimated_rows(piece.source) for piece in pieces]
    return [pieces[run.start : run.stop] for run in _runs(sizes, rows)]


def _runs(sizes: Sequence[int], target: int) -> Iterator[range]:
    """Split the indices of `sizes` into consecutive ranges that each total about `target`."""
    start = held = 0
    for at, size in enumerate(sizes):
        if at > start and held + size / 2 > target:
            yield range(start, at)
            start, held = at, 0
        held += size
    yield range(start, len(sizes))


def _row_groups(source: Source, rows: int) -> Sequence[Source]:
    if not isinstance(source, ParquetSource):
        return [source]
    return [replace(source, groups=groups) for groups in _runs(source.group_rows, rows)]


def _text_ranges(
    sources: dict[int, TextSource], step: int, count: CountLines
) -> dict[int, Sequence[Source]]:
    """Cut text files into ranges of about `step` bytes. A malformed file is left whole."""
    cuts = {
        number: [*_line_starts(source.text, step), source.size]
        for number, source in sources.items()
        if source.size > step and source.divisible and isinstance(source.text.file, _Divisible)
    }
    lines: dict[tuple[int, range], int | None] = {}
    settled: dict[int, Sequence[Source]] = {}
    for _ in range(_ATTEMPTS):
        spans = {n: [range(*ends) for ends in pairwise(at)] for n, at in cuts.items() if at[2:]}
        if new := [(n, span) for n in spans for span in spans[n] if (n, span) not in lines]:
            counted = count([_text_range(sources[n], span) for n, span in new])
            lines.update(zip(new, counted, strict=True))
        cuts = {}
        for number, own in spans.items():
            source, counts = sources[number], [lines[number, span] for span in own]
            if None in counts:
                sound = [span.stop for span in own[:-1] if lines[number, span] is not None]
                cuts[number] = [0, *sound, source.size]
            else:
                before = accumulate((each or 0 for each in counts), initial=0)
                settled[number] = [_text_range(source, *p) for p in zip(own, before, strict=False)]
    return settled


def _text_range(source: TextSource, span: range, before: int = 0) -> TextSource:
    assert isinstance(source.text.file, _Divisible)
    text = replace(source.text, file=replace(source.text.file, span=span), lines_before=before)
    return replace(source, text=text, size=len(span), skip=0 if span.start else source.skip)


def count_lines(source: TextSource) -> int | None:
    """Count the lines in a byte range of a text file, or return None if it ends mid-record."""
    lines = None
    try:
        for chunk, _ in source.text.chunks(2**22, source.delimiter, source.skip):
            lines = chunk.first_line + chunk.lines - 1
    except InputError:
        return None
    return lines


def _line_starts(text: TextFile, step: int) -> list[int]:
    """Return offsets of line starts about `step` apart, or only 0 if the file cannot be cut."""
    if text.compression or not codecs.lookup(text.encoding).name.startswith("utf-8"):
        return [0]
    starts = {0}
    with io.BufferedReader(cast(io.RawIOBase, text.file.open_parts([])), 2**16) as handle:
        if not _is_plain(handle.readline(LINE_LIMIT).removeprefix(codecs.BOM_UTF8)):
            return [0]
        for offset in range(step, text.file.size, step):
            handle.seek(offset)
            at_start, start = handle.readline(LINE_LIMIT).endswith(b"\n"), handle.tell()
            if at_start and _is_plain(handle.readline(LINE_LIMIT)):
                starts.add(start)
    return sorted(starts)


def _is_plain(line: bytes) -> bool:
    """Return whether a line is safe to cut a file at: it ends in LF, with no BOM or lone CR."""
    ends_well = line.endswith(b"\n") and b"\r" not in line.rstrip(b"\r\n")
    return ends_well and not line.startswith(codecs.BOM_UTF8)
