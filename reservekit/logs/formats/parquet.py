"""Reads Parquet files, a few row groups at a time, and converts Arrow columns to polars."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, Self, cast

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import types
from pyarrow.parquet import ParquetFile

from reservekit.core.arrays import packed_runs
from reservekit.core.system import map_in_order
from reservekit.logs.formats.block import Block, numbered
from reservekit.logs.formats.nested.paths import DEPTH_LIMIT, ColumnPath, paths_of, too_deep
from reservekit.logs.formats.source import SMALL_ROWS, Request, SmallFile, Source, Task, threads_for
from reservekit.logs.formats.text import BYTES_PER_FLAT_ROW
from reservekit.logs.stores.buckets import SMALL_OBJECT_BYTES
from reservekit.logs.stores.compression import damaged
from reservekit.logs.stores.files import LogFile

_READ_WHOLE = 2**17
_BRIDGED_GAP = 2**13  # Downloading this many unwanted bytes costs less than one more request.
_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


@dataclass(kw_only=True)
class ParquetSource(Source):
    """A Parquet file. `groups` are the row groups to read, and `group_rows` all groups' sizes."""

    file: LogFile
    schema: Any
    group_rows: list[int]
    groups: range

    @staticmethod
    def of(file: LogFile) -> "ParquetSource":
        with _parquet(file) as parquet:
            footer, schema = parquet.metadata, parquet.schema_arrow
            groups = range(footer.num_row_groups)
            group_rows = [footer.row_group(group).num_rows for group in groups]
            held = sum(footer.row_group(group).total_byte_size for group in groups)
            rows = max(sum(group_rows), held // BYTES_PER_FLAT_ROW)
            kind = tuple(zip(schema.names, schema.types, strict=True))
            return ParquetSource(
                name=file.name,
                own_columns=schema.names,
                paths=paths_in_schema(schema.names, schema.types, file.name),
                size=file.size,
                partition=file.partition,
                dialect={"format": "parquet"},
                unit="row",
                small=SmallFile(kind, rows) if any(group_rows) and rows < SMALL_ROWS else None,
                is_remote=file.is_remote,
                file=file,
                schema=schema,
                group_rows=group_rows,
                groups=groups,
            )

    def joined(self, members: Sequence[Self]) -> tuple[Source, list[tuple[int, int]]]:
        whole = _SmallFiles(
            name=self.name, own_columns=self.own_columns, size=0, paths=self.paths, members=members
        )
        return whole, [(1, sum(each.group_rows)) for each in members]

    def with_file(self, change: Callable[[LogFile], LogFile]) -> "ParquetSource":
        return replace(self, file=change(self.file))

    def extremes(self, column: str) -> pl.Series | None:
        if column not in self.schema.names:
            return None
        with _parquet(self.file) as parquet:
            kind, paths = self.schema.field(column).type, [each.path for each in parquet.schema]
            if not types.is_primitive(kind) or paths.count(column) != 1:
                return None
            groups = (parquet.metadata.row_group(group) for group in self.groups)
            found = [group.column(paths.index(column)).statistics for group in groups]
            if not found or not all(each is not None and each.has_min_max for each in found):
                return None
            if not types.is_temporal(kind):
                return pl.Series([float(x) for each in found for x in (each.min, each.max)])
            raw = pl.Series([x for each in found for x in (each.min_raw, each.max_raw)])
        if types.is_timestamp(kind):
            return raw.cast(pl.Datetime(kind.unit))
        return raw.cast(pl.Date) if types.is_date(kind) else None

    def is_empty(self) -> bool:
        return not any(self.group_rows)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        row = sum(self.group_rows[: self.groups.start])
        sizes = np.array(self.group_rows[self.groups.start : self.groups.stop], np.int64)
        end = row + int(sizes.sum())
        is_shareable = self.file.seeks and self.file.spool is None  # Threads may each open it.
        with _parquet(self.file, request.labels & set(request.columns)) as parquet:
            # One reader for the whole file would keep every row group's buffers until the end.
            for first, stop in packed_runs(sizes, request.rows):
                groups, after = list(self.groups[first:stop]), row + int(sizes[first:stop].sum())
                if 0 < after - row <= request.rows and is_shareable:
                    parse = partial(self._decoded, parquet.metadata, groups, request, row)
                    yield Task(parse, (row := after) / max(end, 1))
                    continue
                for batch in parquet.iter_batches(
                    request.rows, groups, request.columns, use_threads=False
                ):
                    parse = partial(arrow_block, batch, row + 1, self.name, request)
                    row += batch.num_rows
                    yield Task(parse, row / max(end, 1))
                _require_rows(row, after)

    def _decoded(self, footer: Any, groups: list[int], request: Request, row: int) -> Block:
        """Read some row groups as one batch of rows. It reopens the file, to be thread-safe."""
        with _damage_explained(self.name):
            batch = as_one_batch(self.read_groups(groups, request, footer))
        return arrow_block(batch, row + 1, self.name, request)

    def read_groups(self, groups: Sequence[int], request: Request, footer: Any = None) -> Any:
        """Return the requested columns of some row groups as an Arrow table."""
        spans = []
        if self.file.is_remote and self.file.size > SMALL_OBJECT_BYTES:
            with _parquet(self.file, footer=footer) as parquet:
                spans = self._spans(footer := parquet.metadata, groups, request)
        with _parquet(self.file, request.labels & set(request.columns), footer, spans) as parquet:
            table = parquet.read_row_groups(groups, request.columns, use_threads=False)
            _require_rows(table.num_rows, sum(self.group_rows[group] for group in groups))
            return table

    def _spans(self, footer: Any, groups: Sequence[int], request: Request) -> list[range]:
        """Return the byte ranges to download for the requested columns of these row groups."""
        inside = tuple(f"{name}." for name in request.columns)
        paths = (f"{footer.schema.column(at).path}." for at in range(footer.num_columns))
        wanted = [at for at, path in enumerate(paths) if path.startswith(inside)]
        spans: list[range] = []
        for chunk in (footer.row_group(group).column(at) for group in groups for at in wanted):
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            stop = start + chunk.total_compressed_size
            is_near = spans and 0 <= start - spans[-1].stop <= _BRIDGED_GAP
            spans.append(range(spans.pop().start if is_near else start, stop))
        return spans


@dataclass(kw_only=True)
class _SmallFiles(Source):
    """Several small Parquet files with the same schema, read together as one batch of rows."""

    members: Sequence[ParquetSource]

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        yield Task(partial(self._decoded, request), 1.0)

    def _decoded(self, request: Request) -> Block:
        plain, threads = replace(request, labels=frozenset()), threads_for(self.members)
        tables = map_in_order(lambda f: f.read_groups(f.groups, plain), self.members, threads)
        with _damage_explained(self.name):
            return arrow_block(as_one_batch(pa.concat_tables(tables)), 1, self.name, request)


def as_one_batch(table: Any) -> Any:
    """Combine an Arrow table, which must not be empty, into a single record batch."""
    return table.combine_chunks().to_batches()[0]


def _require_rows(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"it holds {found:,} rows where its footer says {expected:,}")


def paths_in_schema(names: list[str], kinds: list[Any], file: str) -> dict[str, ColumnPath]:
    nested = [pair for pair in zip(names, kinds, strict=True) if types.is_nested(pair[1])]
    return paths_of({name: polars_type(kind, file) for name, kind in nested}, file)


def arrow_block(batch: Any, first_row: int, name: str, request: Request) -> Block:
    """Validate an Arrow batch and convert it to a `Block`. `name` is its file's name."""
    with _damage_explained(name):
        batch.validate()
        columns, dictionaries, padded = [], {}, False
        for title, column in zip(batch.schema.names, batch.columns, strict=True):
            is_coded = title in request.labels and hasattr(column, "dictionary")
            is_plain = not is_coded and _is_plain(column)
            if not is_plain:
                column.validate(full=True)
            padded |= not (is_plain or is_coded)
            if is_coded:
                dictionaries[title] = as_series(column.dictionary, name).alias(title)
            columns.append(as_series(column.indices if is_coded else column, name).alias(title))
        block = numbered(pl.DataFrame(columns), first_row)
        return replace(block, dictionaries=dictionaries, padded=padded)


def _is_plain(column: Any) -> bool:
    """Return whether a column holds numbers, times, or only ASCII text with no spaces.

    Such a column needs no UTF-8 check and no trimming, which cost far more than this test.
    """
    if (kind := column.type) not in (pa.string(), pa.large_string()):
        return types.is_integer(kind) or types.is_floating(kind) or types.is_timestamp(kind)
    octets = np.frombuffer(column.buffers()[2] or b"", np.int8)  # Other than ASCII is negative.
    return not len(octets) or bool(octets.min() > ord(" "))


@contextmanager
def _parquet(
    file: LogFile,
    dictionaries: frozenset[str] = frozenset(),
    footer: Any = None,
    spans: Sequence[range] = (),
) -> Iterator[Any]:
    with file.open_parts(spans) as handle, _damage_explained(file.name):
        # Each call from Arrow back to a Python file costs more than reading a small one whole.
        is_tiny = file.size < _READ_WHOLE
        yield ParquetFile(
            pa.BufferReader(handle.read()) if is_tiny else handle,
            metadata=footer,
            read_dictionary=list(dictionaries),
            buffer_size=2**20,
            pre_buffer=False,
            page_checksum_verification=True,
            arrow_extensions_enabled=False,
        )


@contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, LookupError, *_POLARS_ERRORS) as error:
        if "too deeply nested" in str(error):  # Arrow has no class for this.
            raise too_deep(name) from None
        raise damaged(name, f"Parquet: {str(error).strip().rstrip('.')[:200]}") from None


def _supported_type(kind: Any, name: str, depth: int = 2) -> Any:
    """Return an Arrow type like `kind` that polars can hold.

    A 256-bit decimal becomes text, and a time in a zone such as +05:30 is put in UTC.
    """
    if depth > DEPTH_LIMIT and types.is_nested(kind):
        raise too_deep(name)

    def inner(field: Any) -> Any:
        return field.with_type(_supported_type(field.type, name, depth + 1))

    if types.is_decimal256(kind):
        return pa.string()
    if types.is_timestamp(kind) and kind.tz and not _is_known_zone(kind.tz):
        return pa.timestamp(kind.unit, "UTC")
    if types.is_struct(kind):
        return pa.struct([inner(field) for field in kind])
    if types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field))
    if types.is_nested(kind) and (field := inner(kind.value_field)) != kind.value_field:
        return pa.large_list(field)
    return kind


def polars_type(kind: Any, name: str) -> pl.DataType:
    return pl.Series(pa.array([], _supported_type(kind, name))).dtype


_PLAIN_TYPES = (pa.float64(), pa.string(), pa.large_string())


def as_series(column: Any, name: str) -> pl.Series:
    """Convert an Arrow array to a polars series. `name` is its file's name, for errors."""
    is_plain = types.is_integer(column.type) or column.type in _PLAIN_TYPES
    if is_plain and isinstance(column, pa.Array):
        # Given the array itself, polars would import pyarrow.compute, which is slow to load.
        return pl.Series(cast(Any, SimpleNamespace(__arrow_c_array__=column.__arrow_c_array__)))
    if (kind := _supported_type(column.type, name)) == column.type:
        return pl.Series(column)
    series = pl.Series(column.cast(kind))
    if types.is_decimal256(column.type):
        return series.str.replace(r"^0E.*|(\.\d*[1-9])0+$|\.0+$", "$1").replace("", "0")
    return series


def _is_known_zone(zone: str) -> bool:
    try:
        pl.Series(dtype=pl.Datetime).dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return True
