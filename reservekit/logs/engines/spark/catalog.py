"""A table of Spark's catalog, or a DataFrame, as a source. Spark itself reads its rows."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import and_, or_
from typing import Any, TypeVar

from reservekit.core.errors import InputError, ReservekitError
from reservekit.logs.engines.spark.cluster import (
    FrameCluster,
    Parts,
    errors_as_values,
    gist,
    trace_of,
)
from reservekit.logs.engines.spark.sessions import Session, open_session
from reservekit.logs.file_choice import other_keys, within_by_path
from reservekit.logs.formats.block import Block, line_of
from reservekit.logs.formats.parquet import arrow_block, as_one_batch, paths_in_schema
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.options import DAY, LogOptions, Period
from reservekit.logs.spill.memory import Budget
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.table_formats import as_key

T = TypeVar("T")

_ROW_BITS = 26
_LOOKS = 3


@dataclass(kw_only=True)
class CatalogSource(Source):
    """On the driver it gives only its first rows, from `frame`.

    On an executor it has neither that nor the `session`, and gives the `batches` of one `part`.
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
        """Without rows that lie days outside the period, so that Spark can skip their files."""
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
        """Only the columns that the request needs, of this source or of a view over it."""
        own = source.stored is source
        names = [self.path(name).steps[0] for name in request.columns] if own else self.own_columns
        return cluster.rows_of(self.frame.select(*map(_quoted, dict.fromkeys(names))))

    def each_block(self, source: Source, request: Request, work: Callable[[Block], T]) -> list[T]:
        cluster = self.cluster()
        blocks = partial(_each_block, source, request, work)
        return cluster.run(self.rows_for(source, request, cluster), blocks, "Finding the period")

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        row = line_of(self.part << _ROW_BITS) + 1
        found = (
            _gathered(self.batches, request.rows) if self.frame is None else self._first(request)
        )
        for batch in found:
            wanted = batch.select(list(request.columns))
            yield Task(partial(arrow_block, wanted, row, self.name, request), 0.0)
            row += batch.num_rows

    def _first(self, request: Request) -> Iterator[Any]:
        frame, start, size = self.frame.select(*map(_quoted, request.columns)), 0, request.rows
        for _ in range(_LOOKS):
            if (key := (request.columns, start, size)) not in self._seen:
                rows = (frame.offset(start) if start else frame).limit(size)
                self._seen[key] = self.cluster().asked(rows.toArrow)
            if self._seen[key].num_rows:
                yield as_one_batch(self._seen[key])
            if self._seen[key].num_rows < size:
                return
            start, size = start + size, 4 * size


def open_table(table: Any, options: LogOptions, budget: Budget) -> CatalogSource:
    """From a name in the catalog, or a DataFrame."""
    if isinstance(table, str):
        session, name = open_session(options, budget), f"table:{table}"
        frame = _in_period(session, _looked_up(session, table), table, options)
    else:
        session, name, frame = open_session(options, budget, table), "the Spark DataFrame", table
    schema = FrameCluster(session).asked(frame.limit(0).toArrow).schema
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


def holding(source: Source, part: int, batches: Iterable[Any]) -> Source:
    """On an executor: a catalog source, or a view over one, with a task's rows."""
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
    """Partitions that name a date are taken at their word, as folders of that name would be."""
    if options.period.is_open:
        return frame
    asked = FrameCluster(session).asked
    keys = {
        c.name: ""
        for c in asked(partial(session.spark.catalog.listColumns, table))
        if c.isPartition
    }
    if not (dated := [key for key in keys if (key, "") not in other_keys(keys, ())]):
        return frame
    found = asked(frame.select(*map(_quoted, dated)).distinct().collect)
    files = [
        LogFile(f"#{at}", dict(zip(dated, map(as_key, row), strict=True)))
        for at, row in enumerate(found)
    ]
    kept, _ = within_by_path(files, options.period, options.time_col or "")
    columns = [frame[_quoted(key)] for key in dated]
    tests = [
        reduce(
            and_,
            map(lambda column, value: column.eqNullSafe(value), columns, found[int(file.name[1:])]),
        )
        for file in kept
    ]
    return frame.where(_any_of(tests)) if tests else frame.limit(0)


def _any_of(tests: list[Any]) -> Any:
    """As a balanced tree, since Spark Connect limits how deep a plan may nest."""
    half = len(tests) // 2
    return or_(_any_of(tests[:half]), _any_of(tests[half:])) if half else tests[0]


def _each_block(
    source: Source, request: Request, work: Callable[[Block], T], part: int, batches: Iterator[Any]
) -> Iterator[T | ReservekitError]:
    tasks = holding(source, part, batches).tasks(request)
    return errors_as_values(work(task.parse()) for task in tasks)


def _gathered(batches: Iterable[Any], rows: int) -> Iterator[Any]:
    """Spark's batches are far smaller than the blocks that are quickest to check."""
    import pyarrow as pa

    held, size = [], 0
    for batch in batches:
        held.append(batch)
        if (size := size + batch.num_rows) >= rows:
            yield as_one_batch(pa.Table.from_batches(held))
            held, size = [], 0
    if size:
        yield as_one_batch(pa.Table.from_batches(held))


def _quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"
