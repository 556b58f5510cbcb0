"""Detecting auction ids that restart, for example each day, so that one id is several auctions.

A shared id proves nothing, since one auction may be spread over files and may last for weeks. So
each id's rows are cut into pieces, one per day, file or other scope. The pieces are taken to be
separate auctions on any of three signs:

- bidders who never bid twice within a piece bid again in the next one
- all the bids of a piece come at one instant
- every day has the same ids, as when each day counts from 1
"""

import math
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
import polars as pl

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    order_by,
    order_of,
    run_lengths,
    run_numbers,
    run_starts,
)
from reservekit.core.errors import quoted
from reservekit.logs.file_choice import day_in_path, folder_of
from reservekit.logs.formats.block import LINE_BITS
from reservekit.logs.formats.source import Source
from reservekit.logs.identity.copies import repeats
from reservekit.logs.identity.evidence import Evidence
from reservekit.logs.parse.column_names import folded
from reservekit.logs.plan.plans import DAYS, HOURS, LogPlan
from reservekit.market.auctions import KEY_JOINER
from reservekit.market.calendar import DAY

BY_FILE, BY_LINE = "their file", "their place in the file"

_HOUR = 3600.0
_PAUSE = 600.0
"""Seconds with no bid, after which rows with the same id may be another auction."""
_FAR = 20
"""In a log with no times, this many lines with other ids count as such a pause."""
_LEAST_EPOCH = 1e8
"""Smaller times are the numbers of days or periods."""

_DAY_IN_WORDS = re.compile(
    r"(?<![a-z])(?:(?:day|week|month)[-_ =]?(\d+)|(mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?"
    r"|sun)(?:day)?(?![a-z]))"
)
_HOUR_IN_WORDS = re.compile(r"(?<![a-z])(?:hour|hr)[-_ =]?(\d+)")
_INSTANT = 5.0
"""The bids of an automated auction all come within so many seconds."""
_LONGEST_COUNTER = 15
"""A longer id was drawn at random, and does not come up twice by counting."""
_ALL = 0.995


@dataclass(frozen=True)
class IdScope:
    """A way to divide a log, such as by day or file, where auction ids may start afresh."""

    name: str  # As it appears in messages.
    columns: tuple[str, ...]  # Adding these to the auction key would have the same effect.
    is_period: bool  # An auction seldom spans two days, but it often spans two shards.
    column: str | None = None  # The column of `Rows` that holds its values.
    by_file: Floats | None = field(default=None, compare=False)  # Or else, a value for each file.

    def values(self, frame: pl.DataFrame) -> Floats:
        if self.by_file is not None:
            return self.by_file.take(frame["origin"].to_numpy() >> LINE_BITS)
        return frame[str(self.column)].to_numpy().astype(float, copy=False)

    def breaks(self, values: Floats) -> Flags:
        """Flag each row whose next row is in another day or file, or comes after a long pause."""
        if self.name == BY_LINE:
            gap = abs(np.diff(values))
            return (gap > _FAR) & (gap < 2 ** (LINE_BITS - 1))
        differs: Flags = values[1:] != values[:-1]
        if self.column == "time" and len(at := np.flatnonzero(differs)):
            pause = np.where(values[at] < _LEAST_EPOCH, 0.0, _PAUSE)
            differs[at] = abs(values[at + 1] - values[at]) > pause
        return differs

    def labels(self, values: Floats) -> Floats:
        """Given each row's time, batch or file number, return the day or group it is in."""
        if self.column != "time":
            return values * (self.name != BY_LINE)
        return np.where(is_time_of_day(values), values // DAY * DAY, values)


def is_time_of_day(times: Floats) -> Flags:
    """Flag the times that are real timestamps, and not period numbers, dates or whole hours."""
    return (times >= _LEAST_EPOCH) & (times % _HOUR != 0)


def id_scopes(plan: LogPlan) -> tuple[IdScope, ...]:
    """List the ways to divide a log, such as by day or file, where auction ids may restart."""
    if plan.options.auction_col or plan.layout.form != "bids":
        return ()
    own = []
    if plan.has_row_times:
        name = str(plan.layout.time)
        own.append(IdScope(f"the time in column {quoted(name)}", (name,), True, "time"))
    for at, name in enumerate(plan.files[0].periods):
        is_period = folded(name) not in ("batch", "partition", "file", "filename")
        own.append(IdScope(f"column {quoted(name)}", (name,), is_period, f"period {at}"))
    layout = plan.layout
    by_line = not own and layout.is_grouped and layout.bidder is not None and not layout.preset
    last = [IdScope(BY_LINE, (), False, "origin")] * by_line
    return (*own, *_path_scopes([file.source for file in plan.files]), *last)


def _path_scopes(sources: Sequence[Source]) -> Iterator[IdScope]:
    """Yield each distinct way to group the files by their paths, from coarsest to finest."""
    if len(sources) < 2:
        return
    days = [_period_of(source, DAYS, _DAY_IN_WORDS) for source in sources]
    hours = [_period_of(source, HOURS, _HOUR_IN_WORDS) for source in sources]
    folders = [folder_of(source.name) for source in sources]
    ways: list[tuple[str, Sequence[Hashable], Collection[str] | None]] = [
        ("the day in each file's path", days, DAYS),
        ("the hour in each file's path", list(zip(days, hours, strict=True)), (*DAYS, *HOURS)),
        ("their folder", folders, None),
        (BY_FILE, [(source.name, at) for at, source in enumerate(sources)], None),
    ]
    met = [_first_indices([0] * len(sources))]
    for name, places, periods in ways:
        if (grouping := _first_indices(places)) in met:
            continue
        met.append(grouping)
        keys = [
            key
            for key in sources[0].partition
            if (periods is None or folded(key) in map(folded, periods))
            and len({source.partition.get(key) for source in sources}) > 1
        ]
        if _first_indices([tuple(map(s.partition.get, keys)) for s in sources]) != grouping:
            keys = ["folder" if grouping == _first_indices(folders) else "file"]
        rank = {place: at for at, place in enumerate(sorted(set(places)))}  # type: ignore[type-var]
        labels = np.array([rank[place] for place in places], float)
        yield IdScope(name, tuple(keys), periods is not None, by_file=labels)


def _period_of(source: Source, keys: Collection[str], pattern: re.Pattern[str]) -> tuple[str, ...]:
    wanted = set(map(folded, keys))
    found = [value for key, value in source.partition.items() if folded(key) in wanted]
    found += [match[match.lastindex or 0] for match in pattern.finditer(source.name.lower())]
    day = day_in_path(source.name, source.partition)
    return tuple(each.zfill(12) for each in (f"{day or 0:.0f}", *found))


def _first_indices(places: Sequence[Hashable]) -> list[int]:
    """Replace each label by the index where it first occurs, so that b, a, b gives 0, 1, 0."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(place, at) for at, place in enumerate(places)]


class Verdict(Enum):
    """The decision on rows that share an id: one auction, several auctions, or unclear."""

    ONE_AUCTION = 0
    IN_DOUBT = 1
    RESTARTS = 2


def in_pieces(scope: IdScope, values: Floats, id_: Ints) -> tuple[Ints, Ints]:
    """Group rows by auction id and by day or file. Return the row order and the group starts."""
    order = order_of(values)
    order = order[order_by(id_[order])]
    breaks = scope.breaks(values[order]) | (id_[1:] != id_[:-1])
    return order, np.append(0, np.flatnonzero(breaks) + 1)


def note_labels(evidence: Evidence, scope: IdScope, values: Floats, shared: bool) -> None:
    """Record how many auction ids each day or file has. `shared` marks ids that span several."""
    label, count = np.unique(scope.labels(values[~np.isnan(values)]), return_counts=True)
    table = pl.DataFrame({"label": label, "pieces": count, "shared": count * shared})
    evidence.note(f"labels of {scope.name}", table)


def note_pieces(
    evidence: Evidence, scope: IdScope, frame: pl.DataFrame, id_: Ints, digests: Digests
) -> None:
    """Record how each auction id's bids, bidders and times compare across days or files."""
    order, starts = in_pieces(scope, values := scope.values(frame), id_)
    values, size = values[order[starts]], run_lengths(starts, len(order))
    note_labels(evidence, scope, values, shared=True)
    firsts, labels = run_starts(id_[starts]), scope.labels(values)
    step = np.flatnonzero(id_[starts[1:]] == id_[starts[:-1]])

    def ends(cells: Floats | Ints) -> tuple[Floats, Floats]:
        return np.fmin.reduceat(cells[order], starts), np.fmax.reduceat(cells[order], starts)

    def in_both(flags: Flags) -> Flags:
        return flags[step] & flags[step + 1]

    price = frame["price"].to_numpy()
    low, top = ends(np.where(price > 0, price, np.nan))
    priced = step[in_both(top > 0)]
    before, after = np.log(top[priced]), np.log(top[priced + 1])
    first_line, last_line = ends(frame["origin"].to_numpy())
    keys = frame["key"].gather(starts[firsts]).cast(pl.String).str.split(KEY_JOINER).list.first()
    sums = {
        "rows": len(order),
        "ids": len(firsts),
        "long ids": (keys.str.len_bytes() > _LONGEST_COUNTER).sum(),
        "span": (np.maximum.reduceat(labels, firsts) - labels[firsts]).sum(),
        "pieces": len(starts),
        "together": (last_line - first_line < size).sum(),
        "full": (size > 1).sum(),
        "both full": in_both(size > 1).sum(),
        "priced": len(priced),
        "rising": (after > before).sum(),
        "outbid": (low[priced + 1] > top[priced]).sum(),
        "underbid": (top[priced + 1] < low[priced]).sum(),
        **{"x": before.sum(), "y": after.sum(), "xy": before @ after},
        **{"xx": before @ before, "yy": after @ after},
        **_bidder_pairs(frame["bidder"].to_numpy()[order], digests[order], id_, starts),
    }
    if "time" in frame.columns:
        began, ended = ends(frame["time"].to_numpy())
        is_clocked = is_time_of_day(began)
        gap = abs(np.diff(began)[step])
        is_days_apart = (gap > DAY / 2) & (abs(gap - DAY * np.rint(gap / DAY)) < DAY / 8)
        sums["daily"] = (in_both(is_clocked) & is_days_apart).sum()
        sums["both sudden"] = in_both(is_clocked & (size > 1) & (ended - began <= _INSTANT)).sum()
        sums["at once"] = (in_both(is_clocked) & (gap <= _INSTANT)).sum()
    evidence.note(scope.name, pl.DataFrame({name: [float(n)] for name, n in sums.items()}))


def _bidder_pairs(bidder: Ints, digests: Digests, id_: Ints, starts: Ints) -> dict[str, float]:
    """Count the pairs of bids that share an auction id, within a day or file and across two.

    It also counts how many of each come from one bidder. Identical bids are treated as one bid.
    """
    counted = bidder >= 0
    if counted.any() and len(twins := np.flatnonzero(repeats(id_, digests))):
        twins = twins[np.lexsort((digests[twins], id_[twins]))]
        counted[np.delete(twins, run_starts(id_[twins], digests[twins]))] = False
    id_, piece, bidder = id_[counted], run_numbers(starts, len(id_))[counted], bidder[counted]
    order = order_by(id_, bidder)

    def pairs(*columns: Ints) -> float:
        sizes = run_lengths(run_starts(*columns), len(id_)).astype(float)
        return float(sizes @ (sizes - 1) / 2)

    inside, same_inside = pairs(piece), pairs(piece[order], bidder[order])
    same_across = pairs(id_, bidder[order]) - same_inside
    counts = {"inside": inside, "same inside": same_inside, "same across": same_across}
    return counts | {"across": pairs(id_) - inside}


@dataclass(frozen=True)
class _Pieces:
    """Statistics on the auction ids that occur on several days or in several files."""

    sums: dict[str, float]
    labels: pl.DataFrame

    def share(self, part: str, whole: str) -> float:
        return self.sums.get(part, 0.0) / max(self.sums[whole], 1.0)

    @property
    def steps(self) -> float:
        """The number of days or files that each auction id has after its first, summed."""
        return self.sums["pieces"] - self.sums["ids"]

    @property
    def have_several_bids(self) -> bool:
        """Whether recurring auction ids have several bids each day, not just one late bid."""
        full = self.share("full", "pieces")
        return full >= 0.05 and self.sums["both full"] >= max(full**2 * self.steps / 2, 1)

    @property
    def are_contiguous(self) -> bool:
        return self.share("together", "pieces") >= 0.9

    @property
    def recurrence(self) -> float:
        """The share of a day's auction ids seen on other days too. The busiest day is skipped."""
        others = self.labels.filter(pl.col("shared") > 0).sort("pieces", "label")[:-1]
        return float(others["shared"].sum()) / max(float(others["pieces"].sum()), 1.0)

    @property
    def fullest(self) -> float:
        """Of the auction ids in several days or files, the largest share found in any one."""
        return float(self.labels["shared"].to_numpy().max() / self.sums["ids"])

    @property
    def are_counted_alike(self) -> bool:
        """Whether one day or file has all the auction ids, as when each numbers them from 1."""
        return self.recurrence >= _ALL and _ALL <= self.fullest <= 1 / _ALL

    @property
    def spread(self) -> float:
        """The mean time between an auction id's first and last day, over the log's length."""
        return self.share("span", "ids") / (float(np.ptp(self.labels["label"].to_numpy())) or 1.0)

    @property
    def correlation(self) -> float:
        """The day-to-day correlation of ln(top bid) under one id, or 0 if it may be chance."""
        if (count := self.sums["priced"]) < 2:
            return 0.0
        x, y, xx, yy, xy = (self.sums[name] / count for name in ("x", "y", "xx", "yy", "xy"))
        correlation = (xy - x * y) / math.sqrt(max(xx - x * x, 1e-9) * max(yy - y * y, 1e-9))
        return correlation if correlation > 5 / math.sqrt(count) else 0.0


def verdict(evidence: Evidence, scope: IdScope, bidders: int, rows: int) -> Verdict:
    """Decide whether auction ids restart in each day or file, given the log's size and bidders."""
    if (table := evidence.table(scope.name)).is_empty():
        return Verdict.ONE_AUCTION
    sums = table.row(0, named=True)
    pieces = _Pieces(sums, evidence.table(f"labels of {scope.name}"))
    # The pairs of bids across pieces expected from one bidder, if the pieces are separate auctions.
    by_chance = sums["across"] / max(bidders, 1)
    is_enough = by_chance >= (5 if scope.is_period else 1e-9)
    bid_once = is_enough and sums["same across"] <= by_chance / 10
    outbid = max(pieces.share("outbid", "priced"), pieces.share("underbid", "priced")) >= 0.9
    if bid_once or (outbid and sums["priced"] >= 4) or sums.get("at once", 0) > pieces.steps / 2:
        return Verdict.ONE_AUCTION

    is_common = sums["rows"] >= rows / 100
    alike = is_common and pieces.are_counted_alike
    # The pairs within pieces expected from one bidder, if the pieces are one auction.
    expected = pieces.share("same across", "across") * sums["inside"]
    by_bidders = expected >= (2 if alike else 8) and sums["same inside"] <= expected / 10
    by_bidders = by_bidders and sums["same across"] >= by_chance / 3
    by_time = scope.column == "time" and sums["both sudden"] >= max(3, sums["both full"] / 2)
    rises = sums["priced"] >= 10 and pieces.share("rising", "priced") >= 0.85
    is_counter = pieces.share("long ids", "ids") <= 0.5
    if scope.name == BY_LINE:
        # Days joined end to end. No option could split them, so the user is never asked.
        is_joined = by_bidders and pieces.have_several_bids and pieces.are_contiguous
        is_joined = is_joined and is_counter and not rises and pieces.correlation <= 0.3
        return Verdict.RESTARTS if is_joined else Verdict.ONE_AUCTION
    if pieces.have_several_bids and (by_bidders or by_time):
        if rises:
            return Verdict.IN_DOUBT if alike or by_time else Verdict.ONE_AUCTION
        if scope.is_period:
            return Verdict.RESTARTS
        # Several exchanges may each log the bids that the same buyers sent them for one auction.
        if not is_counter:
            return Verdict.ONE_AUCTION
        in_doubt = pieces.correlation > 0.3 or (scope.name == BY_FILE and _has_shards(evidence))
        return Verdict.IN_DOUBT if in_doubt else Verdict.RESTARTS
    if rises or outbid or not is_common or sums["ids"] < 2 or not is_counter:
        return Verdict.ONE_AUCTION
    return _by_ids_alone(pieces, scope, alike)


def _has_shards(evidence: Evidence) -> bool:
    """Whether some two files share many auctions but no bidder, as if split by bidder."""
    pairs = evidence.table("pairs")
    rate = pl.col("bidders").sum() / pl.col("cross").sum()
    return bool(len(pairs) and len(pairs.filter(pl.col("cross") * rate > 20, bidders=0)))


def _by_ids_alone(pieces: _Pieces, scope: IdScope, alike: bool) -> Verdict:
    """Decide whether auction ids restart, using only which days or files each id occurs in."""
    sums = pieces.sums
    whole = pieces.have_several_bids and not sums["same inside"]
    if not scope.is_period:
        in_doubt = alike and whole and sums["ids"] > 2 and pieces.are_contiguous
        return Verdict.IN_DOUBT if in_doubt and pieces.correlation < 0.8 else Verdict.ONE_AUCTION
    if alike and whole and sums["ids"] >= 5:
        return Verdict.RESTARTS
    # A filter or a sample leaves each period only some of the ids.
    recur = pieces.recurrence >= 0.3 and pieces.spread >= 0.6 and pieces.fullest <= 1 / _ALL
    is_daily = sums.get("daily", 0) >= max(0.8 * pieces.steps, 20)
    in_doubt = (whole or is_daily) and recur and pieces.correlation < 0.3
    in_doubt = in_doubt or (alike and (whole or sums["ids"] >= 5))
    return Verdict.IN_DOUBT if in_doubt else Verdict.ONE_AUCTION
