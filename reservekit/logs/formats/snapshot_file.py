"""A Parquet file as its table has it now: columns renamed, added or dropped, and rows deleted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, nameless
from reservekit.logs.formats.arrow_types import polars_type
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.parquet import ParquetSource, paths_in_schema, stored_schema
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.stores.tables.snapshot import SnapshotFile, TableColumn


@dataclass(kw_only=True)
class SnapshotSource(ParquetSource):
    """`fields` has the file's own Arrow field for each of the table's `shown` columns, or None."""

    shown: Mapping[str, TableColumn]
    fields: Mapping[str, Any]
    deleted: Ints
    any_column: str

    def extremes(self, column: str) -> pl.Series | None:
        field = self.fields.get(column)
        return None if field is None else super().extremes(field.name)

    def is_empty(self) -> bool:
        return sum(self.group_rows) <= len(self.deleted)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        own = {name: field.name for name in request.columns if (field := self.fields[name])}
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
            column, field = self.shown[name], self.fields[name]
            if field is None:
                one = pl.Series([column.default], dtype=polars_type(column.kind, self.name))
                cells = one.new_from_index(0, len(block.lines))
            else:
                cells = nameless(block.frame.get_column(field.name))
                if not _alike(column.parts, field.type):
                    cells = cells.to_frame().select(_reshaped(pl.nth(0), column, field)).to_series()
                if field.name in block.dictionaries:
                    dictionaries[name] = block.dictionaries[field.name].alias(name)
            columns.append(cells.alias(name))
        block = replace(block, frame=pl.DataFrame(columns), dictionaries=dictionaries)
        return block.filter(~np.isin(block.lines - 1, self.deleted)) if len(self.deleted) else block


def open_snapshot_file(file: SnapshotFile) -> Source:
    """Most files are just as the table has them, and are read like any other."""
    plain = replace(ParquetSource.of(file.stored), partition=file.partition)
    schema, deleted = stored_schema(file.stored), file.deleted()
    found = {each.name: _field_for(each, schema) for each in file.columns}
    fields = {name: own for name, own in found.items() if own or name not in file.partition}
    shown = {each.name: each for each in file.columns if each.name in fields}
    if not len(deleted) and _alike(list(shown.values()), schema):
        return plain
    paths = paths_in_schema(list(shown), [each.kind for each in shown.values()], file.name)
    return SnapshotSource(
        **vars(replace(plain, own_columns=list(shown), paths=paths, small=None)),
        shown=shown,
        fields=fields,
        deleted=deleted,
        any_column=schema.names[0],
    )


def _field_for(column: TableColumn, fields: Any) -> Any:
    """A column that was dropped and added again has a new number, and none of the old values."""
    numbers = [(field.metadata or {}).get(b"PARQUET:field_id") for field in fields]
    if column.number is not None and any(numbers):
        wanted = b"%d" % column.number
        return fields[numbers.index(wanted)] if wanted in numbers else None
    for spelt in (str, str.lower):
        for field in fields:
            if spelt(field.name) in map(spelt, column.names):
                return field
    return None


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field")


def _alike(columns: Sequence[TableColumn], stored: Any) -> bool:
    """Whether a schema or a nested type has just these columns, under these names."""
    if not columns:
        return True
    if _is_list(stored):
        return _alike(columns[0].parts, stored.value_type)
    fields = [_field_for(column, stored) for column in columns]
    return len(fields) == len(stored) and all(
        field is not None and field.name == column.name and _alike(column.parts, field.type)
        for column, field in zip(columns, fields, strict=True)
    )


def _reshaped(cells: pl.Expr, column: TableColumn, field: Any) -> pl.Expr:
    if _alike(column.parts, field.type):
        return cells
    if _is_list(field.type):
        return cells.list.eval(_reshaped(pl.element(), column.parts[0], field.type.value_field))
    parts = []
    for part in column.parts:
        if (own := _field_for(part, field.type)) is None:
            values = pl.lit(None, polars_type(part.kind, column.name))
        else:
            values = _reshaped(cells.struct[field.type.get_field_index(own.name)], part, own)
        parts.append(values.alias(part.name))
    return pl.when(cells.is_not_null()).then(pl.struct(parts))
