"""The first step of reading a log: open its files, and recognise their formats and columns.

Every use of a log starts at `look_at_log`. Only the first rows of a file are read, except to search
for JSON keys that first appear further down.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from reservekit.logs.columns.guesses import FirstRows
from reservekit.logs.columns.layout import (
    Layout,
    expected_names,
    find_layout,
    given_names,
    with_guesses,
)
from reservekit.logs.columns.lookup import ColumnFinder
from reservekit.logs.columns.preset import Preset, all_presets, with_preset
from reservekit.logs.file_choice import FileChoice, find_files, folder_of
from reservekit.logs.formats.delimited import DelimitedSource
from reservekit.logs.formats.detect import open_file
from reservekit.logs.formats.frames import Frame, FrameLog, not_readable
from reservekit.logs.formats.source import Source
from reservekit.logs.options import LogOptions, PathLike
from reservekit.logs.parse.column_names import ARM, FLOOR, GUESSED, TIME, folded
from reservekit.logs.parse.numbers import NumberStyle, decide_style
from reservekit.logs.stores.files import LogFile, prefetched
from reservekit.logs.stores.search import CopiedPipe, catalog_table
from reservekit.market.auctions import ANY
from reservekit.market.policies.policy import Needs


class KeptLog(ABC):
    """The base class of auctions that were parsed earlier and kept. See `reader.KeptAuctions`."""

    @property
    @abstractmethod
    def keys(self) -> Sequence[str]:
        """The columns that they can be segmented by."""


Logs = PathLike | Frame | Sequence[PathLike | Frame] | FrameLog | KeptLog
"""Files, folders, globs or URLs, or frames. Spark also takes a table or a DataFrame."""

_MOST_COMPARED = 20


@dataclass(frozen=True)
class FileSample:
    """The first rows of one file, and the role of each of its columns."""

    source: Source
    layout: Layout
    head: pl.DataFrame

    @property
    def rows(self) -> FirstRows:
        layout = self.layout
        return FirstRows(self.head, layout.auction, layout.prices[0], layout.form == "bids")


@dataclass(frozen=True)
class FileLook:
    """One opened file of a log. Its ad server and columns are recognised on first use."""

    stored: Source
    options: LogOptions
    needs: Needs
    finds_late_keys: bool = False  # Search all of a JSON file for the keys that could matter.

    @property
    def source(self) -> Source:
        """The file as flat rows, with a known ad server's nested records flattened."""
        return self._with_preset[0]

    @cached_property
    def _with_preset(self) -> tuple[Source, Preset | None]:
        options, needs = self.options, self.needs
        source, preset = with_preset(self.stored, options)
        if not self.finds_late_keys:
            return source, preset
        usual, given = [*TIME, *FLOOR, *ARM * needs.served_floors], given_names(options, needs)
        if source is not self.stored:
            return source.with_late_keys([*usual * options.dates_files, *given]), preset
        if needs.served_floors:
            usual += [name for each in all_presets() for name in (*each.arm, *each.skipped)]
        return with_preset(self.stored.with_late_keys([*GUESSED, *usual, *given]), options)

    def layout(self) -> Layout:
        """Find the role of each column by its name. A file that is not a log of bids is refused."""
        return find_layout(self.source, self.options, self.needs, self._with_preset[1])

    def sample(self) -> FileSample:
        """Read the first rows, and use them to confirm the guessed floor, time and user columns."""
        named = self.layout()
        wanted = [*named.number_columns, *named.other_columns, *named.hints.columns]
        head = self.source.head(list(dict.fromkeys([*wanted, *named.candidates.columns])))
        sample = FileSample(self.source, named, head)
        return replace(sample, layout=with_guesses(self.source, named, sample.rows, self.options))


@dataclass(frozen=True)
class LogLook:
    """The opened files of a log, with the reading options and the columns that are needed."""

    logs: Logs  # To be read in place of what was given, since it holds the copy of any pipe.
    options: LogOptions
    needs: Needs
    choice: FileChoice
    files: Sequence[FileLook] = ()

    def with_unknown(self, names: Collection[str]) -> "LogLook":
        """Return a copy in which a file that lacks one of these columns has `*` in it."""

        def filled(file: FileLook) -> FileLook:
            if not (lacking := [n for n in names if not ColumnFinder(file.source).any_of([n])]):
                return file
            if not (file.finds_late_keys or file.source.complete):
                return filled(replace(file, finds_late_keys=True))
            stored = replace(
                file.stored, partition=file.stored.partition | dict.fromkeys(lacking, ANY)
            )
            return replace(file, stored=stored)

        return replace(self, files=[*map(filled, self.files)]) if names else self

    def with_joins_undone(self) -> "LogLook":
        """Return a copy in which a CSV whose columns change is the several files that made it."""

        def parts(source: Source) -> Sequence[Source]:
            return (
                source.parts(self.options.temp_dir)
                if isinstance(source, DelimitedSource)
                else [source]
            )

        return replace(
            self, files=[replace(f, stored=s) for f in self.files for s in parts(f.stored)]
        )

    def with_late_keys(self) -> "LogLook":
        """Return a copy that searches each JSON file to its end for keys that first appear late."""
        return replace(self, files=[replace(file, finds_late_keys=True) for file in self.files])


def look_at_log(
    logs: Logs,
    options: LogOptions,
    needs: Needs,
    table: Source | None = None,
    first_only: bool = False,
) -> LogLook:
    """Open the files of a log that may hold auctions of the chosen period.

    `table` is the log as a table that Spark has opened, if it is one. With `first_only`, only the
    first file that has rows is returned, and later files are not opened.
    """
    choice = FileChoice(options, options.period)
    if table is not None:
        sources: Iterator[Source] = iter([table])
    elif (frames := FrameLog.of(logs)) is not None:
        sources = iter(frames.sources())
    else:
        catalog_table(logs, "local")  # This refuses a table, which only Spark can read.
        if (paths := paths_in_log(logs)) is None:
            raise not_readable(logs, "a log")
        found = find_files(paths, options)
        if any(file.spool for file in found):
            logs = [CopiedPipe(path, found) for path in paths]
        sources = _opened(choice.choose(found), options, expected_names(options, needs))
    if first_only:
        sources = filter(None, [next((each for each in sources if not each.is_empty()), None)])
    files = [FileLook(_with_path_columns(s, options.auction_col), options, needs) for s in sources]
    return LogLook(logs, options, needs, choice, files)


def paths_in_log(logs: Logs) -> list[PathLike] | None:
    """Return the given log as a list of paths, or None if it includes a frame or the like."""
    given = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    paths: list[PathLike] = [each for each in given if isinstance(each, str | os.PathLike)]
    return paths if len(paths) == len(given) else None


def _opened(files: list[LogFile], options: LogOptions, header: Collection[str]) -> Iterator[Source]:
    last = None
    for file in prefetched(files):
        for source in open_file(file, options, header, last):
            yield (last := source)


def _with_path_columns(source: Source, key: Collection[str]) -> Source:
    """Add `file` and `folder` columns from the file's path, if the auction key names them."""
    if "file" not in key and "folder" not in key:
        return source
    own = set(map(folded, source.flat_columns))
    paths = {"file": source.name, "folder": folder_of(source.name)}
    added = {name: path for name, path in paths.items() if name in key and name not in own}
    return replace(source, partition=source.partition | added) if added else source


def number_styles(
    source: Source, options: LogOptions, columns: Sequence[pl.Series], beside: Sequence[pl.Series]
) -> dict[str, NumberStyle]:
    """Decide each column's decimal mark and thousands separator from its first rows.

    `beside` holds other numeric columns, which help to decide an ambiguous value such as 1,250.
    """
    others, mark = beside[:_MOST_COMPARED], options.decimal_mark
    delimiter = source.dialect.get("delimiter")
    return {c.name: decide_style(c, others, mark, delimiter, source.name) for c in columns}
