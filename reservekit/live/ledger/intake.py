"""Choosing which log files the ledger must parse, and labelling their rows as they are parsed."""

import hashlib
import json
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import run_starts
from reservekit.core.progress import announce
from reservekit.live.ledger.manifest import Folder, Manifest
from reservekit.live.ledger.rows import (
    Dating,
    Edge,
    IdRange,
    Spool,
    conformed,
    content_hashes,
    stacked,
)
from reservekit.logs.file_choice import containing_file, day_in_path, within_by_path
from reservekit.logs.loose_rows import are_whole_auctions
from reservekit.logs.options import AUTO, DailyLogOptions, LogOptions, NightlyLogOptions, Period
from reservekit.logs.plan.plans import LogPlan
from reservekit.logs.stores.files import LogFile, last_part
from reservekit.market.calendar import DAY

_OF_THE_VIEW = ("by", "since", "until", "trim", "sample")
_NO_EFFECT_ON_ROWS = (
    *_OF_THE_VIEW,
    *("seed", "auction_type", "winner", "on_bad_rows", "allow_unfinished", "temp_dir"),
    *("memory_limit", "engine", "spark_master", "spark_conf"),
)
_COMPRESSED = re.compile(r"(\.(gz|gzip|zst|zstd|bz2|xz|lz4|zip))+$", re.IGNORECASE)
_DAYS_SURELY_OPEN = 60
_FEW_ROWS = 20
_LEAST_BYTES_PER_ROW = 4
_MOST_RANGES, _RANGES_OF_A_TABLE = 4096, 256  # A table in a catalog does not say its size.


@dataclass(frozen=True)
class LogRecord:
    """What the ledger remembers of one log file, so that it need not be parsed again."""

    name: str
    size: int
    changed: float
    number: int  # A newer file has a higher one. The files in an archive follow on from it.
    options: str = ""  # A hash of the options that it was read with.
    keys: int = 0  # How many of the ledger's keys it was read for.
    first: float | None = None  # The times of its earliest and latest auctions.
    last: float | None = None
    opening: str = ""  # Hashes of its first and last rows.
    closing: str = ""
    last_line: int = 0

    @property
    def span(self) -> tuple[float, float] | None:
        return None if self.first is None or self.last is None else (self.first, self.last)

    def is_before(self, edge: float | None) -> bool:
        """Whether the file has no auction at or after this time."""
        return self.last is None or (edge is not None and self.last < edge)

    @property
    def marks(self) -> set[object]:
        """Values of which one is unchanged if the file is compressed, and one if it is moved."""
        return {self.stem, (last_part(self.name), self.size)}

    @property
    def stem(self) -> str:
        """The file's name, as it was before the file was compressed."""
        return _COMPRESSED.sub("", self.name)


_RECORD_SCHEMA = {
    **{"name": pl.String, "size": pl.Int64, "changed": pl.Float64, "number": pl.Int64},
    **{"options": pl.String, "keys": pl.Int64, "first": pl.Float64},
    **{"last": pl.Float64, "opening": pl.String, "closing": pl.String, "last_line": pl.Int64},
}


def name_hash(name: str) -> int:
    return int(hashlib.sha256(name.encode(errors="replace")).hexdigest()[:15], 16)


def read_records(folder: Folder, manifest: Manifest) -> dict[str, LogRecord]:
    rows = folder.scan(manifest.logs).collect().rows() if manifest.logs else []
    return {row[0]: LogRecord(*row) for row in rows}


def with_records(folder: Folder, manifest: Manifest, records: Mapping[str, LogRecord]) -> Manifest:
    rows = [tuple(vars(records[name]).values()) for name in sorted(records)]
    table = pl.DataFrame(rows, _RECORD_SCHEMA, orient="row")
    return replace(manifest, logs=folder.put("logs", table, IdRange()) if rows else None)


def parsing_options(options: LogOptions, few_bad_rows: bool = False) -> DailyLogOptions:
    """Return the options under which logs are parsed for the ledger: whole, and with their arms."""
    given = {name: value for name, value in options.given.items() if name not in _OF_THE_VIEW}
    kind = NightlyLogOptions if few_bad_rows and "on_bad_rows" not in given else DailyLogOptions
    return kind.of({"arm_col": AUTO} | given)


def options_digest(options: DailyLogOptions) -> str:
    """Hash the options that change what a file's rows say, leaving out those at their default."""
    values = options.values() | {"price_scale": float(options.price_scale)}
    usual = parsing_options(LogOptions()).values()
    own = {n: v for n, v in values.items() if n not in _NO_EFFECT_ON_ROWS and v != usual[n]}
    return hashlib.sha256(json.dumps(own, sort_keys=True).encode()).hexdigest()[:16]


def worth_opening(
    files: Sequence[LogFile], manifest: Manifest, options: LogOptions
) -> list[LogFile]:
    """Leave out the files whose paths show them to be older than the window and than `--since`.

    Such a file is still opened if it has just arrived, so that it can be reported as too late.
    """
    period, column = options.period, options.time_col or ""
    if period.since == -math.inf and period.last is None:
        return list(files)
    window = Period(last=_DAYS_SURELY_OPEN * DAY)
    if manifest.closed_before is not None:
        window = Period(manifest.closed_before)
    ends = [day.start for day in manifest.days if not day.is_stray]
    wanted = {
        file.name
        for each in (window, period._replace(until=math.inf))
        for file in within_by_path(files, _by_ledger(each, ends, files), column)[0]
    }
    seen = math.inf if manifest.newest_change is None else manifest.newest_change
    return [file for file in files if file.name in wanted or file.changed > seen]


def _by_ledger(period: Period, starts: Sequence[float], files: Sequence[LogFile]) -> Period:
    """Turn a period such as `last-7d` into times, in a way that one misdated file cannot move."""
    if period.last is None:
        return period
    named = sorted({day for f in files if (day := day_in_path(f.name, f.partition)) is not None})
    steady = [day for day, before in zip(named[3:], named, strict=False) if day - before < 14 * DAY]
    ends = starts[-1:] or [day for day in steady if day < time.time()][-1:]
    return Period(period.ending_at(ends[0]).since) if ends else Period()


@dataclass
class ParsedFile:
    """One file, member of an archive or data frame that is being parsed."""

    file: str  # The name of the file that it is or is in, or "" for a frame or a pipe.
    number: int
    name_hash: int
    clock: Dating
    day: float  # Its auctions' day, if they have no times.
    whole: bool
    rows: int = 0
    has_clock: bool = False
    has_runs: bool = False  # Whether any id is on two lines running, so that one may be cut in two.
    first: float = math.inf
    last: float = -math.inf
    first_line: float = math.inf
    last_line: int = -1
    opening: str = ""
    closing: str = ""
    at_former_end: str = ""  # The hash of the row where an earlier version of the file ended.

    def completes(self, old: LogRecord) -> bool:
        """Whether this is an earlier file written to its end, where its last line had been cut."""
        goes_on = old.opening in (self.opening, old.closing)
        has_grown = self.last_line > old.last_line or self.file == old.name
        return goes_on and has_grown and self.at_former_end not in ("", old.closing)


class Intake:
    """Takes the rows that the reader parses, and notes each file's dates and its end rows.

    `numbers` has the numbers of the files that are only being read again, and `former_ends` the
    last line of each file's earlier version.
    """

    def __init__(
        self,
        plan: LogPlan,
        spool: Spool,
        files: Mapping[str, LogFile],
        numbers: Mapping[str, int],
        former_ends: Mapping[str, int],
        manifest: Manifest,
    ) -> None:
        self.spool, self.sources = spool, list[ParsedFile]()
        self.plan = plan
        # The rows are filed before they are counted, so their number is guessed generously.
        rows = sum(file.source.size for file in plan.files) / _LEAST_BYTES_PER_ROW
        ranges = min(rows / spool.rows_at_once or _RANGES_OF_A_TABLE, _MOST_RANGES)
        self.ranges = IdRange.enough_for(int(ranges * spool.rows_at_once), spool.rows_at_once)
        self.logs_read, following = manifest.logs_read, dict(numbers)
        for each in plan.files:
            name = containing_file(each.source.name, files)
            if (number := following.get(name)) is None:
                number, self.logs_read = self.logs_read, self.logs_read + 1
            else:
                following[name] += 1
            clock, day = _dated(files.get(name))
            hashed = name_hash(each.source.name)
            name = "" if name and files[name].spool else name
            clock = Dating.EXACT if each.layout.time else clock
            whole = are_whole_auctions(each)
            self.sources.append(ParsedFile(name, number, hashed * bool(name), clock, day, whole))
        self._former_ends = np.array([former_ends.get(each.file, -1) for each in self.sources])

    def take(self, rows: pl.DataFrame) -> None:
        files, lines = rows["file"].to_numpy(), rows["line"].to_numpy()
        starts = run_starts(files)
        ends = np.append(starts[1:], len(rows)) - 1
        own = [self.sources[at] for at in files[starts]]
        days = np.repeat([each.day for each in own], ends - starts + 1)
        times = (
            rows["time"]
            if "time" in rows.columns
            else pl.Series(np.full(len(rows), None), dtype=pl.Float64)
        )
        rows = rows.with_columns(time=times, start=times)
        if times.has_nulls():  # A row with no time is put beside its neighbours.
            near = pl.col("start").forward_fill().backward_fill().over("file")
            rows = rows.with_columns(near.fill_null(pl.Series(days)))
        start = rows["start"].to_numpy()
        first, last = np.minimum.reduceat(start, starts), np.maximum.reduceat(start, starts)
        has_clock = np.logical_or.reduceat(start % DAY != 0, starts)
        ids = rows["id"].to_numpy()
        goes_on = np.append((ids[1:] == ids[:-1]) & (np.diff(lines) == 1), False)
        has_runs = np.logical_or.reduceat(goes_on, starts)
        watched = np.flatnonzero(lines == self._former_ends[files])
        hashes = _row_hashes(rows[np.concatenate([starts, ends, watched])])
        for at, source in enumerate(own):
            source.rows += int(ends[at] - starts[at] + 1)
            source.has_clock |= bool(has_clock[at])
            source.has_runs |= bool(has_runs[at])
            source.first, source.last = min(source.first, first[at]), max(source.last, last[at])
            if lines[starts[at]] < source.first_line:
                source.first_line, source.opening = int(lines[starts[at]]), hashes[at]
            if lines[ends[at]] > source.last_line:
                source.last_line, source.closing = int(lines[ends[at]]), hashes[len(own) + at]
        for row, hashed in zip(watched, hashes[2 * len(own) :], strict=True):
            self.sources[files[row]].at_former_end = hashed
        count = len(self.ranges)
        if count == 1:
            self.spool.add(rows, self.ranges[0])
            return
        place = pl.Series(rows["id"].to_numpy() // np.uint64(2**64 // count), dtype=pl.UInt16)
        pieces = rows.with_columns(place=place).partition_by(
            "place", as_dict=True, include_key=False
        )
        for (number,), piece in pieces.items():
            self.spool.add(piece, self.ranges[number])

    def in_ranges(self, manifest: Manifest) -> Iterator[tuple[IdRange, pl.DataFrame]]:
        """Yield all the rows that were taken, a range of ids at a time, in the ledger's columns."""
        needed = IdRange.enough_for(self.spool.counts[0], self.spool.rows_at_once)
        for ids in min(self.ranges, needed, key=len):
            announce("Merging", ids.number / ids.of)
            if pieces := self.spool.read(ids):
                self.spool.discard(ids)
                yield ids, self._labelled(stacked(pieces, len(manifest.keys)), manifest)

    def _labelled(self, rows: pl.DataFrame, manifest: Manifest) -> pl.DataFrame:
        """Fill in what is known of each row's file, now that every file has been parsed."""
        files, lines = rows["file"].to_numpy(), rows["line"].to_numpy()

        def each(value: Callable[[ParsedFile], object], kind: type[np.generic]) -> pl.Series:
            return pl.Series(np.array([value(source) for source in self.sources], kind)[files])

        def clock(source: ParsedFile) -> Dating:
            is_exact = source.has_clock or (manifest.has_clock and source.rows < _FEW_ROWS)
            is_exact &= manifest.day_length == DAY
            return source.clock or (Dating.EXACT if is_exact else Dating.DATE)

        is_first = lines == each(lambda source: source.first_line, np.float64).to_numpy()
        is_last = lines == each(lambda source: source.last_line, np.int64).to_numpy()
        edge = is_first * int(Edge.FIRST) + is_last * int(Edge.LAST)
        edge *= each(lambda source: source.has_runs or source.rows < _FEW_ROWS, np.bool_).to_numpy()
        return rows.with_columns(
            file=each(lambda source: source.number, np.uint32),
            name=each(lambda source: source.name_hash, np.uint64),
            clock=each(clock, np.int8),
            whole=each(lambda source: source.whole, np.bool_),
            edge=pl.Series(edge, dtype=pl.Int8),
            live=True,
        )


def _dated(file: LogFile | None) -> tuple[Dating, float]:
    """Return the day of the auctions in a file that has no times, and how it is known."""
    if file is not None and (day := day_in_path(file.name, file.partition)) is not None:
        return Dating.PATH, day
    changed = time.time() if file is None else file.changed
    return Dating.NONE if file is None else Dating.CHANGE, changed // DAY * DAY


def _row_hashes(rows: pl.DataFrame) -> list[str]:
    hashes = content_hashes(conformed(rows, 0)) ^ rows["sale"].to_numpy()
    return [f"{each:016x}" for each in hashes.tolist()]
