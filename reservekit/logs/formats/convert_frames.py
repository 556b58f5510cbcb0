"""Anything that hands over Arrow batches, as a polars frame."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from reservekit.core.errors import InputError, UsageError
from reservekit.logs.formats.parquet import as_series
from reservekit.logs.formats.source import check_names

_AGAIN = (
    "A stream or an executed query can be read only once. Make it again, or keep its rows in a "
    "table or a frame and pass that."
)


def arrow_frame(given: Any, name: str, is_read_once: bool) -> pl.DataFrame:
    """A stream that was used up looks just like an empty one, so both are refused."""
    try:
        table = _table_of(given, name)
    except (UsageError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors, and none of them is imported.
        reason = str(error).strip().partition("\n")[0].rstrip(".")[:300] or type(error).__name__
        remedy = _AGAIN if is_read_once else "Check the query or the files behind it."
        raise InputError(f"{name} could not be read ({reason})", remedy) from error
    if table is None or (is_read_once and table.num_rows == 0):
        raise InputError(f"{name} is a stream that has no rows, or was read already", _AGAIN)
    return frame_of(table.schema.names, (arrow_series(each, name) for each in table.columns), name)


def _table_of(given: Any, name: str) -> Any:
    """None for a query whose rows have been fetched."""
    if "duckdb" in type(given).__module__:
        # A relation may remember how far it was fetched, and a new one starts at its first row.
        result = given.project("*") if hasattr(given, "project") else given
        with warnings.catch_warnings(action="ignore"):  # It says that a relation would be quicker.
            return (getattr(result, "to_arrow_table", None) or result.fetch_arrow_table)()
    if hasattr(given, "__arrow_c_stream__"):
        rows = pa.chunked_array(given)
        if not pa.types.is_struct(rows.type):
            raise UsageError(f"{name} is one column", "Pass a table with named columns.")
        return pa.Table.from_arrays(rows.flatten(), schema=pa.schema(rows.type))
    return given.to_table()


def frame_of(titles: Sequence[str], columns: Iterable[pl.Series], name: str) -> pl.DataFrame:
    check_names(titles, name)
    return pl.DataFrame(dict(zip(titles, columns, strict=True)))


def arrow_series(column: Any, name: str) -> pl.Series:
    """A type that polars has no place for, such as an interval or a union, becomes text."""
    kind = column.type
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    if isinstance(kind, pa.BaseExtensionType):
        return arrow_series(pa.chunked_array([c.storage for c in chunks], kind.storage_type), name)
    if pa.types.is_dictionary(kind) and kind.value_type not in (pa.string(), pa.large_string()):
        values = [chunk.dictionary_decode() for chunk in chunks]
        return arrow_series(pa.chunked_array(values, kind.value_type), name)
    if pa.types.is_run_end_encoded(kind):
        from pyarrow.compute import run_end_decode

        return arrow_series(run_end_decode(column), name)
    return as_series(column, name) if _fits(kind) else text_series(column.to_pylist())


def _fits(kind: Any) -> bool:
    pending = [kind]
    while pending:
        each = pending.pop()
        is_view = pa.types.is_list_view(each) or pa.types.is_large_list_view(each)
        is_foreign = pa.types.is_union(each) or pa.types.is_interval(each)
        if is_view or is_foreign or pa.types.is_run_end_encoded(each):
            return False
        pending += [each.field(at).type for at in range(each.num_fields)]
    return True


def text_series(cells: Iterable[object]) -> pl.Series:
    """Each cell as a typed column of its kind would spell it, so that 7 and 7.0 are one key."""
    return pl.Series([None if cell is None else _text(cell) for cell in cells], dtype=pl.String)


def _text(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    if isinstance(cell, float | np.floating):
        return str(cell).removesuffix(".0")
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    text = str(cell.tolist() if isinstance(cell, np.ndarray) else cell)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


# Python objects that are all of one of these families make a typed column. A class belongs to the
# first that it fits, since a bool is an int and a datetime is a date.
_FAMILIES = (
    str,
    bytes,
    bool | np.bool_,
    int | np.integer | float,
    Decimal,
    datetime,
    date,
    time,
    timedelta,
    dict,
    list | tuple | np.ndarray,
)


def pandas_frame(frame: Any, name: str) -> pl.DataFrame:
    """The named levels of the index come first, as columns, unless a column has their name."""
    titles = [_title(label) for label in frame.columns]
    levels = [
        (_title(label), frame.index.get_level_values(at).to_series())
        for at, label in enumerate(frame.index.names)
        if label is not None and _title(label) not in titles
    ]
    columns = [*(cells for _, cells in levels), *(cells for _, cells in frame.items())]
    titles = [*(title for title, _ in levels), *titles]
    return frame_of(titles, (_series(cells, name) for cells in columns), name)


def _title(label: object) -> str:
    """A label of several levels, such as `("bid", "max")`, becomes `bid.max`."""
    parts = label if isinstance(label, tuple) else [label]
    return ".".join(filter(None, map(str, parts)))


def _series(cells: Any, name: str) -> pl.Series:
    """NaN, NaT and NA are all missing. What Arrow has no plain type for becomes text."""
    kind = cells.dtype
    if kind.name == "category":
        values = _series(kind.categories.to_series(), name)
        codes = pl.Series(cells.cat.codes.to_numpy()).replace(-1, None)
        return (values.cast(pl.Categorical) if values.dtype == pl.String else values).gather(codes)
    if kind.name.startswith("Sparse"):
        return _series(cells.sparse.to_dense(), name)
    is_span = kind.name.startswith(("period", "interval"))
    if not is_span and (kind.name != "object" or _is_of_one_family(cells.dropna())):
        try:
            return arrow_series(pa.array(cells, from_pandas=True), name)
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            pass
    pairs = zip(cells, cells.isna(), strict=True)
    return text_series(None if is_missing else cell for cell, is_missing in pairs)


def _is_of_one_family(cells: Any) -> bool:
    """Arrow would make 1.0 of `True` among floats, and drop the hour of a time among dates."""
    families = {
        next((family for family in _FAMILIES if issubclass(kind, family)), None)
        for kind in set(map(type, cells.to_numpy()))
    }
    return len(families) <= 1 and None not in families
