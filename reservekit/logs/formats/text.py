"""What the text formats share: a file read as chunks of UTF-8."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self, TypeVar

from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.chunks import Chunk, cut
from reservekit.logs.formats.source import SMALL_ROWS, Small, Source, Task
from reservekit.logs.formats.stray_bytes import with_marks
from reservekit.logs.stores.files import HeldFile, LogFile
from reservekit.logs.stores.streams import LINE_LIMIT, ToLineEnds, Utf8Reader, decompressed

BYTES_PER_FLAT_ROW = 24
SMALL_BYTES = SMALL_ROWS * BYTES_PER_FLAT_ROW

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
            seeks = content is raw and self.file.seeks and not self.file.is_far and raw.seekable()
            stream = ToLineEnds(raw) if seeks else content
            yield Utf8Reader(stream, self.encoding, self.file.name), lambda: raw.tell() / total

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        """Each chunk, with the share of the file that has been read. Stray bytes are marked."""
        with self.opened() as (text, done):
            for chunk in cut(text, self.file.name, size, delimiter, skip, self.line_limit):
                if not chunk.is_ascii and (data := with_marks(chunk.data)) is not chunk.data:
                    yield replace(chunk, data=data), done()
                else:
                    yield chunk, done()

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

    def joined(self, members: Sequence[Self]) -> tuple[Source, list[tuple[int, int]]]:
        texts, spans = [], []
        for each in members:
            chunks = [
                chunk for chunk, _ in each.text.chunks(SMALL_BYTES, each.delimiter, each.skip)
            ]
            texts += [chunk.data for chunk in chunks]
            spans.append((each.skip + 1, sum(chunk.lines for chunk in chunks)))
        file = HeldFile(self.name, data=b"".join(texts))
        text = replace(self.text, file=file, compression=None, encoding="utf-8")
        return replace(self, text=text, skip=0, partition={}), spans

    def chunk_tasks(self, size: int, parse: Callable[[Chunk], T]) -> Iterator[Task[T]]:
        for chunk, done in self.text.chunks(size, self.delimiter, self.skip):
            yield Task(partial(parse, chunk), done, chunk.data)


def small_text(content: bytes, kind: Hashable) -> Small | None:
    """For a file that has rows, given its start. A small one is all there."""
    is_small = len(content) < SMALL_BYTES
    return Small(kind, len(content) // BYTES_PER_FLAT_ROW + 1) if is_small else None
