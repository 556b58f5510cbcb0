"""Writing tables as CSV, Parquet or JSON, a batch at a time."""

import gzip
import io
from collections.abc import Iterable
from itertools import chain, islice
from pathlib import PurePath
from typing import IO

import polars as pl

from reservekit.artifacts.write.spreadsheet_escape import count_escapes, escape
from reservekit.core.arrays import without_name
from reservekit.core.errors import UsageError
from reservekit.core.system import map_in_order

_FORMATS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".json": "json",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
}
_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".zip", ".zst", ".bz2", ".xz", ".html", ".feather", ".pkl")


def table_format(path: str) -> str:
    """The table format that a file name asks for. A name with no known suffix gets CSV."""
    suffixes = [suffix.lower() for suffix in PurePath(path).suffixes]
    if suffixes and suffixes[-1] in _NOT_WRITTEN:
        raise UsageError(f"cannot write a table as {suffixes[-1]}", "Use .csv, .parquet or .json.")
    return next((_FORMATS[suffix] for suffix in reversed(suffixes) if suffix in _FORMATS), "csv")


def write_table(batches: Iterable[pl.DataFrame], path: str, handle: IO[bytes]) -> int:
    """Write frames as one table. Return how many values were escaped as spreadsheet formulas."""
    if path.lower().endswith(".gz"):
        with gzip.GzipFile("", "wb", 6, handle, mtime=0) as packed:
            return write_table(batches, path[:-3], packed)  # type: ignore[arg-type]
    kind = table_format(path)
    if kind in ("csv", "tsv"):
        return _write_delimited(batches, handle, "," if kind == "csv" else "\t")
    if kind == "parquet":
        _write_parquet(batches, handle)
    else:
        _write_json(batches, handle, as_array=kind == "json")
    return 0


def _write_delimited(batches: Iterable[pl.DataFrame], handle: IO[bytes], separator: str) -> int:
    def written(numbered: tuple[int, pl.DataFrame]) -> tuple[io.BytesIO, int]:
        (number, batch), columns, escaped = numbered, [], 0
        names = escape(pl.Series(batch.columns, dtype=pl.String))
        for column, name in zip(batch, names, strict=True):
            column = _flat(without_name(column))
            if column.dtype == pl.String and (risky := count_escapes(column)):
                column, escaped = escape(column), escaped + risky
            columns.append(column.alias(name))
        # By way of a buffer, so that a failed write is Python's own OSError.
        buffer = io.BytesIO()
        pl.DataFrame(columns).write_csv(buffer, include_header=number == 0, separator=separator)
        return buffer, escaped

    total = 0
    for buffer, escaped in map_in_order(written, enumerate(batches), 2):
        handle.write(buffer.getbuffer())
        total += escaped
    return total


def _flat(column: pl.Series) -> pl.Series:
    """Convert a column that CSV cannot hold, such as a list or a duration, to text."""
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    if column.dtype == pl.Duration:
        return column.dt.to_string("iso")
    if column.dtype.is_nested():
        encoded = column.alias("v").to_frame().to_struct().struct.json_encode()
        return encoded.str.strip_prefix('{"v":').str.strip_suffix("}").replace("null", None)
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column


def _write_parquet(batches: Iterable[pl.DataFrame], handle: IO[bytes]) -> None:
    rest = iter(batches)
    first, *following = islice(rest, 2)
    if following:
        from reservekit.artifacts.write.long_parquet import write_long_parquet

        return write_long_parquet(first.schema, chain([first], following, rest), handle)
    from pyarrow.parquet import ParquetWriter

    table = first.to_arrow(compat_level=pl.CompatLevel.oldest())
    with ParquetWriter(handle, table.schema, compression="zstd") as writer:
        writer.write_table(table)
    return None


def _write_json(batches: Iterable[pl.DataFrame], handle: IO[bytes], as_array: bool) -> None:
    before = b"[\n"
    for batch in batches:
        plain = [_flat(column) if column.dtype == pl.Binary else column for column in batch]
        lines = pl.DataFrame(plain).write_ndjson().encode()
        if as_array and lines:
            lines, before = before + lines.rstrip(b"\n").replace(b"\n", b",\n"), b",\n"
        handle.write(lines)
    if as_array:
        handle.write(b"[]\n" if before == b"[\n" else b"\n]\n")
