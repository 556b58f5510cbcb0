"""A polars frame as a source."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import polars as pl

from reservekit.logs.formats.block import Block, columns_of, numbered
from reservekit.logs.formats.nested.paths import paths_of
from reservekit.logs.formats.source import Request, Source, Task


@dataclass(kw_only=True)
class FrameSource(Source):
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
