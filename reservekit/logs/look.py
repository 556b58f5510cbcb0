"""A look at a log's columns before a job starts, which leaves the log to be read."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from reservekit.core.errors import InputError
from reservekit.logs.columns.layout import expected_names
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.columns.preset import with_preset
from reservekit.logs.file_choice import find_files, within_by_path
from reservekit.logs.formats.detect import open_file
from reservekit.logs.formats.frames import Frame, FrameLog, not_readable
from reservekit.logs.formats.source import Source, panics_explained
from reservekit.logs.options import LogOptions, PathLike
from reservekit.logs.parse.column_names import split_names
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.files import LogFile, prefetched
from reservekit.logs.stores.search import CopiedPipe, FileSearch, catalog_table
from reservekit.market.policies.policy import Needs

Logs = PathLike | Frame | Sequence[PathLike | Frame] | FrameLog
"""Files, folders, globs or URLs, or frames. Spark also takes a table or a DataFrame."""


def paths_in_log(logs: Logs) -> list[PathLike] | None:
    """None for a log that is anything but paths."""
    given = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    paths: list[PathLike] = [each for each in given if isinstance(each, str | os.PathLike)]
    return paths if len(paths) == len(given) else None


def open_sources(
    logs: Logs,
    options: LogOptions,
    expected: Collection[str],
    choose: Callable[[list[LogFile]], list[LogFile]] = list,
) -> list[Source]:
    """A source for each chosen file with a header. `expected` has folded names that mark one."""
    if (frames := FrameLog.of(logs)) is not None:
        return [*frames.sources()]
    catalog_table(logs, "local")  # It refuses one.
    if (paths := paths_in_log(logs)) is None:
        raise not_readable(logs, "a log")
    sources: list[Source] = []
    for file in prefetched(choose(find_files(paths, options))):
        sources += open_file(file, options, expected, sources[-1] if sources else None)
    return sources


@dataclass(frozen=True)
class PeekedColumns:
    """`logs` must be read in place of what was given, since it holds the copy of any pipe.

    Spark stays up for as long as the `source` of a catalog table is kept.
    """

    logs: Logs
    columns: Sequence[str]
    source: Source | None


def peek_columns(logs: Logs, options: LogOptions, names: Collection[str]) -> PeekedColumns:
    """The columns of the first file with rows. Each of the `names` may be one column or several.

    Every file of a log needs the columns that are named, so one speaks for them all.
    """
    parts = split_names(names)
    expected = expected_names(options, Needs(by=(*names, *parts)))
    if options.engine == "spark":
        from reservekit.logs.engines.spark.requirements import require_spark

        require_spark(logs, options)
    if (table := catalog_table(logs, options.engine)) is not None:
        from reservekit.logs.engines.spark.catalog import open_table

        opened = open_table(table, options, Budget.of(options.memory_limit, options.temp_dir))
        return PeekedColumns(logs, opened.columns, opened)
    with panics_explained():
        if (paths := paths_in_log(logs)) is not None:
            logs, sources = paths, _sources_of(paths, options, expected)
        else:
            sources = iter(open_sources(logs, options, expected))
        if (source := next((each for each in sources if not each.is_empty()), None)) is None:
            return PeekedColumns(logs, (), None)
        columns = [*source.columns, *with_preset(source, options)[0].columns]
        if not all(ColumnFinder(source).any_of([part]) for part in split_names(names, columns)):
            columns += source.with_late_keys(names).columns
    return PeekedColumns(logs, columns, source)


def _sources_of(
    paths: list[PathLike], options: LogOptions, expected: Collection[str]
) -> Iterator[Source]:
    """A pipe among the `paths` is replaced by its copy. The reader will report a bad file."""
    for path in paths:
        files = FileSearch(options.temp_dir).files([path])
        if any(file.spool for file in files):
            paths[:] = [CopiedPipe(path, files) if each == path else each for each in paths]
        if not options.period.is_open:
            files = within_by_path(files, options.period, options.time_col or "")[0]
        for file in files:
            with suppress(InputError):
                yield from open_file(file, options, expected)
