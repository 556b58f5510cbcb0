"""Reads data frames of polars, pandas, Arrow and DuckDB, without importing pandas or DuckDB."""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, TypeGuard

import polars as pl

from reservekit.core.errors import UsageError, require
from reservekit.logs.formats.block import Block, columns_of, numbered
from reservekit.logs.formats.nested.paths import paths_of
from reservekit.logs.formats.source import Request, Source, Task


class ArrowStream(Protocol):
    """Any object that exports an Arrow stream, such as an Arrow table or a DuckDB relation."""

    def __arrow_c_stream__(self, *arguments: Any, **keywords: Any) -> object: ...


class ArrowDataset(Protocol):
    """The type of a pyarrow `Dataset` or `Scanner`."""

    def count_rows(self, *arguments: Any, **keywords: Any) -> object: ...
    def to_table(self, *arguments: Any, **keywords: Any) -> object: ...


class PandasFrame(Protocol):
    def itertuples(self, *arguments: Any, **keywords: Any) -> object: ...


class ExecutedQuery(Protocol):
    """The connection that DuckDB's `execute` returns."""

    def fetchnumpy(self, *arguments: Any, **keywords: Any) -> object: ...


Frame = pl.DataFrame | pl.LazyFrame | PandasFrame | ArrowStream | ArrowDataset | ExecutedQuery


@dataclass(kw_only=True)
class FrameSource(Source):
    """Lets a polars frame in memory be read like a log file."""

    frame: pl.DataFrame

    @staticmethod
    def of(frame: pl.DataFrame, name: str = "the frame") -> "FrameSource":
        return FrameSource(
            name=name,
            own_columns=frame.columns,
            paths=paths_of(frame.schema, name),
            size=int(frame.estimated_size()),
            dialect={"format": "frame"},
            unit="row",
            frame=frame,
        )

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        frame = columns_of(self.frame, request.columns)
        for start in range(0, frame.height, request.rows):
            rows = frame.slice(start, request.rows)
            yield Task(partial(numbered, rows, start + 1), (start + rows.height) / frame.height)


class FrameLog:
    """A log given as data frames. Each is converted to polars once, however often it is read."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        names = [f"frame {at}" for at in range(1, len(frames) + 1)] if frames[1:] else ["the frame"]
        self._frames = {
            name: read_if_stream(each, name) for name, each in zip(names, frames, strict=True)
        }

    @staticmethod
    def of(logs: object) -> "FrameLog | None":
        """Wrap one or more data frames as a log. Return None if `logs` holds no frame."""
        if isinstance(logs, FrameLog):
            return logs
        given = logs if isinstance(logs, Sequence) and not isinstance(logs, str) else [logs]
        if not (frames := list(filter(is_frame, given))):
            return None
        for each in given:
            require(
                not isinstance(each, str | os.PathLike),
                "a log cannot be part frames and part files",
                "Give the files as frames too, as with polars.scan_parquet or polars.scan_csv.",
            )
            if not is_frame(each):
                raise not_readable(each, "a log")
        return FrameLog(frames)

    @cached_property
    def _held(self) -> dict[str, pl.DataFrame]:
        return {name: as_polars(frame, name) for name, frame in self._frames.items()}

    def sources(self) -> list[FrameSource]:
        return [FrameSource.of(frame, name) for name, frame in self._held.items() if frame.width]


def is_frame(given: object) -> TypeGuard[Frame]:
    """Whether an object is a data frame or series, of any supported library other than Spark."""
    if type(given).__module__.startswith("pyspark."):
        return False
    return (
        isinstance(given, pl.DataFrame | pl.LazyFrame)
        or _is_pandas(given, "DataFrame", "Series")
        or _has(given, "__arrow_c_stream__")
        or _has(given, "count_rows", "to_table")
        or ("duckdb" in type(given).__module__ and _has(given, "fetchnumpy"))
    )


def read_if_stream(frame: Frame, name: str) -> Frame:
    """Load a read-once stream now, before a later query closes it. Other frames pass through."""
    return as_polars(frame, name) if _is_read_once(frame) else frame


def as_polars(frame: Frame, name: str) -> pl.DataFrame:
    """Convert any supported frame to polars. The original is unchanged, but a stream is used up."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    require(
        not (isinstance(frame, pl.Series) or _is_pandas(frame, "Series", "Index")),
        f"{name} is a {type(frame).__name__}, which is one column",
        "Pass a frame with named columns, such as to_frame() makes.",
    )
    from reservekit.logs.formats.convert_frames import arrow_frame, pandas_frame

    if _is_pandas(frame, "DataFrame"):
        return pandas_frame(frame, name)
    return arrow_frame(frame, name, _is_read_once(frame))


def not_readable(given: object, what: str) -> UsageError:
    kind = type(given)
    remedy = "Pass a path, or a frame of polars, pandas, Arrow or DuckDB."
    if isinstance(getattr(given, "table", None), pl.DataFrame):
        remedy = "Pass its table, as in result.table."
    return UsageError(f"cannot read {what} from {kind.__module__}.{kind.__name__}", remedy)


def _is_read_once(frame: Frame) -> bool:
    # An object that knows its length holds its rows, or can produce them again.
    is_lasting = _has(frame, "__len__") or _has(frame, "count_rows")
    return not (is_lasting or isinstance(frame, pl.LazyFrame))


def _is_pandas(given: object, *kinds: str) -> bool:
    # If pandas has not been imported, then nothing can be a pandas object.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, tuple(getattr(pandas, k) for k in kinds))


def _has(given: object, *methods: str) -> bool:
    # A plain `hasattr` would not do, because some frames treat any attribute as a column.
    own = getattr(given, "__dict__", {})
    return all(hasattr(type(given), name) or name in own for name in methods)
