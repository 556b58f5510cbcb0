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

from reservekit.core.errors import InputError
from reservekit.logs.options import AUTO, DAY, LogOptions, PathLike, Period
from reservekit.logs.parse.column_names import TIME, folded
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
        name = containing_file(source, self.days)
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


def find_files(paths: Sequence[PathLike], options: LogOptions) -> list[LogFile]:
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


def containing_file(source: str, names: Container[str]) -> str:
    """Which of the files holds a source. A member of an archive is named after the archive."""
    while source and source not in names:
        source = source.rpartition("/")[0]
    return source


def new_files(files: Sequence[LogFile], met: Sequence[str]) -> tuple[list[LogFile], list[str]]:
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


ANY_TIME = (-math.inf, math.inf)

_DATE = re.compile(r"(?<![0-9])(20[0-9]{2})([-_./]?)([01][0-9])\2([0-3][0-9])(?![0-9])")
_DATE_KEYS = ("date", "dt", "ds", "day", "eventdate", "logdate", "auctiondate", "partitiondate")
_PERIOD_KEYS = (*_DATE_KEYS, "year", "month", "hour", "hr")


def within_by_path(
    files: Sequence[LogFile], period: Period, time_col: str
) -> tuple[list[LogFile], dict[str, TimeSpan]]:
    """The files that may hold part of the period, and what each one's path or table says."""
    timed = set(map(folded, TIME if time_col == AUTO else [time_col]))
    spans = _named_spans([file.name for file in files])
    for file in files:
        told = _partition_span(file.partition, time_col) or file.times_in(timed)
        spans[file.name] = told or spans[file.name]
    # One client with a wrong clock can make a partition that lies years ahead.
    starts = [first for first, _ in spans.values() if -math.inf < first < time.time()]
    if period.last is not None and starts:
        period = period._replace(since=period.ending_at(max(starts)).since)
    return [file for file in files if not period.misses(*spans[file.name])], spans


def day_in_path(name: str, partition: Mapping[str, str]) -> float | None:
    span = _partition_span(partition, "")
    return span[0] if span else _last_date(name)[0]


def other_keys(partition: Mapping[str, str], named: Collection[str]) -> tuple[tuple[str, str], ...]:
    """Those that do not name a time, and those that are `named` as columns of the log."""
    passed_over = set(_PERIOD_KEYS) - set(map(folded, named))
    return tuple(pair for pair in partition.items() if folded(pair[0]) not in passed_over)


def _partition_span(partition: Mapping[str, str], time_col: str) -> TimeSpan | None:
    """A partition is taken at its word, in UTC."""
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
    """A date in a name may be the file's first day, its last, or the day it was sent.

    So a file is only taken to lie between the dates of its neighbours in the same series, with a
    day to spare on each side.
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
    """The last date in a path, and the path without its digits from there on."""
    for date in reversed(list(_DATE.finditer(name))):
        with suppress(ValueError):
            day = _midnight(int(date[1]), int(date[3]), int(date[4]))
            return day, name[: date.start()] + re.sub("[0-9]+", "", name[date.end() :])
    return None, name


def _midnight(year: int, month: int, day: int) -> float:
    return datetime(year, month, day, tzinfo=UTC).timestamp()
