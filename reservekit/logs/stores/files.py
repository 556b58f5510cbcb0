"""`LogFile`, the handle on one file of a log that every format reads through."""

import io
import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, ClassVar
from urllib.parse import unquote

from reservekit.core.errors import InputError
from reservekit.core.workers import map_in_order
from reservekit.logs.spill.scratch import ScratchFile

if TYPE_CHECKING:
    from reservekit.logs.stores.table_formats import TableEntry

_AUXILIARY = re.compile(
    r"^(\.|~\$|_[^=]*$)|\.(crc|md5|sha\d+)(sum)?$|^(md5|sha\d+)sums$|^(thumbs\.db|desktop\.ini)$"
    r"|^(readme|licen[cs]e)(\.(txt|md|pdf|html))?$",
    re.IGNORECASE,
)
_NEEDS_NO_LINES = re.compile(rb"PAR1|PK\x03\x04|Obj\x01|\s*[\[{]")
_COPY_BYTES = 2**22
REQUESTS_AT_ONCE = 8

TimeSpan = tuple[float, float]  # The earliest and latest time that a file may hold, in seconds.


@dataclass(frozen=True)
class LogFile:
    """A local file that can be opened many times. Subclasses keep their bytes elsewhere.

    `partition` has the `key=value` folders of its path, `spool` a temporary copy if it was a pipe,
    and `table` what a Delta or Iceberg table records about it.
    """

    name: str
    partition: dict[str, str] = field(default_factory=dict)
    spool: ScratchFile | None = None
    table: "TableEntry | None" = None
    seeks: ClassVar[bool] = True  # Whether it can be read from the middle at no extra cost.
    is_far: ClassVar[bool] = False  # Whether each read is a request to a server.

    def __fspath__(self) -> str:
        return self.name

    def open(self) -> IO[bytes]:
        try:
            return self.spool.reopen() if self.spool else Path(self.name).open("rb")
        except OSError as error:
            raise unreadable(self.name, error) from None

    def open_parts(self, spans: Sequence[range]) -> IO[bytes]:
        """Open the file to read only what is asked for. A remote file downloads `spans` first."""
        return self.open()

    def prefetch(self) -> None:
        """Download the start and the end of a remote file, which planning reads several times."""

    @property
    def size(self) -> int:
        return self.spool.size if self.spool else Path(self.name).stat().st_size

    @property
    def changed(self) -> float:
        """The time at which the file was last written, in seconds since 1970."""
        return time.time() if self.spool else Path(self.name).stat().st_mtime

    @property
    def is_of_a_table(self) -> bool:
        return self.table is not None

    def times_in(self, columns: Collection[str]) -> TimeSpan | None:
        """Return the range of times in these columns, if the file's table has recorded it."""
        return self.table.times_in(columns) if self.table else None

    def for_executors(self, convert: "Callable[[LogFile], LogFile]") -> "LogFile":
        """Return a copy that Spark's executors can open. `convert` makes one of a local file."""
        return convert(self)


@dataclass(frozen=True, kw_only=True)
class MemoryFile(LogFile):
    """A file whose bytes are in memory, such as a workbook's sheet that was turned into CSV."""

    data: bytes = field(repr=False)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.data)

    @property
    def size(self) -> int:
        return len(self.data)

    def for_executors(self, convert: Callable[[LogFile], LogFile]) -> LogFile:
        return self


def prefetched(files: Sequence[LogFile]) -> Iterator[LogFile]:
    """Yield each file after its `prefetch`, while threads prefetch the next few."""
    threads = REQUESTS_AT_ONCE if any(file.is_far for file in files) else 1
    done = map_in_order(lambda file: file.prefetch(), files, threads)
    return (file for file, _ in zip(files, done, strict=True))


def copy_to_scratch(stream: IO[bytes], temp_dir: str | None) -> ScratchFile:
    """Copy a stream to a temporary file, so that it can be read more than once.

    The copy stops at 4 MB of text with no line end. The reader refuses such a line anyway.
    """
    copy, is_text = ScratchFile(temp_dir), False
    while chunk := stream.read(_COPY_BYTES):
        if not copy.size:
            is_text = chunk[:64].isascii() and not _NEEDS_NO_LINES.match(chunk)
        copy.append(chunk)
        if is_text and len(chunk) == _COPY_BYTES and b"\n" not in chunk and b"\r" not in chunk:
            break
    return copy


def is_auxiliary(name: str) -> bool:
    """Return whether a file or folder is not data, such as `_SUCCESS`, a checksum or a README."""
    return bool(_AUXILIARY.search(name))


def hive_keys(name: str) -> dict[str, str]:
    """Return the partition keys and values in a path such as `date=2026-03-01/part-0.csv`."""
    pairs = (part.split("=", 1) for part in Path(name).parts[:-1] if "=" in part[1:])
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"cannot read {name}: {error.strerror}", "Check the path and permissions.")
