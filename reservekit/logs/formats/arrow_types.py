"""Arrow types that polars cannot hold, and what to cast them to first."""

import re
from types import SimpleNamespace
from typing import Any

import polars as pl

from reservekit.logs.formats.nested.paths import DEPTH_LIMIT, too_deep


def holdable(kind: Any, name: str, depth: int = 2) -> Any:
    """A 256-bit decimal becomes text, and a time in a zone such as +05:30 is put in UTC."""
    import pyarrow as pa

    if depth > DEPTH_LIMIT and pa.types.is_nested(kind):
        raise too_deep(name)

    def inner(field: Any) -> Any:
        return field.with_type(holdable(field.type, name, depth + 1))

    if pa.types.is_decimal256(kind):
        return pa.string()
    if pa.types.is_timestamp(kind) and kind.tz and not _is_known(kind.tz):
        return pa.timestamp(kind.unit, "UTC")
    if pa.types.is_struct(kind):
        return pa.struct([inner(field) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field))
    if pa.types.is_nested(kind) and (field := inner(kind.value_field)) != kind.value_field:
        return pa.large_list(field)
    return kind


def polars_type(kind: Any, name: str) -> pl.DataType:
    import pyarrow as pa

    return pl.Series(pa.array([], holdable(kind, name))).dtype


def as_series(column: Any, name: str) -> pl.Series:
    """An Arrow array of the file with this name."""
    import pyarrow as pa

    is_plain = pa.types.is_integer(column.type) or column.type in (
        pa.float64(),
        pa.string(),
        pa.large_string(),
    )
    if is_plain and isinstance(column, pa.Array):
        # Given the array itself, polars loads pyarrow.compute, which takes a tenth of a second.
        bare: Any = SimpleNamespace(__arrow_c_array__=column.__arrow_c_array__)
        return pl.Series(bare)
    if (kind := holdable(column.type, name)) == column.type:
        return pl.Series(column)
    series = pl.Series(column.cast(kind))
    if pa.types.is_decimal256(column.type):
        return series.str.replace(r"^0E.*|(\.\d*[1-9])0+$|\.0+$", "$1").replace("", "0")
    return series


def _is_known(zone: str) -> bool:
    if re.fullmatch(r"UTC|[+-]\d\d:00", zone):
        return True
    try:
        pl.Series(dtype=pl.Datetime).dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return True
