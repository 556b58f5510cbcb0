"""Reads a log from a table in Spark's catalog or from a Spark DataFrame, rather than files."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import and_, or_
from typing import Any, TypeVar

import pyarrow as pa

from reservekit.core.errors import InputError
from reservekit.logs.engines.spark.cluster import (
    FrameCluster,
    Parts,
    errors_as_values,
    gist,
    trace_of,
)
from reservekit.logs.engines.spark.sessions import Session, open_session
from reservekit.logs.file_choice import non_date_keys, within_by_path
from reservekit.logs.formats.block import Block, line_of
from reservekit.logs.formats.parquet import arrow_block, as_one_batch, paths_in_schema
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.options import DAY, LogOptions, Period
from reservekit.logs.spill.memory import Budget
from reservekit.logs.spill.partitions import grouped_by_rows
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.table_formats import as_key

T = TypeVar("T")

_ROW_BITS = 26
_HEAD_QUERIES = 3


@dataclass(kw_only=True)
class CatalogSource(Source):
    """A reader of log rows from a Spark table or DataFrame.

    On Spark's driver, it yields only the first rows of `frame`. On an executor, `frame` and
    `session` are None, and it yields the Arrow `batches` of partition number `part`.
    """

    session: Session | None
    frame: Any
    batches: Iterable[Any] = ()
    part: int = 0
    _seen: dict[object, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"session": None, "frame": None, "_seen": {}}

    def cluster(self) -> FrameCluster:
        assert self.session is not None
        return FrameCluster(self.session)

    def locate(self, line: int) -> tuple[str, int]:
        part, row = divmod(line, 2**_ROW_BITS)
        return f"{self.name}, part {part}" if part else self.name, row

    def during(self, period: Period, time: str | None) -> "CatalogSource":
        """Keep the rows in the period or within two days of it, so that Spark can skip files."""
        if not dict(self.frame.dtypes).get(time, "").startswith(("timestamp", "date")):
            return self
        edges = ((">=", period.since - 2 * DAY), ("<=", period.until + 2 * DAY))
        name = _quoted(str(time))
        tests = [
            f"{name} {op} timestamp_seconds({at:.0f})" for op, at in edges if math.isfinite(at)
        ]
        condition = f"{name} IS NULL OR ({' AND '.join(tests) or 'true'})"
        return replace(self, frame=self.frame.where(condition))

    def rows_for(self, source: Source, request: Request, cluster: FrameCluster) -> Parts:
        """Return the table as distributed Arrow batches, with only the columns `request` needs."""
        own = source.stored is source
        names = [self.path(name).steps[0] for name in request.columns] if own else self.own_columns
        return cluster.rows_of(self.frame.select(*map(_quoted, dict.fromkeys(names))))

    def each_block(self, source: Source, request: Request, work: Callable[[Block], T]) -> list[T]:
        cluster = self.cluster()

        def blocks(part: int, batches: Iterator[Any]) -> Iterator[object]:
            tasks = with_batches(source, part, batches).tasks(request)
            return errors_as_values(work(task.parse()) for task in tasks)

        return cluster.run(self.rows_for(source, request, cluster), blocks, "Finding the period")

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        row = line_of(self.part << _ROW_BITS) + 1
        for batch in self._enlarged(request.rows) if self.frame is None else self._first(request):
            wanted = batch.select(list(request.columns))
            yield Task(partial(arrow_block, wanted, row, self.name, request), 0.0)
            row += batch.num_rows

    def _enlarged(self, rows: int) -> Iterator[Any]:
        """Join Spark's small batches into ones of about `rows` rows, which are quicker to check."""
        for group in grouped_by_rows(filter(len, self.batches), rows):
            yield as_one_batch(pa.Table.from_batches(group))

    def _first(self, request: Request) -> Iterator[Any]:
        frame, start, size = self.frame.select(*map(_quoted, request.columns)), 0, request.rows
        for _ in range(_HEAD_QUERIES):
            if (key := (request.columns, start, size)) not in self._seen:
                rows = (frame.offset(start) if start else frame).limit(size)
                self._seen[key] = self.cluster().query(rows.toArrow)
            if self._seen[key].num_rows:
                yield as_one_batch(self._seen[key])
            if self._seen[key].num_rows < size:
                return
            start, size = start + size, 4 * size


def open_table(table: Any, options: LogOptions, budget: Budget) -> CatalogSource:
    """Return a reader of rows for a Spark DataFrame, or for the name of a Spark table."""
    if isinstance(table, str):
        session, name = open_session(options, budget), f"table:{table}"
        frame = _in_period(session, _looked_up(session, table), table, options)
    else:
        session, name, frame = open_session(options, budget, table), "the Spark DataFrame", table
    schema = FrameCluster(session).query(frame.limit(0).toArrow).schema
    return CatalogSource(
        name=name,
        own_columns=schema.names,
        paths=paths_in_schema(schema.names, schema.types, name),
        size=0,
        dialect={"format": "frame"},
        unit="row",
        session=session,
        frame=frame,
    )


def with_batches(source: Source, part: int, batches: Iterable[Any]) -> Source:
    """Return a copy of a Spark table's reader that reads only the Arrow batches of one task."""
    assert isinstance(source.stored, CatalogSource)
    return source.over(replace(source.stored, batches=batches, part=part))


def _looked_up(session: Session, table: str) -> Any:
    from pyspark.errors import PySparkException

    try:
        frame = session.spark.table(table)
        _ = frame.schema
    except PySparkException as error:
        condition = error.getCondition() or ""
        if condition.endswith("_NOT_FOUND") and "DATA_SOURCE" not in condition:
            raise InputError(
                f"no file matches {table}, and Spark's catalog has no table of that name",
                "Name it as CATALOG.SCHEMA.TABLE. For a Hive metastore, add --spark-conf "
                "spark.sql.catalogImplementation=hive.",
            ) from None
        raise InputError(f"Spark cannot open {table}: {gist(trace_of(error))}") from None
    return frame


def _in_period(session: Session, frame: Any, table: str, options: LogOptions) -> Any:
    """Return the table without partitions whose dates lie outside `--since` and `--until`."""
    if options.period.is_open:
        return frame
    query = FrameCluster(session).query
    described = query(partial(session.spark.catalog.listColumns, table))
    keys = {column.name: "" for column in described if column.isPartition}
    if not (dated := [key for key in keys if (key, "") not in non_date_keys(keys, ())]):
        return frame
    found = query(frame.select(*map(_quoted, dated)).distinct().collect)
    files = [
        LogFile(f"#{at}", dict(zip(dated, map(as_key, row), strict=True)))
        for at, row in enumerate(found)
    ]
    kept, _ = within_by_path(files, options.period, options.time_col or "")
    columns = [frame[_quoted(key)] for key in dated]
    rows = (found[int(file.name[1:])] for file in kept)
    tests = [reduce(and_, map(lambda key, value: key.eqNullSafe(value), columns, r)) for r in rows]
    return frame.where(_any_of(tests)) if tests else frame.limit(0)


def _any_of(tests: list[Any]) -> Any:
    """Join conditions with OR in a balanced tree, since Spark Connect limits a plan's depth."""
    half = len(tests) // 2
    return or_(_any_of(tests[:half]), _any_of(tests[half:])) if half else tests[0]


def _quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"
