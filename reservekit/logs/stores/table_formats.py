"""Code shared by Delta and Iceberg: detecting a table, and describing its columns and files.

Detecting a table needs neither deltalake nor pyiceberg.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, NamedTuple

import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError, ReservekitError, require
from reservekit.core.redaction import without_secrets
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.keys import as_text
from reservekit.logs.stores.files import Child, Folders, LogFile, TimeSpan, last_part

FoldersOf = Callable[[str], Folders]

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_METADATA = (".metadata.json", ".metadata.json.gz")


class TableRoot(NamedTuple):
    """Where a Delta, Iceberg or Hudi table is, with its metadata file if the user named one."""

    kind: Literal["Delta", "Iceberg", "Hudi"]
    root: str
    metadata: str | None = None

    def files(self, folders_of: FoldersOf, parts: Collection[str] | None) -> list[LogFile]:
        """Return the table's current data files, sorted. If given, `parts` lists paths to keep."""
        if self.kind == "Hudi":
            raise InputError(
                f"{self.root} is a Hudi table, whose folder also holds rows that were replaced",
                "Read it from Spark's catalog, with --engine spark and table:NAME as the log.",
            )
        require(
            find_spec(_LIBRARIES[self.kind]) is not None,
            f"{self.root} is {'an' if self.kind == 'Iceberg' else 'a'} {self.kind} table, and "
            f"{_LIBRARIES[self.kind]} is not installed",
            f"Install it with pip install 'reservekit[{self.kind.lower()}]'. The folder's own "
            "files are not the table, since they include rows that were replaced or deleted.",
        )
        with failures_explained(self):
            reader = import_module(f"reservekit.logs.stores.{self.kind.lower()}")
            files = sorted(reader.current_files(self, folders_of), key=lambda file: file.name)
        if parts is not None:
            files = [file for file in files if _lies_in(file.name, parts, folders_of(file.name))]
        if not files:
            snapshot = f"the current snapshot of the {self.kind} table {self.root}"
            if parts is None:
                raise InputError(f"{snapshot} has no rows", "Check that the table was written.")
            raise InputError(f"{snapshot} has no file in {min(parts)}", "Name the table's folder.")
        return files


def table_at(folders: Folders, folder: str) -> TableRoot | None:
    root = folders.full_name(folder)
    if folders.has(folder, "_delta_log"):
        return TableRoot("Delta", root)
    if folders.has(folder, "metadata") and metadata_files(folders, folder):
        return TableRoot("Iceberg", root)
    return TableRoot("Hudi", root) if folders.has(folder, ".hoodie") else None


def named_snapshot(folders: Folders, pattern: str, match: Child) -> TableRoot | None:
    """Return the Iceberg table if the user named one of its metadata files, and otherwise None."""
    if not pattern.endswith(_METADATA) or last_part(folders.parent(match.name) or "") != "metadata":
        return None
    root = folders.parent(str(folders.parent(match.name)))
    return TableRoot("Iceberg", str(root), folders.full_name(match.name))


def metadata_files(folders: Folders, root: str) -> list[str]:
    try:
        children = folders.children(f"{root}/metadata")
    except InputError as error:
        if type(error) is not InputError:
            raise
        return []  # It is a file of that name.
    return [child.name for child in children if child.name.endswith(_METADATA)]


def _lies_in(name: str, parts: Collection[str], folders: Folders) -> bool:
    above: str | None = name
    while above is not None and above not in parts:
        above = folders.parent(above)
    return above is not None


@dataclass(frozen=True)
class TableColumn:
    """A column or a nested field of a Delta or Iceberg table. `kind` is its Arrow type.

    In a data file, it is found by the field id `number`, or else by one of `names`. `parts` has a
    struct's fields or a list's element. `default` is the value to use if a file lacks the column.
    """

    name: str
    kind: Any
    number: int | None
    names: tuple[str, ...]
    parts: tuple["TableColumn", ...]
    default: object = None


def table_columns(
    fields: Iterable[Any], known_as: Callable[[Any], tuple[int | None, tuple[str, ...]]]
) -> tuple[TableColumn, ...]:
    """Convert Arrow fields to `TableColumn`s. `known_as` gives each field's id and names."""
    from pyarrow import types

    columns = []
    for field in fields:
        inner = field.type if types.is_struct(field.type) else []
        if types.is_list(field.type) or types.is_large_list(field.type):
            inner = [field.type.value_field]
        parts = table_columns(inner, known_as)
        columns.append(TableColumn(field.name, field.type, *known_as(field), parts))
    return tuple(columns)


@dataclass(frozen=True)
class TableEntry:
    """What a Delta or Iceberg table records about one of its Parquet files.

    `bounds` has the least and greatest value of each time column, where known. `deleted` returns
    the sorted numbers, from 0, of the file's deleted rows.
    """

    columns: tuple[TableColumn, ...]
    bounds: Mapping[str, tuple[object, object]]
    deleted: Callable[[], Ints]

    def times_in(self, columns: Collection[str]) -> TimeSpan | None:
        named = [each.name for each in self.columns if folded(each.name) in columns]
        ends = [end for name in named for end in self.bounds.get(name, (None,))]
        times = [_seconds(end) for end in ends if isinstance(end, date)]
        # Delta rounds its bounds down to the millisecond.
        return (min(times), max(times) + 1e-3) if 0 < len(times) == len(ends) else None


def _seconds(value: date) -> float:
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def as_key(value: object) -> str:
    """Format a partition value as text, exactly as it would be if read from a segment column."""
    if value is None or isinstance(value, str):
        return value or ""
    return str(value) if type(value) in (int, date) else as_text(pl.Series([value]))[0]


def local_path(name: str) -> str:
    """Return the path in a `file:` URL, or any other name unchanged."""
    return re.sub(r"^file:(//(localhost)?(?=/))?", "", name)


@contextmanager
def failures_explained(table: TableRoot) -> Iterator[None]:
    """Turn any error or panic of deltalake or pyiceberg into an `InputError` naming the table."""
    try:
        yield
    except BaseException as error:
        is_theirs = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not is_theirs or isinstance(error, ReservekitError | MemoryError):
            raise
        said = without_secrets(" ".join(re.sub(r"\x1b\[[\d;]*m|↳", "", str(error)).split()))
        raise InputError(
            f"cannot read the {table.kind} table {table.root}: {said[:400].rstrip('.')}",
            "Check that it is whole and can be reached. If so, read it from Spark's catalog, with "
            "--engine spark and table:NAME as the log.",
        ) from None
