"""Writes a stream of data frames as one Parquet file, encoding them on every core.

It runs polars on a separate thread, since polars pulls its input, and unwraps the errors that
polars wraps. Arrow's `ParquetWriter` is simpler, but uses one core and about 60% more CPU time.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Full, Queue
from typing import IO, cast

import polars as pl
from polars.io.plugins import register_io_source

_GROUP_ROWS = 2**18
_ZSTD_LEVEL = 1  # The files are as small as at polars' default of 3, in far less time.
_POLL_SECONDS = 0.05


class _Watched:
    """A wrapper around a file handle that remembers the `OSError` of a failed write."""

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
        """Do nothing, because the handle's owner flushes it."""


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
                return waiting.put(item, timeout=_POLL_SECONDS)
        return None

    with ThreadPoolExecutor(1) as pool:
        rows = register_io_source(pulled, schema=schema)
        sink = cast(IO[bytes], watched)
        writing = pool.submit(
            rows.sink_parquet, sink, compression_level=_ZSTD_LEVEL, row_group_size=_GROUP_ROWS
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
