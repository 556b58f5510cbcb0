"""The live files of a Delta table, as its transaction log gives them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from reservekit.core.arrays import Ints
from reservekit.core.buckets.client import address_of, object_store_options, path_of
from reservekit.core.buckets.urls import Url, is_url
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.folders import last_part
from reservekit.logs.stores.table_formats import (
    FoldersOf,
    SnapshotFile,
    TableRoot,
    as_key,
    failures_explained,
    local_path,
    nothing_deleted,
    table_columns,
)

_UNDERSTOOD = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


def live_files(table: TableRoot, folders_of: FoldersOf) -> list[LogFile]:
    with failures_explained(table):
        return list(_files(table.root, folders_of))


def _files(root: str, folders_of: FoldersOf) -> Iterator[LogFile]:
    import pyarrow as pa

    delta = _opened(root)
    if unknown := set(delta.protocol().reader_features or ()) - _UNDERSTOOD:
        raise ValueError(f"it uses the feature {min(unknown)}")
    mode = delta.metadata().configuration.get("delta.columnMapping.mode", "none")
    columns = table_columns(pa.schema(delta.schema().to_arrow()), partial(_known_as, mode))
    timed = [each for each in columns if pa.types.is_temporal(each.kind)]
    keys, deletions = delta.metadata().partition_columns, _Deletions(delta)
    actions = pa.table(delta.get_add_actions())
    for action in actions.drop_columns({"null_count"} & {*actions.column_names}).to_pylist():
        path, values = unquote(action["path"]), action.get("partition") or {}
        name = path if is_url(path := local_path(path)) or path[0] == "/" else f"{root}/{path}"
        least, most = ((action.get(end) or {}) for end in ("min", "max"))
        bounds = {c.name: (least.get(c.names[0]), most.get(c.names[0])) for c in timed}
        is_cut = action.get("deletion_vector") is not None
        yield SnapshotFile(
            name,
            {key: as_key(values[key]) for key in keys},
            stored=folders_of(name).file(
                name, action["size_bytes"], action["modification_time"] / 1000
            ),
            columns=columns,
            deleted=deletions.of(path) if is_cut else nothing_deleted,
            bounds=bounds | {key: (values[key],) * 2 for key in keys},
        )


def _opened(root: str) -> Any:
    from deltalake import DeltaTable

    if not is_url(root):
        return DeltaTable(root)
    url = Url.of(root)
    return DeltaTable(
        f"{url.store}://{path_of(url)}" if url.store != "hdfs" else str(url),
        storage_options=object_store_options(url, address_of(url)),
    )


def _known_as(mode: str, field: Any) -> tuple[int | None, tuple[str, ...]]:
    notes: Mapping[bytes, bytes] = (field.metadata or {}) if mode != "none" else {}
    number = notes.get(b"delta.columnMapping.id") if mode == "id" else None
    physical = notes.get(b"delta.columnMapping.physicalName", field.name.encode())
    return None if number is None else int(number), (physical.decode(),)


class _Deletions:
    """The table's deletion vectors, which are read only if some file has one."""

    def __init__(self, delta: Any) -> None:
        self._delta = delta
        self._by_name: dict[str, list[tuple[str, Ints]]] = defaultdict(list)

    def of(self, path: str) -> "partial[Ints]":
        import pyarrow as pa

        if not self._by_name:
            for batch in pa.RecordBatchReader.from_stream(self._delta.deletion_vectors()):
                for url, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                    rows = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
                    name = unquote(url.as_py())
                    self._by_name[last_part(name)].append((name, rows))
        alike, end = self._by_name[last_part(path)], "/" + path.rpartition("://")[2].lstrip("/")
        found = [(len(name), rows) for name, rows in alike if name.endswith(end)]
        if not found:
            raise ValueError(f"the deletion vector of {path} is missing")
        return partial(np.asarray, min(found, key=lambda each: each[0])[1])
