"""A Parquet file of many batches, encoded on every core while the next batches are being made.

Polars pulls its input, so it runs on a thread of its own. Whatever fails, in making a batch or in
writing bytes, is raised here as it was, and not as polars would wrap it.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Full, Queue
from typing import IO, cast

import polars as pl
from polars.io.plugins import register_io_source

_ROWS_A_GROUP = 2**18
_LEVEL = 1
"""Of zstd. It is Arrow's default, and gives files as small as polars' 3 in far less time."""
_SECONDS_BETWEEN_LOOKS = 0.05


class _Watched:
    """The handle, keeping the error of a write that failed."""

    def __init__(self, handle: IO[bytes]) -> None:
        self._handle = handle
        self.error: OSError | None = None

    def write(self, data: bytes) -> int:
        try:
            return self._handle.write(data)
        except OSError as error:
            self.error = error
            raise

    def flush(self) -> None:
        """The owner of the handle does that."""


def write_long_parquet(
    schema: pl.Schema, batches: Iterable[pl.DataFrame], handle: IO[bytes]
) -> None:
    waiting: Queue[pl.DataFrame | Exception | None] = Queue(1)
    watched = _Watched(handle)

    def pulled(*_: object) -> Iterator[pl.DataFrame]:
        while (batch := waiting.get()) is not None:
            if isinstance(batch, Exception):
                raise batch
            yield batch

    def hand_over(item: pl.DataFrame | Exception | None) -> None:
        while not writing.done():
            with suppress(Full):
                return waiting.put(item, timeout=_SECONDS_BETWEEN_LOOKS)
        return None

    with ThreadPoolExecutor(1) as pool:
        rows = register_io_source(pulled, schema=schema)
        sink = cast(IO[bytes], watched)
        writing = pool.submit(
            rows.sink_parquet, sink, compression_level=_LEVEL, row_group_size=_ROWS_A_GROUP
        )
        # A stream that is cut short must not end in a footer, which would make it look whole.
        last: Exception | None = EOFError("the rows ended early")
        try:
            for batch in batches:
                hand_over(batch)
                if writing.done():
                    break
            else:
                last = None
        finally:
            hand_over(last)
            writing.exception()
            with suppress(Full):  # Polars may have left a thread waiting for one more.
                waiting.put_nowait(None)
    if watched.error is not None:
        raise watched.error
    writing.result()
