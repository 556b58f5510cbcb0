"""Converts Arrow, DuckDB and pandas data to polars frames.

Pandas is converted column by column, because its own Arrow export fails if any one column is odd.
"""

import warnings
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow.compute import run_end_decode

from reservekit.core.errors import InputError, UsageError
from reservekit.logs.formats.parquet import as_series
from reservekit.logs.formats.source import check_names

_AGAIN = (
    "A stream or an executed query can be read only once. Make it again, or keep its rows in a "
    "table or a frame and pass that."
)


def arrow_frame(given: Any, name: str, is_read_once: bool) -> pl.DataFrame:
    """Convert Arrow or DuckDB data to polars. An empty stream, perhaps read before, is an error."""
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
    """Convert Arrow or DuckDB data to an Arrow table. A query already fetched gives None."""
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
    """Convert an Arrow column to polars. Types that polars lacks, such as unions, become text."""
    kind = column.type
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    if isinstance(kind, pa.BaseExtensionType):
        return arrow_series(pa.chunked_array([c.storage for c in chunks], kind.storage_type), name)
    if pa.types.is_dictionary(kind) and kind.value_type not in (pa.string(), pa.large_string()):
        values = [chunk.dictionary_decode() for chunk in chunks]
        return arrow_series(pa.chunked_array(values, kind.value_type), name)
    if pa.types.is_run_end_encoded(kind):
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
    """Return Python values as a polars text column, in which both 7 and 7.0 become "7"."""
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


# A column of Python objects keeps a type if all belong to one of these families. The order matters,
# because a bool is also an int and a datetime is also a date.
_SCALARS = (str, bytes, bool | np.bool_, int | np.integer | float, Decimal)
_FAMILIES = (*_SCALARS, datetime, date, time, timedelta, dict, list | tuple | np.ndarray)


def pandas_frame(frame: Any, name: str) -> pl.DataFrame:
    """Convert a pandas frame to polars, keeping its named indexes as columns."""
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
    """Return a pandas label as a column name, in which `("bid", "max")` becomes `bid.max`."""
    parts = label if isinstance(label, tuple) else [label]
    return ".".join(filter(None, map(str, parts)))


def _series(cells: Any, name: str) -> pl.Series:
    """Convert a pandas column. NaN, NaT and NA become null, and unusual types become text."""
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
    # In a mixed column, Arrow would turn `True` into 1.0 or drop the hour from a datetime.
    families = {
        next((family for family in _FAMILIES if issubclass(kind, family)), None)
        for kind in set(map(type, cells.to_numpy()))
    }
    return len(families) <= 1 and None not in families
