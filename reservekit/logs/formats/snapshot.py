"""Reads a Parquet file of a Delta or Iceberg table, applying the table's later changes.

Since the file was written, columns may have been renamed, added or dropped, and rows deleted.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints, without_name
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.parquet import ParquetSource, paths_in_schema, polars_type
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.table_formats import TableColumn, TableEntry


@dataclass(kw_only=True)
class SnapshotSource(ParquetSource):
    """A Parquet file of a Delta or Iceberg table, with today's column names and no deleted rows."""

    shown: Mapping[str, tuple[TableColumn, Any]]  # Each column, and its field in the file or None.
    deleted: Ints

    def extremes(self, column: str) -> pl.Series | None:
        _, field = self.shown.get(column, (None, None))
        return None if field is None else super().extremes(field.name)

    def is_empty(self) -> bool:
        return sum(self.group_rows) <= len(self.deleted)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        own = {name: field.name for name in request.columns if (field := self.shown[name][1])}
        stored = Request(
            tuple(own.values()) or (self.schema.names[0],),
            labels=frozenset(own[name] for name in request.labels if name in own),
            rows=request.rows,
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
                cells = without_name(block.frame.get_column(field.name))
                if not is_alike(column.parts, field.type):
                    cells = cells.to_frame().select(reshaped(pl.nth(0), column, field)).to_series()
                if field.name in block.dictionaries:
                    dictionaries[name] = block.dictionaries[field.name].alias(name)
            columns.append(cells.alias(name))
        block = replace(block, frame=pl.DataFrame(columns), dictionaries=dictionaries)
        return block.filter(~np.isin(block.lines - 1, self.deleted)) if len(self.deleted) else block


def open_snapshot_file(file: LogFile, entry: TableEntry) -> Source:
    """Open one Parquet file of a Delta or Iceberg table, applying any changes made since."""
    file = replace(file, table=None)  # The entry cannot be sent to Spark's executors.
    plain, deleted = ParquetSource.of(file), entry.deleted()
    found = ((column, field_for(column, plain.schema)) for column in entry.columns)
    shown = {c.name: (c, own) for c, own in found if own or c.name not in file.partition}
    columns = [column for column, _ in shown.values()]
    if not len(deleted) and is_alike(columns, plain.schema):
        return plain
    paths = paths_in_schema(list(shown), [column.kind for column in columns], file.name)
    now = replace(plain, own_columns=list(shown), paths=paths, small=None)
    return SnapshotSource(**vars(now), shown=shown, deleted=deleted)


def field_for(column: TableColumn, fields: Any) -> Any:
    """Return the Parquet field that holds a Delta or Iceberg column, or None if there is none.

    Fields are matched by id if they have one, as a column dropped and added again keeps its name.
    """
    numbers = [(field.metadata or {}).get(b"PARQUET:field_id") for field in fields]
    if column.number is not None and any(numbers):
        wanted = b"%d" % column.number
        return fields[numbers.index(wanted)] if wanted in numbers else None
    for case in (str, str.lower):
        if found := [field for field in fields if case(field.name) in map(case, column.names)]:
            return found[0]
    return None


def is_alike(columns: Sequence[TableColumn], stored: Any) -> bool:
    """Whether a file's Arrow schema or nested type has just these columns, by the same names."""
    if not columns:
        return True
    if hasattr(stored, "value_field"):
        return is_alike(columns[0].parts, stored.value_type)
    fields = [field_for(column, stored) for column in columns]
    return len(fields) == len(stored) and all(
        field is not None and field.name == column.name and is_alike(column.parts, field.type)
        for column, field in zip(columns, fields, strict=True)
    )


def reshaped(cells: pl.Expr, column: TableColumn, field: Any) -> pl.Expr:
    """Rename and add a nested column's fields to match a Delta or Iceberg table's schema."""
    if is_alike(column.parts, field.type):
        return cells
    if hasattr(field.type, "value_field"):
        return cells.list.eval(reshaped(pl.element(), column.parts[0], field.type.value_field))
    parts = []
    for part in column.parts:
        if (own := field_for(part, field.type)) is None:
            values = pl.lit(None, polars_type(part.kind, column.name))
        else:
            values = reshaped(cells.struct[field.type.get_field_index(own.name)], part, own)
        parts.append(values.alias(part.name))
    return pl.when(cells.is_not_null()).then(pl.struct(parts))
