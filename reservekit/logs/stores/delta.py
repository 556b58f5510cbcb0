"""Lists the current files of a Delta table, from its transaction log."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from reservekit.core.arrays import Ints
from reservekit.core.buckets.client import address_of, object_store_options, path_of
from reservekit.core.buckets.urls import Url, is_url
from reservekit.logs.stores.files import LogFile, last_part
from reservekit.logs.stores.table_formats import (
    FoldersOf,
    TableEntry,
    TableRoot,
    as_key,
    local_path,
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


def current_files(table: TableRoot, folders_of: FoldersOf) -> Iterator[LogFile]:
    root = table.root
    delta = _opened(root)
    if unknown := set(delta.protocol().reader_features or ()) - _UNDERSTOOD:
        raise ValueError(f"it uses the feature {min(unknown)}")
    mode = delta.metadata().configuration.get("delta.columnMapping.mode", "none")
    columns = table_columns(pa.schema(delta.schema().to_arrow()), partial(_known_as, mode))
    timed = [each for each in columns if pa.types.is_temporal(each.kind)]
    keys, deletions = delta.metadata().partition_columns, cache(partial(_deletion_vectors, delta))
    actions = pa.table(delta.get_add_actions())
    for action in actions.drop_columns({"null_count"} & {*actions.column_names}).to_pylist():
        path, values = unquote(action["path"]), action.get("partition") or {}
        name = path if is_url(path := local_path(path)) or path[0] == "/" else f"{root}/{path}"
        least, most = ((action.get(end) or {}) for end in ("min", "max"))
        bounds = {c.name: (least.get(c.names[0]), most.get(c.names[0])) for c in timed}
        bounds |= {key: (values[key],) * 2 for key in keys}
        deleted = np.zeros(0, np.int64)
        if action.get("deletion_vector") is not None:
            deleted = _deleted_rows(deletions()[last_part(path)], path)
        file = folders_of(name).file(name, action["size_bytes"], action["modification_time"] / 1000)
        entry = TableEntry(columns, bounds, partial(np.asarray, deleted))
        yield replace(file, partition={key: as_key(values[key]) for key in keys}, table=entry)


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


def _deletion_vectors(delta: Any) -> dict[str, dict[str, Ints]]:
    """Return a Delta table's deleted row numbers, as `{file name: {file URL: row numbers}}`."""
    found: dict[str, dict[str, Ints]] = defaultdict(dict)
    for batch in pa.RecordBatchReader.from_stream(delta.deletion_vectors()):
        for url, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            name, is_kept = unquote(url.as_py()), kept.values.to_numpy(zero_copy_only=False)
            found[last_part(name)][name] = np.flatnonzero(~is_kept)
    return found


def _deleted_rows(by_url: Mapping[str, Ints], path: str) -> Ints:
    end = "/" + path.rpartition("://")[2].lstrip("/")
    if not (urls := [url for url in by_url if url.endswith(end)]):
        raise ValueError(f"the deletion vector of {path} is missing")
    return by_url[min(urls, key=len)]
