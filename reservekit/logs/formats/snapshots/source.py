"""A Parquet file as its table has it now: columns renamed, added or dropped, and rows deleted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, nameless
from reservekit.logs.formats.arrow_types import polars_type
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.parquet import ParquetSource, paths_in_schema, stored_schema
from reservekit.logs.formats.snapshots.fields import field_for, is_alike, reshaped
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.stores.tables.snapshot import SnapshotFile, TableColumn


@dataclass(kw_only=True)
class SnapshotSource(ParquetSource):
    """`shown` has each of the table's columns, with the file's own Arrow field for it or None."""

    shown: Mapping[str, tuple[TableColumn, Any]]
    deleted: Ints
    any_column: str

    def extremes(self, column: str) -> pl.Series | None:
        _, field = self.shown.get(column, (None, None))
        return None if field is None else super().extremes(field.name)

    def is_empty(self) -> bool:
        return sum(self.group_rows) <= len(self.deleted)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        own = {name: field.name for name in request.columns if (field := self.shown[name][1])}
        stored = Request(
            tuple(own.values()) or (self.any_column,),
            frozenset(own[name] for name in request.numbers if name in own),
            frozenset(own[name] for name in request.labels if name in own),
            request.rows,
        )
        return (task.then(partial(self._as_now, request)) for task in super()._tasks(stored))

    def _as_now(self, request: Request, block: Block) -> Block:
        columns, dictionaries = [], {}
        for name in request.columns:
            column, field = self.shown[name]
            if field is None:
                one = pl.Series([column.default], dtype=polars_type(column.kind, self.name))
                cells = one.new_from_index(0, len(block.lines))
            else:
                cells = nameless(block.frame.get_column(field.name))
                if not is_alike(column.parts, field.type):
                    cells = cells.to_frame().select(reshaped(pl.nth(0), column, field)).to_series()
                if field.name in block.dictionaries:
                    dictionaries[name] = block.dictionaries[field.name].alias(name)
            columns.append(cells.alias(name))
        block = replace(block, frame=pl.DataFrame(columns), dictionaries=dictionaries)
        return block.filter(~np.isin(block.lines - 1, self.deleted)) if len(self.deleted) else block


def open_snapshot_file(file: SnapshotFile) -> Source:
    """Most files are just as the table has them, and are read like any other."""
    plain = replace(ParquetSource.of(file.stored), partition=file.partition)
    schema, deleted = stored_schema(file.stored), file.deleted()
    found = ((column, field_for(column, schema)) for column in file.columns)
    shown = {c.name: (c, own) for c, own in found if own or c.name not in file.partition}
    columns = [column for column, _ in shown.values()]
    if not len(deleted) and is_alike(columns, schema):
        return plain
    paths = paths_in_schema(list(shown), [column.kind for column in columns], file.name)
    return SnapshotSource(
        **vars(replace(plain, own_columns=list(shown), paths=paths, small=None)),
        shown=shown,
        deleted=deleted,
        any_column=schema.names[0],
    )
