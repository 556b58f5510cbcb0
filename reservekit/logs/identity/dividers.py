"""What may tell apart auctions with one id: a time, a column, a path, a place in a file."""

import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.errors import quoted
from reservekit.logs.file_choice import day_in_path
from reservekit.logs.formats.block import LINE_BITS
from reservekit.logs.formats.source import Source
from reservekit.logs.identity.periods import DAYS, HOURS, has_own_times
from reservekit.logs.parse.column_names import folded
from reservekit.logs.plan.plans import LogPlan
from reservekit.market.calendar import DAY

BY_FILE, BY_LINE = "their file", "their place in the file"

_HOUR = 3600.0
_PAUSE = 600.0
"""Seconds with no bid, after which rows with the same id may be another auction."""
_FAR = 20
"""As many lines with other ids, for a log that has no times."""
_LEAST_EPOCH = 1e8
"""Smaller times are the numbers of days or periods."""

_DAY_IN_WORDS = re.compile(
    r"(?<![a-z])(?:(?:day|week|month)[-_ =]?(\d+)|(mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?"
    r"|sun)(?:day)?(?![a-z]))"
)
_HOUR_IN_WORDS = re.compile(r"(?<![a-z])(?:hour|hr)[-_ =]?(\d+)")


@dataclass(frozen=True)
class Divider:
    """`by_file` has a label for each file. Otherwise the labels are the rows' `cells`.

    `columns` are those to add to the key for the same effect. It `is_period` if it is a division
    of time, since an auction seldom has rows in two days, and often has them in two shards.
    """

    words: str
    columns: tuple[str, ...]
    is_period: bool
    cells: str | None = None
    by_file: Floats | None = field(default=None, compare=False)

    def values(self, frame: pl.DataFrame) -> Floats:
        if self.by_file is not None:
            return self.by_file.take(file_numbers(frame))
        return frame[str(self.cells)].to_numpy().astype(float, copy=False)

    def parts(self, values: Floats) -> Flags:
        """For each value but the last, whether the next is on the other side of a division."""
        if self.words == BY_LINE:
            gap = abs(np.diff(values))
            return (gap > _FAR) & (gap < 2 ** (LINE_BITS - 1))
        differs: Flags = values[1:] != values[:-1]
        if self.cells == "time" and len(at := np.flatnonzero(differs)):
            pause = np.where(values[at] < _LEAST_EPOCH, 0.0, _PAUSE)
            differs[at] = abs(values[at + 1] - values[at]) > pause
        return differs

    def labels(self, values: Floats) -> Floats:
        """The period or place that these values fall in."""
        if self.cells != "time":
            return values * (self.words != BY_LINE)
        return np.where(is_time_of_day(values), values // DAY * DAY, values)


def file_numbers(frame: pl.DataFrame) -> Ints:
    return frame["origin"].to_numpy() >> LINE_BITS


def is_time_of_day(times: Floats) -> Flags:
    return (times >= _LEAST_EPOCH) & (times % _HOUR != 0)


def file_ranks(plan: LogPlan) -> Ints:
    """Each file's place in an order that does not depend on how the files were listed."""
    order = sorted(plan.files, key=lambda file: (file.day or 0, file.source.name))
    return np.argsort([file.number for file in order])


def dividers_of(plan: LogPlan) -> tuple[Divider, ...]:
    """In the order in which they are tried. A key that the user named is taken as it is."""
    if plan.options.auction_col or plan.layout.form != "bids":
        return ()
    own = []
    if has_own_times(plan):
        name = str(plan.layout.time)
        own.append(Divider(f"the time in column {quoted(name)}", (name,), True, "time"))
    for at, name in enumerate(plan.files[0].periods):
        is_period = folded(name) not in ("batch", "partition", "file", "filename")
        own.append(Divider(f"column {quoted(name)}", (name,), is_period, f"period {at}"))
    layout = plan.layout
    by_line = not own and layout.is_grouped and layout.bidder is not None and not layout.preset
    last = [Divider(BY_LINE, (), False, "origin")] * by_line
    return (*own, *_of_paths([file.source for file in plan.files]), *last)


def _of_paths(sources: Sequence[Source]) -> Iterator[Divider]:
    """From the coarsest to the finest, and none that divides the files as an earlier one does."""
    if len(sources) < 2:
        return
    days = [_period_of(source, DAYS, _DAY_IN_WORDS) for source in sources]
    hours = [_period_of(source, HOURS, _HOUR_IN_WORDS) for source in sources]
    folders = list(map(_folder_of, sources))
    ways: list[tuple[str, Sequence[Hashable], Collection[str] | None]] = [
        ("the day in each file's path", days, DAYS),
        ("the hour in each file's path", list(zip(days, hours, strict=True)), (*DAYS, *HOURS)),
        ("their folder", folders, None),
        (BY_FILE, [(source.name, at) for at, source in enumerate(sources)], None),
    ]
    met = [_grouping([0] * len(sources))]
    for words, places, periods in ways:
        if (grouping := _grouping(places)) in met:
            continue
        met.append(grouping)
        keys = [
            key
            for key in sources[0].partition
            if (periods is None or folded(key) in map(folded, periods))
            and len({source.partition.get(key) for source in sources}) > 1
        ]
        if _grouping([tuple(map(s.partition.get, keys)) for s in sources]) != grouping:
            keys = ["folder" if grouping == _grouping(folders) else "file"]
        rank = {place: at for at, place in enumerate(sorted(set(places)))}  # type: ignore[type-var]
        labels = np.array([rank[place] for place in places], float)
        yield Divider(words, tuple(keys), periods is not None, by_file=labels)


def _period_of(source: Source, keys: Collection[str], words: re.Pattern[str]) -> tuple[str, ...]:
    wanted = set(map(folded, keys))
    found = [value for key, value in source.partition.items() if folded(key) in wanted]
    found += [match[match.lastindex or 0] for match in words.finditer(source.name.lower())]
    day = day_in_path(source.name, source.partition)
    return tuple(each.zfill(12) for each in (f"{day or 0:.0f}", *found))


def _grouping(places: Sequence[Hashable]) -> list[int]:
    first: dict[Hashable, int] = {}
    return [first.setdefault(place, at) for at, place in enumerate(places)]


def with_path_columns(source: Source, key: Collection[str]) -> Source:
    """With its `file` and `folder` as columns, if the key names them and it has none of its own."""
    own = set(map(folded, source.flat_columns))
    paths = {"file": source.name, "folder": _folder_of(source)}
    added = {name: path for name, path in paths.items() if name in key and name not in own}
    return replace(source, partition=source.partition | added) if added else source


def _folder_of(source: Source) -> str:
    return source.name.rpartition("/")[0] or "."
