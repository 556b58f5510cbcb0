"""The part of planning that concerns time: date formats, and the files that a period needs."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Floats, without_name
from reservekit.core.errors import InputError, require
from reservekit.logs.columns.layout import Layout
from reservekit.logs.file_choice import ANY_TIME, FileChoice
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.source import Request, Source
from reservekit.logs.options import DAY, LogOptions, Period
from reservekit.logs.parse.keys import as_text
from reservekit.logs.parse.times import TimeStyle, day_formats
from reservekit.logs.plan.plans import FilePlan, LogPlan
from reservekit.logs.stores.files import TimeSpan
from reservekit.market.calendar import Calendar, in_seconds, time_text

_NEARLY_ALL = 0.99
_TINY = 1 / 20


def narrowed(plan: LogPlan, choice: FileChoice) -> LogPlan:
    files = _dated(plan.files, choice) if choice.options.dates_files else list(plan.files)
    if not (period := choice.period).is_open:
        spans = {file.number: _span(file, choice.spans) for file in files}
        if period.last is not None:
            period = period.ending_at(*_end(files, spans, period))
        known = [time for span in spans.values() for time in span if math.isfinite(time)]
        if not (files := [file for file in files if not period.misses(*spans[file.number])]):
            raise empty_period_error(period, f"It runs from {_range(known)}. " if known else "")
    numbered = tuple(replace(file, number=at) for at, file in enumerate(files))
    return replace(plan, files=numbered, period=period)


def empty_period_error(period: Period, extent: str = "") -> InputError:
    edges = (("from", period.since), ("before", period.until))
    asked = " and ".join(f"{word} {time_text(at)}" for word, at in edges if math.isfinite(at))
    return InputError(
        f"the log has no auctions {asked}",
        f"{extent}An age such as 7d counts back from now, and last-7d from the log's own end.",
    )


def _range(times: Sequence[float]) -> str:
    return f"{time_text(min(times))} to {time_text(max(times))}"


def _dated(files: Sequence[FilePlan], choice: FileChoice) -> list[FilePlan]:
    """Each file with no column of times gets a day of its own.

    Beside files that have times, the day of its last change must not move a period. Such a file is
    usually from before the log had times, and so lies outside the period.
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


def _span(file: FilePlan, by_path: Mapping[str, TimeSpan]) -> TimeSpan:
    if file.layout.time is None:
        return ANY_TIME if file.day is None else (file.day, file.day)
    if (extremes := file.source.extremes(file.layout.time)) is not None:
        times = in_seconds(file.own_time_style(extremes).read(extremes))
        if np.isfinite(times).all():
            return float(times.min()), float(times.max())
    return by_path.get(file.source.name, ANY_TIME)


def _end(
    files: Sequence[FilePlan], spans: dict[int, TimeSpan], period: Period
) -> tuple[float, float]:
    """The log's last time, and the length of its days. Files that are read get their true spans.

    Clients' clocks may be far out. So a time does not count if it lies over a day after nearly all
    of its file, or in the future in a file that is tiny beside the others.
    """
    usual, end = sorted(file.source.size for file in files)[(len(files) - 1) // 2], -math.inf
    for file in sorted(files, key=lambda file: -spans[file.number][1]):
        if spans[file.number][1] <= end:
            break
        if spans[file.number][0] < period.until:
            spans[file.number], trusted = _scanned(file)
            if trusted < time.time() + DAY or file.source.size >= _TINY * usual:
                end = max(end, trusted)
    if end == -math.inf:
        raise InputError("the log has no readable time for --since to count from", "Check it.")
    first = min(span[0] for span in spans.values() if math.isfinite(span[0]))
    return end, Calendar.day_length(first, end)


def _scanned(file: FilePlan) -> tuple[TimeSpan, float]:
    if (name := file.layout.time) is None:
        day = -math.inf if file.day is None else file.day
        return (day, day), day
    marks = file.source.stored.each_block(
        file.source, Request((name,)), partial(_marks, file, name)
    )
    times, sizes = np.concatenate([np.zeros((2, 0)), *marks], axis=1)
    if not len(times):
        return ANY_TIME, -math.inf
    order = np.argsort(times)
    times, share = times[order], np.cumsum(sizes[order])
    bulk = times[np.searchsorted(share, _NEARLY_ALL * share[-1])]
    return (float(times[0]), float(times[-1])), float(times[times <= bulk + DAY][-1])


def _marks(file: FilePlan, name: str, block: Block) -> Floats:
    """A row of times over a row of counts. The latest time of each day stands for the day."""
    cells = block.frame.get_column(name)
    times = in_seconds(file.own_time_style(cells).read(cells))
    if not len(times := times[np.isfinite(times)]):
        return np.zeros((2, 0))
    days, place, counts = np.unique(times // DAY, return_inverse=True, return_counts=True)
    latest = np.full(len(days), -np.inf)
    np.maximum.at(latest, place, times)
    return np.array([np.append(latest, times.min()), np.append(counts, 0)])


_DATE = r"^\D*(\d\d?[-/]\d\d?[-/]\d{2,4})\b"
_DATES_SAMPLED = 1_000


def date_order(
    sources: Sequence[Source],
    layouts: Sequence[Layout],
    heads: Sequence[pl.DataFrame],
    options: LogOptions,
) -> dict[int, str]:
    """The format of each file whose first rows leave it open, by the dates of the whole log.

    If those leave it open too, the order that puts them closest together is taken. It can only
    move auctions in or out of the holdout. Where a period or a daily record rests on the dates,
    nothing is chosen, and the reader asks.
    """
    if options.time_format or options.needs_every_time or options.dates_files:
        return {}
    cells = {
        at: head.get_column(layout.time)
        for at, (layout, head) in enumerate(zip(layouts, heads, strict=True))
        if layout.time is not None
        and head.get_column(layout.time).dtype in (pl.String, pl.Categorical)
    }
    dates = {at: found for at, each in cells.items() if len(found := _dates(each[:_DATES_SAMPLED]))}
    if not (in_doubt := {at: days for at in dates if len(days := day_formats(cells[at])) > 1}):
        return {}
    for at in in_doubt:
        source, name = sources[at], cells[at].name
        blocks = source.stored.each_block(source, Request((name,)), partial(_dates_in, name))
        dates[at] = pl.concat(blocks)
    every = pl.concat(dates.values()).unique()

    def misfit(day: str) -> tuple[int, float]:
        times = TimeStyle(day=day).read(every)
        read = times[np.isfinite(times)]
        return len(times) - len(read), float(np.ptp(read)) if len(read) else 0.0

    return {at: min(days, key=misfit) for at, days in in_doubt.items()}


def _dates_in(name: str, block: Block) -> pl.Series:
    return _dates(block.frame.get_column(name))


def _dates(cells: pl.Series) -> pl.Series:
    return without_name(as_text(cells)).str.extract(_DATE).drop_nulls().unique()
