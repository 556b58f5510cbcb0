"""What the text formats share: a file read as chunks of UTF-8."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self, TypeVar

from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.chunks import Chunk, cut
from reservekit.logs.formats.source import Source, Task
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.streams import (
    LINE_LIMIT,
    ToLineEnds,
    Utf8Reader,
    decompressed,
    undecodable,
)

BYTES_PER_FLAT_ROW = 24

T = TypeVar("T")


@dataclass(frozen=True)
class TextFile:
    file: LogFile
    compression: str | None
    encoding: str
    line_limit: int = LINE_LIMIT

    @contextmanager
    def opened(self) -> Iterator[tuple[Utf8Reader, Callable[[], float]]]:
        """The text, and a function for the share of the file that has been read."""
        total = max(self.file.size, 1)
        with decompressed(self.file, self.compression) as (content, raw):
            seeks = content is raw and self.file.seeks and raw.seekable()
            stream = ToLineEnds(raw) if seeks else content
            yield Utf8Reader(stream, self.encoding, self.file.name), lambda: raw.tell() / total

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        """Each chunk, with the share of the file that has been read."""
        with self.opened() as (text, done):
            for chunk in cut(text, self.file.name, size, delimiter, skip, self.line_limit):
                yield chunk, done()

    def decode(self, chunk: Chunk) -> str:
        try:
            return chunk.data.decode()
        except UnicodeDecodeError as error:
            line = chunk.first_line + chunk.data.count(b"\n", 0, error.start)
            raise undecodable(self.file.name, line, "UTF-8") from None

    @property
    def dialect(self) -> Dialect:
        return {"compression": self.compression or "none", "encoding": self.encoding}


@dataclass(kw_only=True)
class TextSource(Source):
    """`skip` is the number of lines before the first record.

    It is `divisible` if it can be read from the start of any record's line.
    """

    text: TextFile
    delimiter: str | None = None
    skip: int = 0
    divisible: ClassVar[bool] = True

    def with_file(self, change: Callable[[LogFile], LogFile]) -> Self:
        return replace(self, text=replace(self.text, file=change(self.text.file)))

    def chunk_tasks(self, size: int, parse: Callable[[Chunk], T]) -> Iterator[Task[T]]:
        for chunk, done in self.text.chunks(size, self.delimiter, self.skip):
            yield Task(partial(self._parsed, parse, chunk), done, chunk.data)

    def _parsed(self, parse: Callable[[Chunk], T], chunk: Chunk) -> T:
        if not chunk.is_ascii:
            self.text.decode(chunk)
        return parse(chunk)
