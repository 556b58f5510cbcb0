"""Resolves the user's paths, globs and URLs to log files, or to a table in Spark's catalog."""

import os
import re
import sys
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from reservekit.core.buckets.urls import Url, is_url
from reservekit.core.errors import InputError, require
from reservekit.logs.options import PathLike
from reservekit.logs.stores.buckets import BucketFolders, PrefetchFile
from reservekit.logs.stores.files import (
    Child,
    Folders,
    LogFile,
    copy_to_scratch,
    is_auxiliary,
    last_part,
)
from reservekit.logs.stores.table_formats import TableRoot, named_snapshot, table_at

TABLE_PREFIX = "table:"

# Hive's keys, Iceberg's folders, and the short random prefixes that both kinds of table use.
_INSIDE_A_DATASET = r".+=.*|data|[0-9A-Za-z]{2}|[01]{4,8}|metadata"
_BARE_NAME = r"[^\W\d]\w*(\.\w+){0,2}"
_FILE_ENDING = r"(?i)\.(csv|tsv|txt|log|parquet|pq|jsonl?|ndjson|avro|xls[xb]?|zip|gz|zst|bz2|xz)$"


class CopiedPipe(str):
    """The path of a pipe that was read already. `files` has the temporary copies of its content."""

    files: Sequence[LogFile]

    def __new__(cls, name: PathLike, files: Sequence[LogFile]) -> "CopiedPipe":
        pipe = super().__new__(cls, os.fspath(name))
        pipe.files = files
        return pipe


class FileSearch:
    """One search for a log's files. Call `files` once.

    `unfinished` then lists the folders that a Spark or Hadoop job has not finished writing.
    """

    def __init__(self, temp_dir: str | None = None, may_be_empty: bool = False) -> None:
        self.unfinished: list[str] = []
        self._may_be_empty = may_be_empty
        self._temp_dir, self._disk = temp_dir, Folders(temp_dir)
        self._buckets: dict[tuple[str, str], Folders] = {}
        self._prefetch_file = PrefetchFile(temp_dir)
        self._roots: dict[str, TableRoot | None] = {}
        self._selected: list[tuple[TableRoot, str]] = []

    def files(self, patterns: Sequence[PathLike]) -> list[LogFile]:
        """Return each matching file once. Pipes and standard input are copied to the disk."""
        found: dict[Hashable, LogFile] = {}
        for pattern in patterns:
            if isinstance(pattern, LogFile):
                found[pattern.name] = pattern
            elif isinstance(pattern, CopiedPipe):
                found |= {file.name: file for file in pattern.files}
            elif (text := os.fspath(pattern)) == "-":
                if text not in found:
                    copy = copy_to_scratch(_stdin(), self._temp_dir)
                    found[text] = LogFile("standard input", spool=copy)
            else:
                folders = self.folders_of(text)
                for name in self.files_outside_tables(text):
                    if (identity := folders.identity(name)) not in found:
                        found[identity] = folders.file(name)
        for file in self._table_files():
            found.setdefault(self.folders_of(file.name).identity(file.name), file)
        return list(found.values())

    def folders_of(self, name: str) -> Folders:
        if not is_url(name):
            return self._disk
        if (url := Url.of(name))[:2] not in self._buckets:
            self._buckets[url.scheme, url.host] = BucketFolders(url, self._prefetch_file)
        return self._buckets[url.scheme, url.host]

    def files_outside_tables(self, pattern: str) -> list[str]:
        """Return the files that match. Delta and Iceberg tables are set aside to be read later."""
        if not (matches := _matches(folders := self.folders_of(pattern), pattern)):
            folder = re.split(r"[*?[]", pattern)[0].rpartition("/")[0] or "."
            is_glob = re.search(r"[*?[]", pattern) and not is_url(pattern)
            if not (self._may_be_empty and is_glob and Path(folder).is_dir()):
                raise folders.not_found(pattern)
        is_typed = [match.name.rstrip("/") for match in matches] == [pattern.rstrip("/")]
        names, noted = [], len(self._selected) + len(self.unfinished)
        for match in matches:
            if table := self._table_of(folders, match, pattern, is_typed):
                part = table.root if table.metadata else match.name
                self._selected.append((table, folders.full_name(part)))
                continue
            if match.is_folder or not is_typed or match.last.startswith("part-"):
                self._note_jobs_above(folders, match)
            names += self._walked(folders, match, set())[0]
        if not (names or self._may_be_empty) and noted == len(self._selected) + len(
            self.unfinished
        ):
            raise InputError(f"{pattern} has no files to read", "Name a folder that holds the log.")
        return names

    def _walked(self, folders: Folders, at: Child, seen: set[Hashable]) -> tuple[list[str], bool]:
        """List files under `at`, except Delta or Iceberg ones, and say if `_SUCCESS` marks all."""
        if not at.is_folder:
            return [at.name], False
        if (identity := folders.identity(at.name)) in seen:
            return [], False
        seen.add(identity)
        children = folders.children(at.name)
        if table := table_at(folders, at.name):
            self._selected.append((table, folders.full_name(at.name)))
            return [], False
        wanted = [child for child in children if not is_auxiliary(child.last)]
        if any(child.is_folder for child in wanted):
            folders.list_tree(at.name)
        below = [self._walked(folders, child, seen) for child in wanted]
        marks = {child.last for child in children}
        is_done = "_SUCCESS" in marks or (bool(below) and all(done for _, done in below))
        if "_temporary" in marks and not is_done:
            self.unfinished.append(at.name)
        return [name for names, _ in below for name in names], is_done

    def _table_of(
        self, folders: Folders, match: Child, pattern: str, is_typed: bool
    ) -> TableRoot | None:
        """Return the Delta or Iceberg table that contains a matched path, or None."""
        if table := named_snapshot(folders, pattern, match):
            return table
        if is_typed and not match.is_folder and not match.last.endswith(".parquet"):
            return None
        if match.is_folder and table_at(folders, match.name):
            return None
        for folder in _folders_above(folders, match):
            if folder not in self._roots:
                self._roots[folder] = table_at(folders, folder)
            if table := self._roots[folder]:
                return table
        return None

    def _note_jobs_above(self, folders: Folders, match: Child) -> None:
        """If `match` is in a folder that a Spark job is still writing, add that to `unfinished`."""
        if match.is_folder and ("=" not in match.last or folders.has(match.name, "_SUCCESS")):
            return
        for folder in _folders_above(folders, match):
            if folders.has(folder, "_SUCCESS"):
                return
            if folders.has(folder, "_temporary") and folder not in self.unfinished:
                self.unfinished.append(folder)
            if "=" not in last_part(folder):
                return

    def _table_files(self) -> Iterator[LogFile]:
        roots = {t: self.folders_of(t.root).full_name(t.root) for t, _ in self._selected}
        for table, root in roots.items():
            if list(roots.values()).count(root) > 1:
                raise InputError(
                    f"the log names more than one snapshot of the table {table.root}",
                    "Name the table's folder, or one metadata file.",
                )
            parts = {part for each, part in self._selected if each == table}
            yield from table.files(self.folders_of, None if root in parts else parts)


def local_files(pattern: str) -> list[str]:
    """Return the files that a local path or glob matches, except in Delta or Iceberg tables."""
    return [pattern] if pattern == "-" else FileSearch().files_outside_tables(pattern)


def _matches(folders: Folders, pattern: str) -> list[Child]:
    """Return a pattern's matches, omitting files like `_SUCCESS` unless named explicitly."""
    typed = set(Path(pattern).parts)
    return [
        match
        for match in folders.matches(pattern)
        if not any(is_auxiliary(part) for part in Path(match.name).parts if part not in typed)
    ]


def _folders_above(folders: Folders, match: Child) -> Iterator[str]:
    """Yield a path's parent folder, and keep going up from subfolders such as `date=2026-03-01`."""
    folder = folders.parent(match.name)
    while folder is not None:
        yield folder
        is_part = re.fullmatch(_INSIDE_A_DATASET, last_part(folder))
        folder = folders.parent(folder) if is_part else None


def _stdin() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to standard input", "Pipe a log in, or name a file.")
    return sys.stdin.buffer


def catalog_table(logs: object, engine: str) -> Any:
    """Return the Spark table name or Spark DataFrame that `logs` gives, or None if it is neither.

    A table is written `table:NAME`. With the Spark engine, `NAME` alone works if no file has it.
    """
    given = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
    may_be_bare = engine == "spark" and len(given) == 1
    tables = [table for each in given if (table := _as_table(each, may_be_bare)) is not None]
    if not tables:
        return None
    name = f"{TABLE_PREFIX}{tables[0]}" if isinstance(tables[0], str) else "a Spark DataFrame"
    require(
        engine == "spark",
        f"{name} can be read only with --engine spark",
        "Add that option where the command has it, or name the table's folder.",
    )
    require(len(given) == 1, f"{name} must be the whole log", "Join the tables in a view.")
    return tables[0]


def _as_table(given: object, may_be_bare: bool) -> Any:
    if type(given).__module__.startswith("pyspark.") and hasattr(given, "sparkSession"):
        return given
    if not isinstance(given, str) or os.path.lexists(given):
        return None
    if given.startswith(TABLE_PREFIX):
        return given.removeprefix(TABLE_PREFIX)
    is_name = re.fullmatch(_BARE_NAME, given) and not re.search(_FILE_ENDING, given)
    return given if is_name and may_be_bare else None
