"""Choosing which of a log's files to open, from the dates in their paths."""

import hashlib
import math
import re
import time
from collections import defaultdict
from collections.abc import Collection, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property

from reservekit.core.errors import EmptyLogError, InputError, first_few
from reservekit.logs.options import AUTO, DAY, LogOptions, PathLike, Period
from reservekit.logs.parse.column_names import TIME, folded
from reservekit.logs.stores.files import LogFile, TimeSpan, hive_keys, prefetched
from reservekit.logs.stores.search import FileSearch

ANY_TIME = (-math.inf, math.inf)

_DATE = re.compile(r"(?<![0-9])(20[0-9]{2})([-_./]?)([01][0-9])\2([0-3][0-9])(?![0-9])")
_DATE_KEYS = ("date", "dt", "ds", "day", "eventdate", "logdate", "auctiondate", "partitiondate")
_PERIOD_KEYS = (*_DATE_KEYS, "year", "month", "hour", "hr")
_END_BYTES, _GZIP_END_BYTES = 2**16, 256


@dataclass
class FileChoice:
    """Chooses the files that may hold auctions of a period, and remembers each file's dates."""

    options: LogOptions
    period: Period
    found: int = 0
    has_a_table: bool = False
    spans: dict[str, TimeSpan] = field(default_factory=dict)  # What each path says of its times.
    undated: list[str] = field(default_factory=list)  # Left out, as nothing shows when they ran.
    kept: dict[str, LogFile] = field(default_factory=dict)  # By name.

    def choose(self, files: list[LogFile]) -> list[LogFile]:
        """Return the files, except those whose path has a date outside the requested period."""
        self.found, time_col = len(files), self.options.time_col
        self.has_a_table = any(file.table is not None for file in files)
        if self.period.is_open and not self.options.dates_files:
            return files
        kept, self.spans = within_by_path(files, self.period, time_col or "")
        if files and not kept:
            raise EmptyLogError(
                f"by their paths, none of the log's {len(files):,} files lies in the period",
                "Check --since and --until. For the log's own last week, pass --since last-7d.",
            )
        self.kept = {file.name: file for file in kept}
        return kept

    @property
    def findings(self) -> list[str]:
        names = first_few(self.undated, most=1)
        return [f"Left {names} out of the period, as no time shows in it."] if names else []

    def day_of(self, source: str, may_use_changes: bool) -> float | None:
        """Return the date in a file's path, or else, if allowed, the day it was last changed."""
        if (file := self.kept.get(containing_file(source, self.kept))) is None:
            return None
        day = day_in_path(file.name, file.partition)
        return math.floor(file.changed / DAY) * DAY if day is None and may_use_changes else day

    @cached_property
    def ids(self) -> dict[str, str]:
        """A content hash of each chosen file, by which a later run knows it was read before."""
        named = [self.options.time_col or "", *self.options.auction_col, *self.options.by]
        return {file.name: file_id(file, named) for file in prefetched([*self.kept.values()])}


def find_files(
    paths: Sequence[PathLike], options: LogOptions, may_be_empty: bool = False
) -> list[LogFile]:
    """List a log's files. A needed folder that a job is still writing to is an error.

    So is a folder with no files, or a glob that matches none in its folder, unless `may_be_empty`.
    """
    search = FileSearch(options.temp_dir, may_be_empty)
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
    """Return a fingerprint of a file's first and last bytes, which survives renaming the file.

    A gzip file starts with its name and time, so only its end is used. The `key=value` folders in
    the path are hashed too, except dates and hours whose key is not in `named`.
    """
    digest = hashlib.sha256(repr(non_date_keys(file.partition, named)).encode())
    with file.open() as handle:
        head, size = handle.read(_END_BYTES), file.size
        is_gzip = head.startswith(b"\x1f\x8b")
        digest.update(b"" if is_gzip else b"%d " % size + head)
        handle.seek(max(size - (_GZIP_END_BYTES if is_gzip else _END_BYTES), 0))
        digest.update(handle.read())
    return digest.hexdigest()[:16]


def containing_file(source: str, names: Container[str]) -> str:
    """Return the path in `names` that is `source` or an archive holding it, or "" if none is."""
    while source and source not in names:
        source = source.rpartition("/")[0]
    return source


def folder_of(name: str) -> str:
    return name.rpartition("/")[0] or "."


def within_by_path(
    files: Sequence[LogFile], period: Period, time_col: str
) -> tuple[list[LogFile], dict[str, TimeSpan]]:
    """Return the files whose paths' dates may be in the period, and each file's time range."""
    timed = set(map(folded, TIME if time_col == AUTO else [time_col]))
    spans = _named_spans([file.name for file in files])
    for file in files:
        told = _partition_span(file.partition, time_col)
        if told is None and file.table is not None:
            told = file.table.times_in(timed)
        spans[file.name] = told or spans[file.name]
    # One client with a wrong clock can make a partition that lies years ahead.
    starts = [first for first, _ in spans.values() if -math.inf < first < time.time()]
    if period.last is not None and starts:
        period = period._replace(since=period.ending_at(max(starts)).since)
    return [file for file in files if not period.misses(*spans[file.name])], spans


def day_in_path(name: str, partition: Mapping[str, str]) -> float | None:
    span = _partition_span(partition, "")
    return span[0] if span else _last_date(name)[0]


def non_date_keys(
    partition: Mapping[str, str], named: Collection[str]
) -> tuple[tuple[str, str], ...]:
    """Return a path's `key=value` folders. Dates and hours are kept only if in `named`."""
    ignored = set(_PERIOD_KEYS) - set(map(folded, named))
    return tuple(pair for pair in partition.items() if folded(pair[0]) not in ignored)


def _partition_span(partition: Mapping[str, str], time_col: str) -> TimeSpan | None:
    """Return the year, month or day, in UTC, that hive keys such as `dt=2026-01-05` name."""
    keys = {folded(key): value for key, value in partition.items()}
    dates = (_DATE.fullmatch(keys.get(key, "")) for key in (folded(time_col), *_DATE_KEYS))
    if date := next(filter(None, dates), None):
        keys |= {"year": date[1], "month": date[3], "day": date[4]}
    if not re.fullmatch("20[0-9]{2}", keys.get("year", "")):
        return None
    with suppress(ValueError):
        year, month = int(keys["year"]), int(keys.get("month", 0))
        if not month:
            start, end = _midnight(year, 1, 1), _midnight(year + 1, 1, 1)
        elif "day" not in keys:
            start, end = _midnight(year, month, 1), _midnight(year + month // 12, month % 12 + 1, 1)
        else:
            start = _midnight(year, month, int(keys["day"]))
            end = start + DAY
        return start, math.nextafter(end, 0)
    return None


def _named_spans(names: Sequence[str]) -> dict[str, TimeSpan]:
    """Return bounds on the times in each file, from the dates in the files' names.

    A date may be the file's first day, its last, or the day it was sent. So a file is only taken to
    lie between the dates of its neighbours in the same series, with a day to spare on each side.
    """
    series: dict[str, dict[str, float]] = defaultdict(dict)
    for name in names:
        day, pattern = _last_date(name)
        if day is not None:
            series[pattern][name] = day
    spans = dict.fromkeys(names, ANY_TIME)
    for dated in series.values():
        days = [-math.inf, *sorted(set(dated.values())), math.inf]
        around = {day: (days[at] - DAY, days[at + 2] + DAY) for at, day in enumerate(days[1:-1])}
        spans |= {name: around[day] for name, day in dated.items()}
    return spans


def _last_date(name: str) -> tuple[float | None, str]:
    """Return the last date in a path, and a pattern that the path shares with other days' files."""
    for date in reversed(list(_DATE.finditer(name))):
        with suppress(ValueError):
            day = _midnight(int(date[1]), int(date[3]), int(date[4]))
            return day, name[: date.start()] + re.sub("[0-9]+", "", name[date.end() :])
    return None, name


def _midnight(year: int, month: int, day: int) -> float:
    return datetime(year, month, day, tzinfo=UTC).timestamp()
