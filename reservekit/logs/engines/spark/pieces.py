"""Dividing a log's files among tasks."""

import codecs
import io
import math
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import IO, Any

from reservekit.core.errors import InputError
from reservekit.logs.engines.spark.requirements import not_shared
from reservekit.logs.formats.decoding import LINE_LIMIT
from reservekit.logs.formats.parquet import ParquetSource
from reservekit.logs.formats.source import Source
from reservekit.logs.formats.text import Chunk, TextFile, TextSource
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.stores.buckets import RemoteFile
from reservekit.logs.stores.files import LogFile

LEAST_ROWS = 2**19
MOST_ROWS = 2**23
_BYTES_PER_ROW = 32
_COMPRESSED_BYTES_PER_ROW = 8
_SURVEYS = 3

Survey = Callable[[list[TextSource]], list[int | None]]
"""`count_lines` for each range."""


def shared(plan: LogPlan) -> LogPlan:
    """The plan with files that another machine can open, and that keep their names."""
    return replace(plan, files=tuple(replace(f, source=_shared(f.source)) for f in plan.files))


def _shared(source: Source) -> Source:
    return source.over(source.stored.with_file(lambda file: file.shared(_on_a_shared_disk)))


def _on_a_shared_disk(file: LogFile) -> LogFile:
    if file.spool is not None:
        raise not_shared(f"{file.name}, which is a pipe, or Parquet inside a packed file")
    return SharedFile.of(file)


def estimated_rows(source: Source) -> int:
    """Exact for Parquet. It only sizes tasks."""
    source = source.stored
    if isinstance(source, ParquetSource):
        return sum(source.group_rows[source.groups.start : source.groups.stop])
    is_plain = source.dialect.get("compression") == "none"
    return source.size // (_BYTES_PER_ROW if is_plain else _COMPRESSED_BYTES_PER_ROW) + 1


def divide(plan: LogPlan, cores: int, survey: Survey) -> list[list[FilePlan]]:
    """The pieces that each task reads, in the order of the log. The plan must be `shared`."""
    total = sum(estimated_rows(file.source) for file in plan.files)
    rows = min(max(math.ceil(total / cores), LEAST_ROWS), MOST_ROWS)
    stored = {file.number: file.source.stored for file in plan.files}
    texts = {n: each for n, each in stored.items() if isinstance(each, TextSource) and _cuts(each)}
    ranges = _text_ranges(texts, rows * _BYTES_PER_ROW, survey)
    pieces = [
        replace(file, source=file.source.over(source))
        for file in plan.files
        for source in ranges.get(file.number) or _row_groups(file.source.stored, rows)
    ]
    sizes = [estimated_rows(piece.source) for piece in pieces]
    return [pieces[run.start : run.stop] for run in _runs(sizes, rows)]


def _cuts(source: TextSource) -> bool:
    return source.divisible and isinstance(source.text.file, Divisible)


def _runs(sizes: Sequence[int], target: int) -> Iterator[range]:
    """Runs of neighbours, each with a sum as near the target as it gets."""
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
    sources: dict[int, TextSource], step: int, survey: Survey
) -> dict[int, Sequence[Source]]:
    """The ranges of each file that can be cut. A faulty file is not, and its reader says why."""
    cuts = {
        number: [*line_starts(source.text, step), source.size]
        for number, source in sources.items()
        if source.size > step
    }
    lines: dict[tuple[int, range], int | None] = {}
    settled: dict[int, Sequence[Source]] = {}
    for _ in range(_SURVEYS):
        spans = {n: [range(*ends) for ends in pairwise(at)] for n, at in cuts.items() if at[2:]}
        if new := [(n, span) for n in spans for span in spans[n] if (n, span) not in lines]:
            counted = survey([text_range(sources[n], span) for n, span in new])
            lines.update(zip(new, counted, strict=True))
        cuts = {}
        for number, own in spans.items():
            source, counts = sources[number], [lines[number, span] for span in own]
            if None in counts:
                sound = [span.stop for span in own[:-1] if lines[number, span] is not None]
                cuts[number] = [0, *sound, source.size]
            else:
                before = accumulate((count or 0 for count in counts), initial=0)
                settled[number] = [text_range(source, *p) for p in zip(own, before, strict=False)]
    return settled


_SURVEY_BYTES = 2**22
_SAME_PATHS = (
    "Every executor must see the log's files at the same paths as the driver, and the files must "
    "not change during the run."
)


@dataclass(frozen=True, kw_only=True)
class SharedFile(LogFile):
    """The bytes in `span` of a file at an absolute `path`, which the driver found `whole` long."""

    path: str
    whole: int
    span: range

    @staticmethod
    def of(file: LogFile) -> "SharedFile":
        path, size = str(Path(file.name).absolute()), file.size
        return SharedFile(file.name, file.partition, path=path, whole=size, span=range(size))

    @property
    def size(self) -> int:
        return len(self.span)

    def open(self) -> IO[bytes]:
        try:
            if (size := Path(self.path).stat().st_size) != self.whole:
                raise self._unseen(f"it has {size:,} bytes there and had {self.whole:,} at first")
            if self.size == self.whole:
                return Path(self.path).open("rb")
            return io.BufferedReader(_Window(self.path, self.span))
        except OSError as error:
            raise self._unseen(str(error.strerror)) from None

    def _unseen(self, reason: str) -> InputError:
        host = socket.gethostname()
        return InputError(f"Spark cannot read {self.path} on {host}: {reason}", _SAME_PATHS)


Divisible = SharedFile | RemoteFile
"""A file of which a task can be given one `span`."""


class _Window(io.RawIOBase):
    """A span of a file, to be read from its start to its end."""

    def __init__(self, path: str, span: range) -> None:
        self._file, self._span = io.FileIO(path), span
        self._file.seek(span.start)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(memoryview(buffer)[: len(self._span) - self.tell()]) or 0

    def tell(self) -> int:
        return self._file.tell() - self._span.start

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


@dataclass(frozen=True, kw_only=True)
class _TextRange(TextFile):
    lines_before: int

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        for chunk, done in super().chunks(size, delimiter, skip):
            yield replace(chunk, first_line=chunk.first_line + self.lines_before), done


def text_range(source: TextSource, span: range, lines_before: int = 0) -> TextSource:
    """The records in a span of a shared text file."""
    text = source.text
    assert isinstance(text.file, Divisible)
    file = replace(text.file, span=span)
    part = _TextRange(
        file, text.compression, text.encoding, text.line_limit, lines_before=lines_before
    )
    return replace(source, text=part, size=len(span), skip=0 if span.start else source.skip)


def count_lines(source: TextSource) -> int | None:
    """The lines of a range that begins with a record. None unless it also ends with one."""
    lines = None
    try:
        for chunk, _ in source.text.chunks(_SURVEY_BYTES, source.delimiter, source.skip):
            lines = chunk.first_line + chunk.lines - 1
    except InputError:
        return None
    return lines


def line_starts(text: TextFile, step: int) -> list[int]:
    """0 and, if the file can be read from the middle, the start of a line every `step` bytes."""
    if text.compression or not codecs.lookup(text.encoding).name.startswith("utf-8"):
        return [0]
    starts = {0}
    with text.file.open() as handle:
        if not _is_plain(handle.readline(LINE_LIMIT).removeprefix(codecs.BOM_UTF8)):
            return [0]
        for offset in range(step, text.file.size, step):
            handle.seek(offset)
            at_start, start = handle.readline(LINE_LIMIT).endswith(b"\n"), handle.tell()
            if at_start and _is_plain(handle.readline(LINE_LIMIT)):
                starts.add(start)
    return sorted(starts)


def _is_plain(line: bytes) -> bool:
    """A reader takes the byte order mark and the kind of line end from its first line."""
    ends_well = line.endswith(b"\n") and b"\r" not in line.rstrip(b"\r\n")
    return ends_well and not line.startswith(codecs.BOM_UTF8)
