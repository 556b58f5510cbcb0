"""From what the user typed to the files that it means."""

import glob
import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, ClassVar
from urllib.parse import unquote

from reservekit.core.errors import InputError, suggestion
from reservekit.logs.spill.scratch import Scratch

_BESIDE_THE_DATA = re.compile(
    r"^(\.|~\$|_[^=]*$)|\.(crc|md5|sha\d+)(sum)?$|^(md5|sha\d+)sums$|^(thumbs\.db|desktop\.ini)$"
    r"|^(readme|licen[cs]e)(\.(txt|md|pdf|html))?$",
    re.IGNORECASE,
)
_LINELESS = re.compile(rb"PAR1|PK\x03\x04|Obj\x01|\s*[\[{]")
_SPOOL_BYTES = 2**22


@dataclass(frozen=True)
class LogFile:
    """A file that can be read more than once. `partition` has the keys of its hive path.

    It `seeks` if reading from the middle costs no more than reading from the start.
    """

    name: str
    partition: dict[str, str] = field(default_factory=dict)
    spool: Scratch | None = None
    seeks: ClassVar[bool] = True

    def open(self) -> IO[bytes]:
        if self.spool is not None:
            return self.spool.reopen()
        return _opened(self.name)

    @property
    def size(self) -> int:
        return Path(self.name).stat().st_size if self.spool is None else self.spool.size

    @property
    def opens_many_times(self) -> bool:
        """Whether several threads may each have it open."""
        return self.seeks and self.spool is None

    def shared(self, share: "Callable[[LogFile], LogFile]") -> "LogFile":
        """For another machine. `share` does that for the file that holds the bytes."""
        return share(self)


@dataclass(frozen=True, kw_only=True)
class HeldFile(LogFile):
    """A file in memory, which travels with its plan."""

    data: bytes = field(repr=False)

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.data)

    @property
    def size(self) -> int:
        return len(self.data)

    def shared(self, share: Callable[[LogFile], LogFile]) -> LogFile:
        return self


def find_files(patterns: Sequence[str], temp_dir: str | None) -> list[LogFile]:
    """Each file once. Standard input and pipes are copied to temporary files."""
    found: dict[object, LogFile] = {}
    for name in (name for pattern in patterns for name in expand(pattern)):
        if name == "-":
            if name not in found:
                found[name] = LogFile("standard input", spool=spooled(_stdin(), temp_dir))
            continue
        try:
            status = Path(name).stat()
        except OSError as error:
            raise _unreadable(name, error) from None
        if (identity := (status.st_dev, status.st_ino or name)) in found:
            continue
        if Path(name).is_file():
            found[identity] = LogFile(name, hive_keys(name))
        else:
            with _opened(name) as pipe:
                found[identity] = LogFile(name, spool=spooled(pipe, temp_dir))
    return list(found.values())


def expand(pattern: str) -> list[str]:
    """The names that a file, folder or glob stands for. A name that exists is never a glob."""
    if pattern == "-":
        return [pattern]
    if os.path.lexists(pattern):
        matches = [pattern]
    else:
        matches = sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
        matches = [name for name in matches if not _led_astray(name, pattern)]
    if not matches:
        raise _not_found(pattern)
    names = [name for match in matches for name in _files_under(match, set())]
    if not names:
        raise InputError(f"{pattern} has no files to read", "Name a folder that holds the log.")
    return names


def spooled(stream: IO[bytes], temp_dir: str | None) -> Scratch:
    """A copy of the stream. Text with an endless line is cut short, and is refused later."""
    copy, is_text = Scratch(temp_dir), True
    while chunk := stream.read(_SPOOL_BYTES):
        is_text = is_text and (
            copy.size > 0 or (chunk[:64].isascii() and not _LINELESS.match(chunk))
        )
        copy.append(chunk)
        if is_text and len(chunk) == _SPOOL_BYTES and b"\n" not in chunk and b"\r" not in chunk:
            break
    return copy


def is_beside_the_data(name: str) -> bool:
    """Whether a file or folder of this name is a marker, a checksum or a job's working folder."""
    return bool(_BESIDE_THE_DATA.search(name))


def _led_astray(match: str, pattern: str) -> bool:
    """Whether a glob's wildcards led to something that lies beside the data."""
    typed = set(Path(pattern).parts)
    return any(is_beside_the_data(part) for part in Path(match).parts if part not in typed)


def _files_under(name: str, visited: set[Path]) -> Iterator[str]:
    path = Path(name)
    if not path.is_dir():
        yield name
    elif (real := path.resolve()) not in visited:
        visited.add(real)
        try:
            children = sorted(path.iterdir())
        except OSError as error:
            raise _unreadable(name, error) from None
        for child in children:
            if not is_beside_the_data(child.name):
                yield from _files_under(str(child), visited)


def hive_keys(name: str) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in Path(name).parts[:-1] if "=" in part[1:])
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }


def _stdin() -> IO[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to standard input", "Pipe a log in, or name a file.")
    return sys.stdin.buffer


def _opened(name: str) -> IO[bytes]:
    try:
        return Path(name).open("rb")
    except OSError as error:
        raise _unreadable(name, error) from None


def _unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"cannot read {name}: {error.strerror}", "Check the path and permissions.")


def _not_found(pattern: str) -> InputError:
    if "://" in pattern:
        return InputError(f"{pattern} is not a local path", "Download it, or pipe it in as -.")
    try:
        neighbours = [path.name for path in Path(pattern).parent.iterdir()][:1000]
    except OSError:
        neighbours = []
    return InputError(
        f"no file matches {pattern}", f"{suggestion(Path(pattern).name, neighbours)}Check the path."
    )
