"""Compressed files and zip archives, which are unpacked as they are read."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import IO, Any, ClassVar

from reservekit.core.errors import InputError, quoted
from reservekit.logs.stores.files import LogFile, hive_keys, is_auxiliary

MOST_FILES = 10_000
MOST_GROWTH = 200
ALWAYS_ALLOWED = 100_000_000
_DIRECTORY_BYTES = 2**23
_WORKBOOK_PARTS = re.compile(r"xl/workbook\.(xml|bin)|mimetype")
_UNREADABLE = (zipfile.BadZipFile, OSError, ValueError, NotImplementedError, EOFError)
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
}


def _open_zstd(raw: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(pyarrow.PythonFile(raw, mode="r"), "zstd")


_OPENERS: Any = {"gzip": gzip.open, "zstd": _open_zstd, "bzip2": bz2.open, "xz": lzma.open}


def compression_of(file: LogFile) -> str | None:
    """Return the name of the compression that the file's first bytes show, if any."""
    with decompressed(file, None, buffered=False) as (content, _):
        start = content.read(10)
    return next((name for name, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)


@contextmanager
def decompressed(
    file: LogFile, compression: str | None, buffered: bool = True
) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield a file's decompressed stream and its raw stream. Corrupt data raises `InputError`."""
    with file.open() if buffered or compression else file.open_parts(()) as raw:
        try:
            yield _OPENERS[compression](raw) if compression else raw, raw
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise damaged(file.name, f"{compression or 'read error'}: {error}") from None


def damaged(name: str, detail: str) -> InputError:
    return InputError(
        f"{name} is cut off or damaged ({detail})",
        "Fetch it again. Nothing is fitted on the part that could be read.",
    )


@dataclass(frozen=True)
class _Archive:
    file: LogFile

    @cached_property
    def zip(self) -> zipfile.ZipFile:
        """The open `ZipFile`. It is opened once per process, and shared by the files inside it."""
        handle = self.file.open()
        try:
            end = zipfile._EndRecData(handle)  # type: ignore[attr-defined]
            if end and end[zipfile._ECD_SIZE] > _DIRECTORY_BYTES:  # type: ignore[attr-defined]
                raise _too_many(self.file.name)
            return zipfile.ZipFile(handle)
        except _UNREADABLE as error:
            raise damaged(self.file.name, f"zip archive or Excel workbook: {error}") from None

    def __reduce__(self) -> tuple[object, ...]:
        return _Archive, (self.file,)


@dataclass(frozen=True, kw_only=True)
class ZipMember(LogFile):
    archive: _Archive
    info: zipfile.ZipInfo
    seeks: ClassVar[bool] = False

    def open(self) -> IO[bytes]:
        try:
            return self.archive.zip.open(self.info)
        except _UNREADABLE as error:
            raise damaged(self.name, f"zip: {error}") from None

    @property
    def size(self) -> int:
        return self.info.file_size

    def for_executors(self, convert: Callable[[LogFile], LogFile]) -> LogFile:
        return replace(self, archive=_Archive(convert(self.archive.file)))


def zip_members(file: LogFile) -> list[LogFile] | None:
    """Return the data files in a zip archive, or None if the archive is an Excel workbook."""
    archive = _Archive(file)
    entries = [each for each in archive.zip.infolist() if not each.is_dir()]
    if len(entries) > MOST_FILES:
        raise _too_many(file.name)
    if any(_WORKBOOK_PARTS.fullmatch(each.filename) for each in entries):
        return None
    unpacked = sum(each.file_size for each in entries)
    if unpacked > max(MOST_GROWTH * file.size, ALWAYS_ALLOWED):
        raise InputError(
            f"{file.name} unpacks to {unpacked / 1e6:,.0f} MB, over the limit of {MOST_GROWTH} "
            "times its own size",
            "If you trust it, unpack it and name the folder.",
        )
    found: list[LogFile] = []
    for entry in sorted(entries, key=lambda each: each.filename):
        if any(map(is_auxiliary, PurePosixPath(entry.filename).parts)):
            continue
        if entry.flag_bits & 1 or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
            how = "has a password" if entry.flag_bits & 1 else "is not packed by deflate"
            raise InputError(
                f"{quoted(entry.filename)} in {file.name} {how}", "Unpack it and name the folder."
            )
        name, keys = f"{file.name}/{entry.filename}", file.partition | hive_keys(entry.filename)
        found.append(ZipMember(name, keys, archive=archive, info=entry))
    return found


def _too_many(name: str) -> InputError:
    return InputError(
        f"{name} holds more than the limit of {MOST_FILES:,} files",
        "Unpack it and name the folder.",
    )
