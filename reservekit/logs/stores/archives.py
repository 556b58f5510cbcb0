"""Zip archives, read as the folders that they hold. Nothing is unpacked under its own name."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import IO, ClassVar

from reservekit.core.errors import InputError, quoted
from reservekit.logs.stores.files import LogFile, hive_keys, is_beside_the_data
from reservekit.logs.stores.streams import damaged

MOST_FILES = 10_000
MOST_GROWTH = 200
ALWAYS_ALLOWED = 100_000_000
_DIRECTORY_BYTES = 2**23
_WORKBOOK_PARTS = re.compile(r"xl/workbook\.(xml|bin)|mimetype")
_UNREADABLE = (zipfile.BadZipFile, OSError, ValueError, NotImplementedError, EOFError)


@dataclass(frozen=True)
class _Archive:
    file: LogFile

    @cached_property
    def zip(self) -> zipfile.ZipFile:
        """Opened once for all its members, in each process."""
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
class Member(LogFile):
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

    def shared(self, share: Callable[[LogFile], LogFile]) -> LogFile:
        return replace(self, archive=_Archive(share(self.archive.file)))


def members(file: LogFile) -> list[LogFile] | None:
    """The files of a zip archive, or None for a workbook, which is one too."""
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
        if any(map(is_beside_the_data, PurePosixPath(entry.filename).parts)):
            continue
        if entry.flag_bits & 1 or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
            how = "has a password" if entry.flag_bits & 1 else "is not packed by deflate"
            raise InputError(
                f"{quoted(entry.filename)} in {file.name} {how}", "Unpack it and name the folder."
            )
        name, keys = f"{file.name}/{entry.filename}", file.partition | hive_keys(entry.filename)
        found.append(Member(name, keys, archive=archive, info=entry))
    return found


def _too_many(name: str) -> InputError:
    return InputError(
        f"{name} holds more than the limit of {MOST_FILES:,} files",
        "Unpack it and name the folder.",
    )
