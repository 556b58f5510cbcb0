"""Lists the current files of an Iceberg table, from the manifests of its snapshot."""

import gzip
import io
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.conversions import from_bytes
from pyiceberg.table import StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.utils.datetime import days_to_date, micros_to_timestamp

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError
from reservekit.logs.stores.files import LogFile, last_part
from reservekit.logs.stores.table_formats import (
    FoldersOf,
    TableEntry,
    TableRoot,
    as_key,
    failures_explained,
    local_path,
    metadata_files,
    table_columns,
)

_HINT = "version-hint.text"
_NUMBERED = re.compile(r"v\d+(\.gz)?\.metadata\.json(\.gz)?")


def current_files(table: TableRoot, folders_of: FoldersOf) -> Iterator[LogFile]:
    return _Snapshot(table, folders_of).files()


class _Snapshot:
    """A reader of an Iceberg table's current version. Pyiceberg also uses it as its `FileIO`."""

    def __init__(self, table: TableRoot, folders_of: FoldersOf) -> None:
        self._table, self._folders_of, self._lock = table, folders_of, threading.Lock()
        self._moved_from: str | None = None
        self._name = table.metadata or self._hinted()
        content = self._bytes(self._name)
        text = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        self._metadata = TableMetadataUtil.parse_raw(text.decode())
        self._current = self._metadata.current_snapshot()
        # A copied table's paths still lead to the original, but the user asked for the copy.
        folder = f"{table.root}/metadata"
        if self._current and folders_of(folder).has(folder, last_part(self._current.manifest_list)):
            self._moved_from = f"{self._metadata.location.rstrip('/')}/"
        self._deletions_in = cache(self._read_deletions)

    def files(self) -> Iterator[LogFile]:
        if self._current is None:
            return
        reader: Any = self
        table = StaticTable(("log",), self._metadata, self._name, reader, NoopCatalog("none"))
        known_as = partial(_known_as, dict(_aliases(table.name_mapping() or ())))
        schema = table.schema()
        pairs = zip(table_columns(schema.as_arrow(), known_as), schema.fields, strict=True)
        columns = tuple(replace(own, default=_typed(f, f.initial_default)) for own, f in pairs)
        for task in table.scan().plan_files():
            file, name = task.file, self._place(task.file.file_path)
            if file.file_format.name != "PARQUET":
                raise ValueError(f"it keeps its rows as {file.file_format.name}, and not Parquet")
            deletes = [(each.file_path, each.file_format.name) for each in task.delete_files]
            deleted = partial(self._deleted, file.file_path, deletes)
            size, written = file.file_size_in_bytes, self._current.timestamp_ms / 1000
            yield replace(
                self._folders_of(name).file(name, size, written),
                partition={key: as_key(value) for key, value in _partition(table, file)},
                table=TableEntry(columns, dict(_time_bounds(table, file)), deleted),
            )

    def new_input(self, location: str) -> SimpleNamespace:
        content = self._bytes(place := self._place(location))
        return SimpleNamespace(location=place, open=lambda seekable=True: io.BytesIO(content))

    def _hinted(self) -> str:
        """Return the current metadata file: the one in `version-hint.text`, or a later version."""
        root = self._table.root
        folders, hint = self._folders_of(root), ""
        names = {last_part(name): name for name in metadata_files(folders, root)}
        if folders.has(f"{root}/metadata", _HINT):
            hint = last_part(self._bytes(f"{root}/metadata/{_HINT}").decode().strip())
        numbered = {_version(name): name for name in sorted(names) if _NUMBERED.fullmatch(name)}
        for stem in (f"v{hint}", f"v{hint}.gz", hint) if hint else ():
            for name in (stem, f"{stem}.metadata.json", f"{stem}.metadata.json.gz"):
                if name in names:
                    return names[numbered[max(numbered)] if _NUMBERED.fullmatch(name) else name]
        if numbered and len(numbered) == len(names):
            return names[numbered[max(numbered)]]
        raise InputError(
            f"the Iceberg table {root} has no {_HINT} that names its current snapshot",
            "Name the metadata file that your catalog gives as the table's metadata_location. The "
            f"latest, {names[max(names, key=_version)]}, may be of a commit that failed.",
        )

    def _place(self, location: str) -> str:
        if self._moved_from and location.startswith(self._moved_from):
            return f"{self._table.root}/{location.removeprefix(self._moved_from)}"
        return local_path(location)

    def _bytes(self, name: str) -> bytes:
        with self._lock:
            file = self._folders_of(name).file(name)
        with file.open() as handle:
            return handle.read()

    def _deleted(self, path: str, deletes: Sequence[tuple[str, str]]) -> Ints:
        with failures_explained(self._table):
            found = [self._deletions_in(*each).get(path, ()) for each in deletes]
        return np.unique(np.concatenate([(), *found])).astype(np.int64)

    def _read_deletions(self, location: str, kind: str) -> Mapping[str, Ints]:
        """Read an Iceberg delete file, and map each data file's path to its deleted row numbers."""
        content = self._bytes(self._place(location))
        if kind == "PUFFIN":
            vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
            return {each.referenced_data_file: each.to_vector().to_numpy() for each in vectors}
        rows = pl.read_parquet(content, columns=["file_path", "pos"]).group_by("file_path")
        return {str(path): own["pos"].to_numpy() for (path,), own in rows}


def _version(name: str) -> int:
    digits = name.lstrip("v").replace(".", "-").partition("-")[0]
    return int(digits) if digits.isdecimal() else -1


def _aliases(mapped: Any) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield each Iceberg field's id and column names, for reading data files that have no ids."""
    for field in mapped:
        yield field.field_id, tuple(field.names)
        yield from _aliases(field.fields)


def _known_as(aliases: Mapping[int, tuple[str, ...]], field: Any) -> tuple[int, tuple[str, ...]]:
    number = int(field.metadata[b"PARQUET:field_id"])
    return number, aliases.get(number, (field.name,))


def _partition(table: Any, file: Any) -> Iterator[tuple[str, object]]:
    """Yield the name and value of each column by which the file is partitioned."""
    fields = {field.field_id: field for field in table.schema().fields}
    for at, key in enumerate(table.specs()[file.spec_id].fields):
        if str(key.transform) == "identity" and (field := fields.get(key.source_id)):
            yield field.name, _typed(field, file.partition[at])


def _time_bounds(table: Any, file: Any) -> Iterator[tuple[str, tuple[object, object]]]:
    for field in table.schema().fields:
        if str(field.field_type).startswith(("date", "timestamp")):
            ends = [(e or {}).get(field.field_id) for e in (file.lower_bounds, file.upper_bounds)]
            if None not in ends:
                least, most = (_typed(field, from_bytes(field.field_type, end)) for end in ends)
                yield field.name, (least, most)


def _typed(field: Any, value: object) -> object:
    """Convert a date or timestamp that Iceberg stores as an integer. Other values are unchanged."""
    kind = str(field.field_type)
    if isinstance(value, int) and kind.startswith("timestamp"):
        return micros_to_timestamp(value // 1000 if kind.endswith("_ns") else value)
    return days_to_date(value) if isinstance(value, int) and kind == "date" else value
