"""Reads Avro object container files."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError, ReservekitError
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.nested.paths import DEPTH_LIMIT, RecordBatch, paths_in, too_deep
from reservekit.logs.formats.source import (
    ROWS_IN_A_RECORD,
    RecordSource,
    RecordTasks,
    Request,
    Task,
)
from reservekit.logs.stores.compression import damaged, decompressed
from reservekit.logs.stores.files import LogFile

_RECORDS_SEARCHED = 200
_MOST_FIELDS = 100_000


@dataclass(kw_only=True)
class AvroSource(RecordSource):
    file: LogFile
    compression: str | None
    singles: frozenset[str]  # The columns of 32-bit floats.

    @staticmethod
    def of(file: LogFile, compression: str | None) -> "AvroSource":
        with _avro(file, compression) as (reader, _):
            walker = _SchemaWalker(file.name)
            fields = walker.example(reader.writer_schema, ())
            if not isinstance(fields, dict):
                raise InputError(f"{file.name} holds no Avro records", "Write one record per row.")
            # A map's keys are not in the schema.
            first = [fields, *islice(reader, _RECORDS_SEARCHED)]
        return AvroSource(
            name=file.name,
            own_columns=list(fields),
            paths=paths_in(first),
            size=file.size,
            partition=file.partition,
            dialect={"format": "avro"},
            unit="record",
            file=file,
            compression=compression,
            singles=frozenset(walker.singles),
        )

    def with_file(self, change: Callable[[LogFile], LogFile]) -> "AvroSource":
        return replace(self, file=change(self.file))

    def records(self, rows: int, deferred: Collection[str] = ()) -> RecordTasks:
        size = max(rows // (ROWS_IN_A_RECORD if self.paths else ROWS_IN_A_RECORD // 16), 256)
        with _avro(self.file, self.compression) as (reader, raw):
            first = 1
            while records := list(islice(reader, size)):
                batch = RecordBatch(records, [*range(first, first + len(records))])
                yield Task(partial(iter, [batch]), raw.tell() / max(self.size, 1))
                first += len(records)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        return (task.then(self._as_printed) for task in super()._tasks(request))

    def _as_printed(self, block: Block) -> Block:
        """Round 32-bit floats to the numbers that they print as, so that 0.7 is not 0.699999988."""

        def printed(column: pl.Series) -> pl.Series:
            single = without_name(column).cast(pl.Float64, strict=False).cast(pl.Float32)
            return single.cast(pl.String).fill_null(without_name(column)).alias(column.name)

        columns = [printed(each) if each.name in self.singles else each for each in block.frame]
        return replace(block, frame=pl.DataFrame(columns))


class _SchemaWalker:
    """Builds an example record with every field of an Avro schema, and lists its 32-bit floats."""

    def __init__(self, name: str) -> None:
        self.singles: set[str] = set()
        self._name, self._left = name, _MOST_FIELDS
        self._named: dict[str, Any] = {}

    def example(self, schema: Any, steps: tuple[str, ...], depth: int = 1) -> object:
        self._left -= 1
        if depth > DEPTH_LIMIT or self._left < 0:  # This also stops recursive schemas.
            raise too_deep(self._name)
        if isinstance(schema, list):
            kinds = [self.example(each, steps, depth) for each in schema]
            return next(filter(None, kinds), None)
        if isinstance(schema, str):
            self.singles |= {".".join(steps)} if schema == "float" else set()
            return (
                self.example(self._named[schema], steps, depth) if schema in self._named else None
            )
        if schema["type"] == "record":
            self._named[schema["name"]] = schema
            fields = [(each["name"], each["type"]) for each in schema["fields"]]
            return {name: self.example(kind, (*steps, name), depth + 1) for name, kind in fields}
        if schema["type"] == "array":
            return [self.example(schema["items"], steps, depth + 1)]
        if schema["type"] == "map":
            self.example(schema["values"], (*steps, "*"), depth + 1)
            return None
        return self.example(schema["type"], steps, depth)


@contextmanager
def _avro(file: LogFile, compression: str | None) -> Iterator[tuple[Any, Any]]:
    import fastavro

    with decompressed(file, compression) as (content, raw):
        try:
            yield fastavro.reader(content), raw
        except RecursionError:
            raise too_deep(file.name) from None
        except ReservekitError:
            raise
        except Exception as error:  # A damaged byte can make fastavro raise anything.
            raise damaged(file.name, f"Avro: {str(error)[:200] or type(error).__name__}") from None
