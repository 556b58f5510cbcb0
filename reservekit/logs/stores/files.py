"""A file of a log, and what its path says of it."""

import io
import re
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, ClassVar
from urllib.parse import unquote

from reservekit.core.errors import InputError
from reservekit.core.workers import map_in_order
from reservekit.logs.spill.scratch import ScratchFile

_BESIDE_THE_DATA = re.compile(
    r"^(\.|~\$|_[^=]*$)|\.(crc|md5|sha\d+)(sum)?$|^(md5|sha\d+)sums$|^(thumbs\.db|desktop\.ini)$"
    r"|^(readme|licen[cs]e)(\.(txt|md|pdf|html))?$",
    re.IGNORECASE,
)
_LINELESS = re.compile(rb"PAR1|PK\x03\x04|Obj\x01|\s*[\[{]")
_SPOOL_BYTES = 2**22
REQUESTS_AT_ONCE = 8

TimeSpan = tuple[float, float]
"""The first and the last time that a file may hold."""


@dataclass(frozen=True)
class LogFile:
    """A file that can be read more than once. `partition` has the keys of its hive path.

    It `seeks` if reading from the middle costs no more than reading from the start. One that was
    found once can stand in for its path.
    """

    name: str
    partition: dict[str, str] = field(default_factory=dict)
    spool: ScratchFile | None = None
    seeks: ClassVar[bool] = True
    is_of_a_table: ClassVar[bool] = False

    def __fspath__(self) -> str:
        return self.name

    def open(self) -> IO[bytes]:
        if self.spool is not None:
            return self.spool.reopen()
        return open_local(self.name)

    def open_parts(self, spans: Sequence[range]) -> IO[bytes]:
        """For a reader that will want these bytes, and nothing beyond what it asks for."""
        return self.open()

    def warm(self) -> None:
        """Get its first and last bytes ready, if they are slow to come."""

    @property
    def is_far(self) -> bool:
        """Whether each read is a request to a server."""
        return False

    @property
    def size(self) -> int:
        return Path(self.name).stat().st_size if self.spool is None else self.spool.size

    @property
    def changed(self) -> float:
        """When it was last written."""
        return time.time() if self.spool else Path(self.name).stat().st_mtime

    def times_in(self, columns: Collection[str]) -> TimeSpan | None:
        """Bounds on the columns of these folded names, if its table has kept any."""
        return None

    @property
    def opens_many_times(self) -> bool:
        """Whether several threads may each have it open."""
        return self.seeks and self.spool is None

    def shared(self, share: "Callable[[LogFile], LogFile]") -> "LogFile":
        """For another machine. `share` does that for the file that holds the bytes."""
        return share(self)


@dataclass(frozen=True, kw_only=True)
class MemoryFile(LogFile):
    """A file in memory, which travels with its plan."""

    data: bytes = field(repr=False)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.data)

    @property
    def size(self) -> int:
        return len(self.data)

    def shared(self, share: Callable[[LogFile], LogFile]) -> LogFile:
        return self


def prefetched(files: Sequence[LogFile]) -> Iterator[LogFile]:
    """Each file once it is warm. The next few are fetched while the caller works on it."""

    def warm(file: LogFile) -> LogFile:
        file.warm()
        return file

    return map_in_order(warm, files, REQUESTS_AT_ONCE if any(f.is_far for f in files) else 1)


def copy_to_scratch(stream: IO[bytes], temp_dir: str | None) -> ScratchFile:
    """A copy of the stream. Text with an endless line is cut short, and is refused later."""
    copy, is_text = ScratchFile(temp_dir), True
    while chunk := stream.read(_SPOOL_BYTES):
        is_text = is_text and (
            copy.size > 0 or (chunk[:64].isascii() and not _LINELESS.match(chunk))
        )
        copy.append(chunk)
        if is_text and len(chunk) == _SPOOL_BYTES and b"\n" not in chunk and b"\r" not in chunk:
            break
    return copy


def is_auxiliary(name: str) -> bool:
    """Whether a file or folder of this name is a marker, a checksum or a job's working folder."""
    return bool(_BESIDE_THE_DATA.search(name))


def hive_keys(name: str) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in Path(name).parts[:-1] if "=" in part[1:])
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def open_local(name: str) -> IO[bytes]:
    try:
        return Path(name).open("rb")
    except OSError as error:
        raise unreadable(name, error) from None


def unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"cannot read {name}: {error.strerror}", "Check the path and permissions.")
