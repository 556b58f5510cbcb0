"""Which of a log's files to open for a period, and the fingerprints that stored states know."""

import hashlib
import math
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from reservekit.core.errors import InputError
from reservekit.logs.options import LogOptions, PathLike
from reservekit.logs.period.bounds import DAY, Period
from reservekit.logs.period.paths import day_in_path, other_keys, within_by_path
from reservekit.logs.stores.files import LogFile, TimeSpan, hive_keys, prefetched
from reservekit.logs.stores.search import FileSearch

_END_BYTES, _GZIP_END_BYTES = 2**16, 256


@dataclass
class FileChoice:
    """Call it on the files that were found. It keeps what it learned, under their names.

    `spans` has what each one's path says of its times, and `days` the date in it, if any.
    `undated` has the sources that a period left out, as nothing shows when they ran.
    """

    options: LogOptions
    period: Period
    found: int = 0
    has_a_table: bool = False
    spans: dict[str, TimeSpan] = field(default_factory=dict)
    days: dict[str, float | None] = field(default_factory=dict)
    undated: list[str] = field(default_factory=list)
    kept: list[LogFile] = field(default_factory=list)

    def __call__(self, files: list[LogFile]) -> list[LogFile]:
        self.found, time_col = len(files), self.options.time_col
        self.has_a_table = any(file.is_of_a_table for file in files)
        if self.period.is_open and not self.options.dates_files:
            return files
        kept, self.spans = within_by_path(files, self.period, time_col or "")
        if files and not kept:
            raise InputError(
                f"by their paths, none of the log's {len(files):,} files lies in the period",
                "Check --since and --until. For the log's own last week, pass --since last-7d.",
            )
        self.days = {file.name: day_in_path(file.name, file.partition) for file in kept}
        self.kept = kept
        return kept

    @property
    def findings(self) -> list[str]:
        if not self.undated:
            return []
        others = f" and {len(self.undated) - 1:,} more" * (len(self.undated) > 1)
        return [f"Left {self.undated[0]}{others} out of the period, as no time shows in it."]

    def day_of(self, source: str, may_use_changes: bool) -> float | None:
        """The date in the path of a source's file, or else the day on which it was last changed."""
        name = on_disk(source, self.days)
        if self.days.get(name) is not None or not may_use_changes:
            return self.days.get(name)
        return self._days_changed.get(name)

    @cached_property
    def _days_changed(self) -> dict[str, float]:
        return {file.name: math.floor(file.changed / DAY) * DAY for file in self.kept}

    @cached_property
    def ids(self) -> dict[str, str]:
        """By which a history knows the files that it has met. They choose no file."""
        named = [self.options.time_col or "", *self.options.auction_col, *self.options.by]
        return {file.name: file_id(file, named) for file in prefetched(self.kept)}


def found_files(paths: Sequence[PathLike], options: LogOptions) -> list[LogFile]:
    """The log's files. An unfinished job is refused, unless its partition is outside the period."""
    search = FileSearch(options.temp_dir)
    files = search.files(paths)
    jobs = [LogFile(f"{name}/", hive_keys(f"{name}/_temporary")) for name in search.unfinished]
    if jobs and not options.allow_unfinished:
        inside, _ = within_by_path([*files, *jobs], options.period, options.time_col or "")
        if jobs := [job for job in jobs if job in inside]:
            raise InputError(
                f"{jobs[0].name.rstrip('/')} has _temporary and no _SUCCESS, so the job that "
                "writes it is still running or has failed",
                "Wait for it, or run it again. To read the files that are there, pass "
                "--allow-unfinished.",
            )
    return files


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


def not_yet_met(files: Sequence[LogFile], met: Sequence[str]) -> tuple[list[LogFile], list[str]]:
    """The files whose ids are new, each id once, and what to remember of all the files.

    An object is remembered as `id/stamp`, so that it is not fetched again just to be recognised.
    """
    pairs = [each.partition("/")[::2] for each in met]
    known, stamped = {id_ for id_, _ in pairs}, {stamp: id_ for id_, stamp in pairs if stamp}
    stamps = {file.name: _stamp(file) if file.is_far else "" for file in files}
    new: dict[str, LogFile] = {}
    remembered = {f"{stamped[stamp]}/{stamp}" for stamp in stamps.values() if stamp in stamped}
    for file in prefetched([file for file in files if stamps[file.name] not in stamped]):
        id_, stamp = file_id(file), stamps[file.name]
        remembered.add(f"{id_}/{stamp}" if stamp else id_)
        if id_ not in known:
            new.setdefault(id_, file)
    return list(new.values()), sorted(remembered)


def _stamp(file: LogFile) -> str:
    return hashlib.sha256(repr((file.name, file.size, file.changed)).encode()).hexdigest()[:16]
