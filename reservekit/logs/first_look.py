"""A look at a log's columns before a job starts, which leaves the log to be read."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from reservekit.core.errors import InputError
from reservekit.logs.columns.choose_preset import with_preset
from reservekit.logs.columns.layout import expected_names
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.formats.detect import Logs, open_file, open_sources, paths_in_log
from reservekit.logs.formats.source import Source, panics_explained
from reservekit.logs.options import LogOptions, PathLike
from reservekit.logs.parse.column_names import split_names
from reservekit.logs.period.paths import within_by_path
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.search import CopiedPipe, FileSearch, catalog_table
from reservekit.market.policies.policy import Needs


@dataclass(frozen=True)
class FirstLook:
    """`logs` must be read in place of what was given, since it holds the copy of any pipe.

    Spark stays up for as long as the `source` of a catalog table is kept.
    """

    logs: Logs
    columns: Sequence[str]
    source: Source | None


def first_look(logs: Logs, options: LogOptions, names: Collection[str]) -> FirstLook:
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
        return FirstLook(logs, opened.columns, opened)
    with panics_explained():
        if (paths := paths_in_log(logs)) is not None:
            logs, sources = paths, _sources_of(paths, options, expected)
        else:
            sources = iter(open_sources(logs, options, expected))
        if (source := next((each for each in sources if not each.is_empty()), None)) is None:
            return FirstLook(logs, (), None)
        columns = [*source.columns, *with_preset(source, options)[0].columns]
        if not all(ColumnFinder(source).any_of([part]) for part in split_names(names, columns)):
            columns += source.with_late_keys(names).columns
    return FirstLook(logs, columns, source)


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
