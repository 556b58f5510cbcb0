"""Telling a table's folder from a folder of loose files. This needs no extra."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime
from importlib.util import find_spec
from typing import IO, Any, ClassVar, Literal, NamedTuple

import numpy as np

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError, ReservekitError, require
from reservekit.core.redaction import without_secrets
from reservekit.logs.parse.column_names import folded
from reservekit.logs.stores.files import LogFile, TimeSpan
from reservekit.logs.stores.folders import Child, Folders, last_part

FoldersOf = Callable[[str], Folders]

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_METADATA = (".metadata.json", ".metadata.json.gz")


class TableRoot(NamedTuple):
    """`metadata` is the file of an Iceberg snapshot, if the user named one."""

    kind: Literal["Delta", "Iceberg", "Hudi"]
    root: str
    metadata: str | None = None

    def files(self, folders_of: FoldersOf, parts: Collection[str] | None) -> list[LogFile]:
        """The live ones, in order. With `parts`, only those in these files and folders."""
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
        from reservekit.logs.stores import delta, iceberg

        read = delta.live_files if self.kind == "Delta" else iceberg.live_files
        files = sorted(read(self, folders_of), key=lambda file: file.name)
        if parts is not None:
            files = [file for file in files if _lies_in(file.name, parts, folders_of(file.name))]
        if not files:
            what = "has no rows" if parts is None else f"has no file in {min(parts)}"
            raise InputError(
                f"the current snapshot of the {self.kind} table {self.root} {what}",
                "Check that the table was written."
                if parts is None
                else "Name the table's folder.",
            )
        return files


def table_at(folders: Folders, folder: str) -> TableRoot | None:
    root = folders.full_name(folder)
    if folders.has(folder, "_delta_log"):
        return TableRoot("Delta", root)
    if folders.has(folder, "metadata") and metadata_files(folders, folder):
        return TableRoot("Iceberg", root)
    return TableRoot("Hudi", root) if folders.has(folder, ".hoodie") else None


def named_snapshot(folders: Folders, pattern: str, match: Child) -> TableRoot | None:
    """For an Iceberg metadata file that the user asked for."""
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


_SECONDS_PER_DAY = 86_400.0
_ROUNDING = 1e-3
"""Delta keeps its bounds to the millisecond."""


@dataclass(frozen=True)
class TableColumn:
    """A column or a nested field, of an Arrow `kind`. Files know it by `number`, or else `names`.

    A list has one part, which is its element. A file that lacks it gets the `default`.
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
    """From Arrow fields."""
    import pyarrow as pa

    def parts(kind: Any) -> Iterable[Any]:
        if pa.types.is_list(kind) or pa.types.is_large_list(kind):
            return [kind.value_field]
        return kind if pa.types.is_struct(kind) else []

    return tuple(
        TableColumn(
            each.name, each.type, *known_as(each), table_columns(parts(each.type), known_as)
        )
        for each in fields
    )


def nothing_deleted() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, kw_only=True)
class SnapshotFile(LogFile):
    """`stored` has its bytes. `deleted` gives the rows that no longer count, from 0 and in order.

    `bounds` has the least and the greatest value of each column of times, where they are known.
    """

    stored: LogFile
    columns: tuple[TableColumn, ...]
    deleted: Callable[[], Ints]
    bounds: Mapping[str, tuple[object, object]]
    is_of_a_table: ClassVar[bool] = True

    def open(self) -> IO[bytes]:
        return self.stored.open()

    def warm(self) -> None:
        self.stored.warm()

    @property
    def is_far(self) -> bool:
        return self.stored.is_far

    @property
    def size(self) -> int:
        return self.stored.size

    @property
    def changed(self) -> float:
        return self.stored.changed

    def times_in(self, columns: Collection[str]) -> TimeSpan | None:
        named = [each.name for each in self.columns if folded(each.name) in columns]
        ends = [end for name in named for end in self.bounds.get(name, (None,))]
        if not ends or not all(isinstance(end, date) for end in ends):
            return None
        times = [_seconds(end) for end in ends if isinstance(end, date)]
        return min(times), max(times) + _ROUNDING


def _seconds(value: date) -> float:
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return (value - date(1970, 1, 1)).days * _SECONDS_PER_DAY


def as_key(value: object) -> str:
    """A partition's value, as a column of its type would be written."""
    import polars as pl

    from reservekit.logs.parse.keys import as_text

    if value is None or isinstance(value, str):
        return value or ""
    return str(value) if type(value) in (int, date) else as_text(pl.Series([value]))[0]


def local_path(name: str) -> str:
    """A table may name its files by `file:` URLs."""
    return re.sub(r"^file:(//(localhost)?(?=/))?", "", name)


@contextmanager
def failures_explained(table: TableRoot) -> Iterator[None]:
    """The libraries have many classes of error, and deltalake may panic."""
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
