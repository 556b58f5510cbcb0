"""Parquet, a run of row groups at a time."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import polars as pl

from reservekit.logs.formats.arrow_types import as_series, holdable
from reservekit.logs.formats.block import Block, numbered
from reservekit.logs.formats.nested.paths import too_deep
from reservekit.logs.formats.nested.typed import paths_of
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.streams import damaged

_TIME_UNITS: dict[str, Literal["ms", "us", "ns"]] = {
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}


@dataclass(kw_only=True)
class ParquetSource(Source):
    """`groups` are the row groups to read, and `group_rows` has the size of each in the file."""

    file: LogFile
    group_rows: list[int]
    groups: range

    @staticmethod
    def of(file: LogFile) -> "ParquetSource":
        with _parquet(file) as parquet:
            groups = range(parquet.num_row_groups)
            return ParquetSource(
                name=file.name,
                own_columns=parquet.schema_arrow.names,
                paths=paths_of(_nested_types(parquet.schema_arrow, file.name), file.name),
                size=file.size,
                partition=file.partition,
                dialect={"format": "parquet"},
                unit="row",
                file=file,
                group_rows=[parquet.metadata.row_group(group).num_rows for group in groups],
                groups=groups,
            )

    def with_file(self, change: Callable[[LogFile], LogFile]) -> "ParquetSource":
        return replace(self, file=change(self.file))

    def extremes(self, column: str) -> pl.Series | None:
        import pyarrow as pa

        if column not in self.own_columns:
            return None
        with _parquet(self.file) as parquet:
            kind, stored = parquet.schema_arrow.field(column).type, parquet.schema
            paths = [stored.column(at).path for at in range(len(stored))]
            if not pa.types.is_primitive(kind) or paths.count(column) != 1:
                return None
            groups = (parquet.metadata.row_group(group) for group in self.groups)
            found = [group.column(paths.index(column)).statistics for group in groups]
            if not found or not all(each is not None and each.has_min_max for each in found):
                return None
            if not pa.types.is_temporal(kind):
                return pl.Series([float(x) for each in found for x in (each.min, each.max)])
            logical = json.loads(found[0].logical_type.to_json())
            raw = pl.Series([x for each in found for x in (each.min_raw, each.max_raw)])
        if logical["Type"] == "Date":
            return raw.cast(pl.Date)
        unit = (
            _TIME_UNITS.get(logical.get("timeUnit", "")) if logical["Type"] == "Timestamp" else None
        )
        return None if unit is None else raw.cast(pl.Datetime(unit))

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        row, end = (
            sum(self.group_rows[: self.groups.start]),
            sum(self.group_rows[: self.groups.stop]),
        )
        with _parquet(self.file, request.labels & set(request.columns)) as parquet:
            # One reader for the whole file would keep every row group's buffers until the end.
            for groups in self._runs_of_groups(request.rows):
                after = row + sum(self.group_rows[groups[0] : groups[-1] + 1])
                if 0 < after - row <= request.rows and self.file.opens_many_times:
                    parse = partial(self._decoded, parquet.metadata, groups, request, row, after)
                    yield Task(parse, (row := after) / max(end, 1))
                    continue
                for batch in _batches(parquet, groups, request):
                    parse = partial(_block, batch, row + 1, self.name, request.labels)
                    row += batch.num_rows
                    yield Task(parse, row / max(end, 1))
                _require_rows(row, after)

    def _decoded(
        self, footer: Any, groups: list[int], request: Request, row: int, after: int
    ) -> Block:
        """Row groups that make one block are decoded by the thread that goes on to check them."""
        with _parquet(self.file, request.labels & set(request.columns), footer) as parquet:
            batch = _as_one(list(_batches(parquet, groups, request)))
            _require_rows(row + batch.num_rows, after)
        return _block(batch, row + 1, self.name, request.labels)

    def _runs_of_groups(self, rows: int) -> Iterator[list[int]]:
        run: list[int] = []
        for group in self.groups:
            if run and sum(self.group_rows[run[0] : group + 1]) > rows:
                yield run
                run = []
            run.append(group)
        if run:
            yield run


def _batches(parquet: Any, groups: list[int], request: Request) -> Iterator[Any]:
    return parquet.iter_batches(request.rows, groups, list(request.columns), use_threads=False)


def _as_one(batches: list[Any]) -> Any:
    import pyarrow as pa

    return batches[0] if len(batches) == 1 else pa.concat_batches(batches)


def _require_rows(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"it holds {found:,} rows where its footer says {expected:,}")


def _nested_types(schema: Any, name: str) -> dict[str, pl.DataType]:
    import pyarrow as pa

    nested = [field for field in schema if pa.types.is_nested(field.type)]
    return {f.name: pl.Series(pa.array([], holdable(f.type, name))).dtype for f in nested}


def _block(batch: Any, first_row: int, name: str, labels: frozenset[str]) -> Block:
    with _damage_explained(name):
        batch.validate(full=True)
        columns, dictionaries = [], {}
        for title, column in zip(batch.schema.names, batch.columns, strict=True):
            is_coded = title in labels and hasattr(column, "dictionary")
            if is_coded:
                dictionaries[title] = as_series(column.dictionary, name).alias(title)
            columns.append(as_series(column.indices if is_coded else column, name).alias(title))
        padded = any(
            _may_be_padded(batch[name]) for name in batch.schema.names if name not in dictionaries
        )
        block = numbered(pl.DataFrame(columns), first_row)
        return replace(block, dictionaries=dictionaries, padded=padded)


def _may_be_padded(column: Any) -> bool:
    """A glance at the bytes of all its texts is far quicker than trimming each."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.dictionary
    if column.type not in (pa.string(), pa.large_string()):
        return not pa.types.is_primitive(column.type)
    octets = np.frombuffer(column.buffers()[2] or b"", np.int8)  # Other than ASCII is negative.
    return bool(len(octets) and octets.min() <= ord(" "))


@contextmanager
def _parquet(
    file: LogFile, dictionaries: frozenset[str] = frozenset(), footer: Any = None
) -> Iterator[Any]:
    from pyarrow.parquet import ParquetFile

    with file.open() as handle, _damage_explained(file.name):
        yield ParquetFile(
            handle,
            metadata=footer,
            read_dictionary=list(dictionaries),
            buffer_size=2**20,
            pre_buffer=False,
            page_checksum_verification=True,
            arrow_extensions_enabled=False,
        )


@contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    from pyarrow import ArrowException

    try:
        yield
    except (
        ArrowException,
        OSError,
        ValueError,
        KeyError,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        if "too deeply nested" in str(error):  # Arrow has no class for this.
            raise too_deep(name) from None
        raise damaged(name, f"Parquet: {str(error).strip().rstrip('.')[:200]}") from None
