"""Which of a log's files to open for a period: each once, and none from outside it."""

import hashlib
import math
import time
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from reservekit.core.errors import InputError
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.period.bounds import DAY, Period
from reservekit.logs.period.paths import Span, day_in_path, other_keys, within_by_path
from reservekit.logs.stores.files import LogFile

_END_BYTES, _GZIP_END_BYTES = 2**16, 256


@dataclass
class FileChoice:
    """Call it on the files that were found. It keeps what it learned, under their names.

    `spans` has what each one's path says of its times, and `days` the day to give its auctions if
    it has no column of times. `copies` were passed over as exact copies of others.
    """

    options: LogOptions
    period: Period
    found: int = 0
    spans: dict[str, Span] = field(default_factory=dict)
    days: dict[str, float] = field(default_factory=dict)
    ids: dict[str, str] = field(default_factory=dict)
    copies: list[str] = field(default_factory=list)

    def __call__(self, files: list[LogFile]) -> list[LogFile]:
        self.found, time_col = len(files), self.options.time_col
        if self.period.is_open and time_col != AUTO:
            return files
        kept, self.spans = within_by_path(files, self.period, time_col or "")
        if files and not kept:
            raise InputError(
                f"by their paths, none of the log's {len(files):,} files lies in the period",
                "Check --since and --until. For the log's own last week, pass --since last-7d.",
            )
        self.days = {file.name: _day_of(file) for file in kept}
        named = [time_col or "", *self.options.auction_col, *self.options.by]
        self.ids = {file.name: file_id(file, named) for file in kept}
        first = {self.ids[f.name]: f for f in sorted(kept, key=lambda f: self.days[f.name])[::-1]}
        self.copies = [file.name for file in kept if first[self.ids[file.name]] is not file]
        return [file for file in kept if first[self.ids[file.name]] is file]


def file_id(file: LogFile, named: Collection[str] = ()) -> str:
    """The same for a file that is sent again under another name. Only its ends are read.

    A gzip file begins with its name and time, and ends with a checksum of its content.
    """
    digest = hashlib.sha256(repr(other_keys(file.partition, named)).encode())
    with file.open() as handle:
        head, size = handle.read(_END_BYTES), file.size
        is_gzip = head.startswith(b"\x1f\x8b")
        digest.update(b"" if is_gzip else b"%d " % size + head)
        handle.seek(max(size - (_GZIP_END_BYTES if is_gzip else _END_BYTES), 0))
        digest.update(handle.read())
    return digest.hexdigest()[:16]


def on_disk(source: str, names: Container[str]) -> str:
    """Which of the files holds a source. A member of an archive is named after the archive."""
    while source and source not in names:
        source = source.rpartition("/")[0]
    return source


def not_yet_met(files: Sequence[LogFile], met: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names of the files whose ids are new, each id once, and the ids of all the files."""
    ids, known = {file_id(file): file.name for file in reversed(files)}, set(met)
    return [name for id_, name in reversed(ids.items()) if id_ not in known], sorted(ids)


def _day_of(file: LogFile) -> float:
    """The date in its path, or else the day on which it was last changed."""
    if (day := day_in_path(file.name, file.partition)) is not None:
        return day
    changed = time.time() if file.spool else Path(file.name).stat().st_mtime
    return math.floor(changed / DAY) * DAY
