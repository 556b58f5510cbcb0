"""What a file's path says of the times in it, so that it need not be opened."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from reservekit.logs.options import AUTO
from reservekit.logs.parse.column_names import TIME, folded
from reservekit.logs.period.bounds import DAY, Period
from reservekit.logs.stores.files import LogFile, TimeSpan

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
