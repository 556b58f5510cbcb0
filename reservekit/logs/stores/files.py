"""`LogFile`, which opens a file of any format, and `Folders`, which lists and finds files.

Both work on the local disk. Subclasses cover buckets, zip archives and bytes in memory.
"""

import glob
import io
import os
import re
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, ClassVar, NamedTuple
from urllib.parse import unquote

from reservekit.core.errors import InputError, suggestion
from reservekit.core.system import map_in_order
from reservekit.logs.spill.scratch import ScratchFile

if TYPE_CHECKING:
    from reservekit.logs.stores.table_formats import TableEntry

_AUXILIARY = re.compile(
    r"\.ledger$|"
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
    """A local file that can be opened many times. Subclasses read from buckets, zips or memory.

    `partition` has the `key=value` folders in the file's path. `spool` is a temporary copy, if the
    file was a pipe. `table` is what a Delta or Iceberg table records about the file.
    """

    name: str
    partition: dict[str, str] = field(default_factory=dict)
    spool: ScratchFile | None = None
    table: "TableEntry | None" = None
    seeks: ClassVar[bool] = True  # Whether it can be read from the middle at no extra cost.
    is_remote: ClassVar[bool] = False  # Whether each read is a request to a server.

    def __fspath__(self) -> str:
        return self.name

    def open(self) -> IO[bytes]:
        try:
            return self.spool.reopen() if self.spool else Path(self.name).open("rb")
        except OSError as error:
            raise unreadable(self.name, error) from None

    def open_parts(self, spans: Sequence[range]) -> IO[bytes]:
        """Open the file for random access. A remote file downloads the byte `spans` first."""
        return self.open()

    def prefetch(self) -> None:
        """Cache the start and end of a remote file, which are read often to learn its format."""

    @property
    def size(self) -> int:
        return self.spool.size if self.spool else Path(self.name).stat().st_size

    @property
    def changed(self) -> float:
        """The time at which the file was last written, in seconds since 1970."""
        return time.time() if self.spool else Path(self.name).stat().st_mtime

    def for_executors(self, convert: "Callable[[LogFile], LogFile]") -> "LogFile":
        """Return this file in a form that Spark's executors can open. Local files use `convert`."""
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
    """Yield the files in order, while threads download the start and end of the next few."""
    threads = REQUESTS_AT_ONCE if any(file.is_remote for file in files) else 1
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


class Child(NamedTuple):
    """A file or folder in a listing. `name` is its whole path, and `last` is its base name."""

    name: str
    is_folder: bool

    @property
    def last(self) -> str:
        return last_part(self.name)


def last_part(name: str) -> str:
    return name.rstrip("/").rpartition("/")[2]


class Folders:
    """The folders of the local disk, which can be searched for a log's files."""

    def __init__(self, temp_dir: str | None = None) -> None:
        self._temp_dir = temp_dir

    def matches(self, pattern: str) -> list[Child]:
        """Return what a path or a glob matches, sorted. A path that exists is never a glob."""
        is_name = os.path.lexists(pattern)
        names = [pattern] if is_name else sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
        return [Child(name, os.path.isdir(name)) for name in names]  # noqa: PTH112

    def children(self, folder: str) -> list[Child]:
        try:
            return sorted(Child(str(each), each.is_dir()) for each in Path(folder).iterdir())
        except OSError as error:
            raise unreadable(folder, error) from None

    def has(self, folder: str, name: str) -> bool:
        """Return whether the folder holds this name, or False if looking is not permitted."""
        return os.path.lexists(f"{folder}/{name}")

    def full_name(self, name: str) -> str:
        return os.path.abspath(name)  # noqa: PTH100 (a table's files are named from its own path)

    def identity(self, name: str) -> Hashable:
        """Return a value that is equal for all paths that lead to the same file or folder."""
        try:
            status = Path(name).stat()
        except OSError as error:
            raise unreadable(name, error) from None
        return status.st_dev, status.st_ino or os.path.realpath(name)

    def file(self, name: str, size: int | None = None, changed: float = 0.0) -> LogFile:
        """Return the `LogFile` at a path. In a bucket, a known size and time save a request."""
        if Path(name).is_file():
            return LogFile(name, hive_keys(name))
        with LogFile(name).open() as pipe:  # A pipe can be read only once, so it is copied.
            return LogFile(name, spool=copy_to_scratch(pipe, self._temp_dir))

    def list_tree(self, folder: str) -> None:
        """Do nothing. The subclass for buckets caches a recursive listing of the folder here."""

    def parent(self, name: str) -> str | None:
        above, _, last = self.full_name(name).rpartition("/")
        return (above or "/") if last and not above.endswith(":/") else None

    def neighbours(self, name: str) -> list[Child]:
        try:
            return self.children(folder) if (folder := self.parent(name)) else []
        except InputError:
            return []

    def not_found(self, pattern: str) -> InputError:
        neighbours = [each.last for each in self.neighbours(pattern)[:1000]]
        remedy = f"{suggestion(last_part(pattern), neighbours)}Check the path."
        return InputError(f"no file matches {pattern}", remedy)
