"""Finding a table's columns and nested fields among the Arrow fields of one of its files."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from reservekit.logs.formats.arrow_types import polars_type
from reservekit.logs.stores.tables.snapshot import TableColumn


def field_for(column: TableColumn, fields: Any) -> Any:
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


def is_alike(columns: Sequence[TableColumn], stored: Any) -> bool:
    """Whether a schema or a nested type has just these columns, under these names."""
    if not columns:
        return True
    if _is_list(stored):
        return is_alike(columns[0].parts, stored.value_type)
    fields = [field_for(column, stored) for column in columns]
    return len(fields) == len(stored) and all(
        field is not None and field.name == column.name and is_alike(column.parts, field.type)
        for column, field in zip(columns, fields, strict=True)
    )


def reshaped(cells: pl.Expr, column: TableColumn, field: Any) -> pl.Expr:
    if is_alike(column.parts, field.type):
        return cells
    if _is_list(field.type):
        return cells.list.eval(reshaped(pl.element(), column.parts[0], field.type.value_field))
    parts = []
    for part in column.parts:
        if (own := field_for(part, field.type)) is None:
            values = pl.lit(None, polars_type(part.kind, column.name))
        else:
            values = reshaped(cells.struct[field.type.get_field_index(own.name)], part, own)
        parts.append(values.alias(part.name))
    return pl.when(cells.is_not_null()).then(pl.struct(parts))
