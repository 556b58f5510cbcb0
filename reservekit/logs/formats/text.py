"""What the text formats share: a file read as chunks of UTF-8."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.chunks import Chunk, cut
from reservekit.logs.formats.source import Block, Request, Source, Task
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.streams import ToLineEnds, Utf8Reader, decompressed, undecodable

_BYTES_PER_ROW = 24


@dataclass(frozen=True)
class TextFile:
    file: LogFile
    compression: str | None
    encoding: str

    def chunks(
        self, size: int, delimiter: str | None = None, skip: int = 0
    ) -> Iterator[tuple[Chunk, float]]:
        """Each chunk, with the share of the file that has been read."""
        name, total = self.file.name, max(self.file.size, 1)
        with decompressed(self.file, self.compression) as (content, raw):
            stream = ToLineEnds(raw) if content is raw and raw.seekable() else content
            for chunk in cut(Utf8Reader(stream, self.encoding, name), name, size, delimiter, skip):
                yield chunk, raw.tell() / total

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
    """`skip` is the number of lines before the first record."""

    text: TextFile
    delimiter: str | None = None
    skip: int = 0

    def _tasks(self, request: Request) -> Iterator[Task]:
        for chunk, done in self.text.chunks(
            request.rows * _BYTES_PER_ROW, self.delimiter, self.skip
        ):
            yield Task(partial(self._checked, chunk, request), done)

    def _checked(self, chunk: Chunk, request: Request) -> Block:
        if not chunk.data.isascii():
            self.text.decode(chunk)
            return self._parse(chunk, request)
        return replace(
            self._parse(chunk, request), padded=b" " in chunk.data or b"\\" in chunk.data
        )

    @abstractmethod
    def _parse(self, chunk: Chunk, request: Request) -> Block: ...
