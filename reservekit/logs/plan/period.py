"""Deciding how a log's dates are written, and which files `--since` and `--until` need."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, without_name
from reservekit.core.errors import EmptyLogError, InputError, require
from reservekit.logs.file_choice import ANY_TIME, FileChoice
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.source import Request
from reservekit.logs.look import FileSample
from reservekit.logs.options import DAY, LogOptions, Period
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.times import TimeStyle, day_formats, decide_time_style
from reservekit.logs.plan.plans import FilePlan
from reservekit.logs.stores.files import TimeSpan
from reservekit.market.calendar import Calendar, in_seconds, time_text

_DATE = r"^\D*(\d\d?[-/]\d\d?[-/]\d{2,4})\b"
_DATES_SAMPLED = 1_000
_NEARLY_ALL = 0.99
_TINY = 1 / 20


def date_formats(samples: Sequence[FileSample], options: LogOptions) -> list[str | None]:
    """Choose day-first or month-first for each file whose first dates, like 01/02/26, allow both.

    The format that reads the most dates of the whole log wins, and then the one that puts them
    closest together. A wrong guess can only move auctions in or out of the holdout. Where a period
    or a daily record depends on the dates, nothing is guessed, and the user is asked.
    """
    if options.time_format or options.needs_every_time or options.dates_files:
        return [None] * len(samples)
    cells = {
        at: sample.head.get_column(name)
        for at, sample in enumerate(samples)
        if (name := sample.layout.time) and sample.head.schema[name] in (pl.String, pl.Categorical)
    }
    dates = {at: found for at, c in cells.items() if len(found := _dates(c[:_DATES_SAMPLED]))}
    if not (ambiguous := {at: days for at in dates if len(days := day_formats(cells[at])) > 1}):
        return [None] * len(samples)
    for at in ambiguous:
        source, name = samples[at].source, cells[at].name
        blocks = source.stored.each_block(source, Request((name,)), partial(_dates_in, name))
        dates[at] = pl.concat(blocks)
    every = pl.concat(dates.values()).unique()

    def misfit(day: str) -> tuple[int, float]:
        times = TimeStyle(day=day).read(every)
        read = times[np.isfinite(times)]
        return len(times) - len(read), float(np.ptp(read)) if len(read) else 0.0

    return [min(ambiguous.get(at, ()), key=misfit, default=None) for at in range(len(samples))]


def _dates_in(name: str, block: Block) -> pl.Series:
    return _dates(block.frame.get_column(name))


def _dates(cells: pl.Series) -> pl.Series:
    return without_name(as_text(cells)).str.extract(_DATE).drop_nulls().unique()


def with_time_style(
    file: FilePlan, sample: FileSample, options: LogOptions, date_format: str | None
) -> FilePlan:
    """Record in a file's plan its time format, and whether each auction's rows have one time."""
    if (name := file.layout.time) is None:
        return file
    cells, given = sample.head.get_column(name), date_format or options.time_format
    style = decide_time_style(cells, given, file.source.name)
    may_split = file.layout.form == "bids" and not options.period.is_open
    is_shared = not may_split or sample.rows.is_constant_per_auction(name)
    return replace(file, time=style, rows_share_time=is_shared)


def files_in_period(files: list[FilePlan], choice: FileChoice) -> tuple[list[FilePlan], Period]:
    """Return the files that may overlap the period, and the period with `last-7d` resolved."""
    files = _with_days(files, choice) if choice.options.dates_files else files
    if (period := choice.period).is_open:
        return files, period
    spans = [_time_span(file, choice.spans) for file in files]
    if period.last is not None:
        period = period.ending_at(*_end_of_log(files, spans, period))
    if kept := [file for file, span in zip(files, spans, strict=True) if not period.misses(*span)]:
        return kept, period
    known = [time for span in spans for time in span if math.isfinite(time)]
    extent = f"It runs from {time_text(min(known))} to {time_text(max(known))}. " if known else ""
    raise empty_period_error(period, extent)


def empty_period_error(period: Period, extent: str = "") -> InputError:
    edges = (("from", period.since), ("before", period.until))
    asked = " and ".join(f"{word} {time_text(at)}" for word, at in edges if math.isfinite(at))
    return EmptyLogError(
        f"the log has no auctions {asked}",
        f"{extent}An age such as 7d counts back from now, and last-7d from the log's own end.",
    )


def _with_days(files: Sequence[FilePlan], choice: FileChoice) -> list[FilePlan]:
    """Give each file that has no time column a day, from its path or its modification time.

    With `--since` or `--until`, modification times are used only if no file has a time column.
    Otherwise an undated file is left out, as it is probably older than the log's time column.
    """
    trusts, is_open = choice.options.trusts_file_times, choice.period.is_open
    by_change = trusts and (is_open or not any(file.layout.time for file in files))
    dated = [
        file if file.layout.time else replace(file, day=choice.day_of(file.source.name, by_change))
        for file in files
    ]
    known = [file for file in dated if file.layout.time or file.day is not None]
    if is_open or len(known) == len(dated):
        return dated
    choice.undated = [f.source.name for f in dated if not f.layout.time and f.day is None]
    require(
        trusts and bool(known),
        f"--since and --until need the time of each auction, and {choice.undated[0]} shows none",
        "Name its column with --time-col. To date a file by the day on which it was last changed, "
        "pass --time-col auto.",
    )
    return known


def _time_span(file: FilePlan, by_path: Mapping[str, TimeSpan]) -> TimeSpan:
    """Return bounds on a file's times from its metadata or its path, without reading its rows."""
    if file.layout.time is None:
        return ANY_TIME if file.day is None else (file.day, file.day)
    extremes = file.source.extremes(file.layout.time)
    if extremes is not None and np.isfinite(times := _seconds(file, extremes)).all():
        return float(times.min()), float(times.max())
    return by_path.get(file.source.name, ANY_TIME)


def _seconds(file: FilePlan, cells: pl.Series) -> Floats:
    """Parse a file's times as seconds, allowing for files that use milliseconds or the like."""
    is_certain = file.template is None or file.time.format or file.time.day
    style = file.time if is_certain else decide_time_style(cells, None, file.source.name)
    return in_seconds(style.read(cells))


def _end_of_log(
    files: Sequence[FilePlan], spans: list[TimeSpan], period: Period
) -> tuple[float, float]:
    """Return the log's last time, and how long a day is in the log's unit of time.

    The latest files are scanned, and their time ranges in `spans` are corrected. A time in the
    future is ignored if its file is tiny beside the others, since a client's clock may be wrong.
    """
    usual, end = sorted(file.source.size for file in files)[(len(files) - 1) // 2], -math.inf
    for at in sorted(range(len(files)), key=lambda at: -spans[at][1]):
        if spans[at][1] <= end:
            break
        if spans[at][0] < period.until:
            spans[at], trusted = _scan_times(files[at])
            if trusted < time.time() + DAY or files[at].source.size >= _TINY * usual:
                end = max(end, trusted)
    if end == -math.inf:
        raise InputError("the log has no readable time for --since to count from", "Check it.")
    first = min(span[0] for span in spans if math.isfinite(span[0]))
    return end, Calendar.day_length(first, end)


def _scan_times(file: FilePlan) -> tuple[TimeSpan, float]:
    """Scan a file, and return its range of times and its latest time that is not an outlier.

    An outlier lies more than a day after the 99th percentile.
    """
    if (name := file.layout.time) is None:
        day = -math.inf if file.day is None else file.day
        return (day, day), day
    summarize = partial(_daily_counts, file, name)
    days = file.source.stored.each_block(file.source, Request((name,)), summarize)
    times, sizes = np.concatenate([np.zeros((2, 0)), *days], axis=1)
    if not len(times):
        return ANY_TIME, -math.inf
    order = np.argsort(times)
    times, share = times[order], np.cumsum(sizes[order])
    bulk = times[np.searchsorted(share, _NEARLY_ALL * share[-1])]
    return (float(times[0]), float(times[-1])), float(times[times <= bulk + DAY][-1])


def _daily_counts(file: FilePlan, name: str, block: Block) -> Floats:
    """Return two arrays: the latest time of each day, and the number of rows on that day.

    The block's earliest time is appended, with a count of 0.
    """
    times = _seconds(file, block.frame.get_column(name))
    if not len(times := times[np.isfinite(times)]):
        return np.zeros((2, 0))
    days, place, counts = np.unique(times // DAY, return_inverse=True, return_counts=True)
    latest = np.full(len(days), -np.inf)
    np.maximum.at(latest, place, times)
    return np.array([np.append(latest, times.min()), np.append(counts, 0)])
