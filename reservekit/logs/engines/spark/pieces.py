"""Dividing a log's files among tasks.

Parquet is cut between row groups. Text is cut at the start of a line, which might lie inside a
quoted cell, so executors first survey each range: it gives the range's line numbers, and shows
whether the range ends with a whole record. If all do, then every range begins with one too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from reservekit.logs.engines.spark.ranges import Divisible, SharedFile, line_starts, text_range
from reservekit.logs.engines.spark.requirements import not_shared
from reservekit.logs.formats.parquet import ParquetSource
from reservekit.logs.formats.source import Source
from reservekit.logs.formats.text import TextSource
from reservekit.logs.plan import FilePlan, LogPlan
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
