"""The history that `monitor` keeps: one record per day, in which no auction is counted twice.

In the file a record takes about 6 KB. Its figures are plain JSON, and its error terms, which give
the running total an interval, are 32-bit floats in base64.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from reservekit.artifacts.saved.envelope import (
    Document,
    damaged,
    packed,
    seal,
    stored_bytes,
    unpacked,
    unseal,
)
from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    mix_bits,
    order_by,
    round_sig,
    round_total,
)
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, auction_words
from reservekit.live.measurement.lifts import UNITS_FOR_AN_INTERVAL, Earnings, ratio_bounds
from reservekit.live.measurement.rounds import sequence_interval
from reservekit.live.measurement.sums import UNIT_BUCKETS, LiveLayout, Side, Sum
from reservekit.logs.file_choice import containing_file
from reservekit.logs.parse.digests import digest_numbers
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import DAY, in_seconds
from reservekit.market.log import AuctionLog
from reservekit.measure.day_effects import t_quantile


@dataclass(frozen=True, eq=False)
class DayRecord:
    """What one log showed of one `day`. It is `timed` if the log said when each auction ran.

    It `logged` so many auctions from `first` to `last`. The other sums are over those that had both
    floors and a control to hold them against: `auctions` of that `weight`, which earned `gain` over
    a `baseline`. `errors` (2, buckets) has each group's part in the error of those two, and the
    smaller side fills `units` groups. The `fingerprint` is of all its auctions, `marks` are the
    lowest hashes among them, and `files` are the ids of its files if it is not timed.
    """

    ADDITIVE: ClassVar = (
        *("logged", "auctions", "control_auctions", "weight", "gain", "baseline"),
        *("sold", "control_sold", "floor", "errors"),
    )

    day: float | None
    timed: bool
    first: float
    last: float
    logged: int
    auctions: int
    control_auctions: int
    units: int
    weight: float
    gain: float
    baseline: float
    sold: float
    control_sold: float
    floor: float
    fingerprint: str
    marks: tuple[int, ...]
    files: tuple[str, ...]
    errors: Floats


@dataclass(frozen=True)
class LiveHistory:
    """What `monitor` keeps. The records are in the order of their days."""

    records: tuple[DayRecord, ...] = ()
    currency: str | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """A new log's record of the day at this `place` in its calendar.

    `marks_held` has the stored records' marks that are among its auctions. It is None if the log
    has no auction key, as its auctions cannot then be told from like ones.
    """

    place: int
    record: DayRecord
    marks_held: frozenset[int] | None

    def overlaps(self, old: DayRecord) -> bool:
        new = self.record
        if new.fingerprint == old.fingerprint:
            return True
        held = len((self.marks_held or frozenset()) & set(old.marks))
        if not (new.timed and old.timed):
            return bool(set(new.files) & set(old.files)) or 2 * held >= SAMPLED_HASHES
        if new.first > old.last or new.last < old.first:
            return False
        # Marks are the lowest hashes, so any of these that is low enough would be among the old.
        would_show = bool(new.marks and old.marks) and new.marks[0] <= old.marks[-1]
        return self.marks_held is None or held > 0 or not would_show


def with_pieces(
    records: Sequence[DayRecord], pieces: Sequence[Piece]
) -> tuple[list[DayRecord], int]:
    """The records after a log, and how many of its days brought new auctions.

    Where a day was seen before, the fuller account of it stands.
    """
    kept, fresh = list(records), 0
    for piece in pieces:
        same = [old for old in kept if old in records and piece.overlaps(old)]
        if (more := piece.record.logged - sum(old.logged for old in same)) < 0:
            continue
        place = kept.index(same[0]) if same else len(kept)
        record = replace(piece.record, day=same[0].day) if same and not more else piece.record
        kept = [old for old in kept if old not in same]
        kept.insert(place, record)
        fresh += more > 0
    return sorted(kept, key=lambda record: -np.inf if record.day is None else record.day), fresh


def by_period(records: Sequence[DayRecord]) -> list[DayRecord]:
    """One record for each day. A log with no times is a period by itself."""
    groups = itertools.groupby(records, lambda r: r.day if r.timed else r.fingerprint)
    return [summed(list(group)) for _, group in groups]


def summed(records: Sequence[DayRecord]) -> DayRecord:
    totals: Any = {
        name: sum(getattr(each, name) for each in records) for name in DayRecord.ADDITIVE
    }
    return replace(records[-1], units=max(each.units for each in records), **totals)


def lift_in(record: DayRecord) -> Lift:
    if not record.baseline > 0:
        return {"lift": None, "lift_ci95": None}
    lift, interval = record.gain / record.baseline, None
    if record.units >= UNITS_FOR_AN_INTERVAL:
        error = float(np.linalg.norm(record.errors[0] - lift * record.errors[1])) / record.baseline
        reach = t_quantile(0.975, record.units - 1) * error
        low, high = ratio_bounds(np.array(lift), np.array(reach))
        interval = round_total(float(low)), round_total(float(high))
    return {"lift": round_total(lift), "lift_ci95": interval}


def running_interval(periods: Sequence[DayRecord]) -> Interval | None:
    """For the lift over all of them. It holds on every night at once."""
    scale = next((v for each in periods if (v := float(each.errors[0] @ each.errors[0])) > 0), 0.0)
    total = summed(periods)
    return sequence_interval(total.gain, total.baseline, total.errors, scale, total.units)


_LAST_PART = 0.25

_Seen = tuple[Digests, Floats, tuple[Ints, Digests], set[tuple[int, int]]]
"""By day: the sum of the auctions' hashes, their first and last times, and their lowest hashes.

Last come the stored marks that were met, each with its day.
"""


def pieces_of(
    reading: Reading, live: LiveLayout, earnings: Earnings, stored: Sequence[DayRecord]
) -> list[Piece]:
    plan, own, calendar = reading.plan, earnings.by_day, live.calendar
    days = in_seconds(calendar.days * calendar.length) if calendar else np.full(live.days, np.nan)
    # A day from before the log had times must be known again as it was first recorded.
    dated = [file.day for file in plan.files if file.day is not None]
    timed_days, has_keys = ~np.isin(days, dated) & bool(plan.time_column), bool(plan.layout.auction)
    sums, ends, (day_of_mark, marks), met = _seen(reading, live, timed_days, stored)
    logged = earnings.cells.sums[Sum.AUCTIONS].sum(axis=(0, 2))
    totals, ids, pieces = (
        round_sig(own.totals.ravel(), 10).reshape(own.totals.shape),
        reading.choice.ids,
        [],
    )
    for at in np.flatnonzero(logged).tolist():
        day, timed = float(days[at]) if calendar else None, bool(timed_days[at])
        files = {
            ids.get(containing_file(f.source.name, ids))
            for f in plan.files
            if f.day == day and not timed
        }
        control, floors = np.pad(
            own.errors[:, at], ((0, 0), (0, UNIT_BUCKETS - own.errors.shape[2]))
        )
        count, weight, revenue, sold, floor, _ = totals[:, :, at].tolist()
        record = DayRecord(
            day=day,
            timed=timed,
            first=float(ends[0, at]) if timed else 0.0,
            last=float(-ends[1, at]) if timed else 0.0,
            logged=int(logged[at]),
            auctions=int(count[Side.FLOORS]),
            control_auctions=int(count[Side.CONTROL]),
            units=int(own.units[at]),
            weight=weight[Side.FLOORS],
            gain=float(f"{revenue[Side.FLOORS] - revenue[Side.CONTROL]:.10g}"),
            baseline=revenue[Side.CONTROL],
            sold=sold[Side.FLOORS],
            control_sold=sold[Side.CONTROL],
            floor=floor[Side.FLOORS],
            fingerprint=f"{int(sums[at]):016x}",
            marks=tuple(marks[day_of_mark == at].tolist()),
            files=tuple(sorted(filter(None, files))),
            errors=np.array([floors - control, control]).astype(np.float32).astype(np.float64),
        )
        held = frozenset(mark for where, mark in met if where == at)
        pieces.append(Piece(at, record, held if has_keys else None))
    return pieces


def end_of(record: DayRecord) -> float | None:
    """When its last auction ran, at the latest."""
    return record.last if record.timed else None if record.day is None else record.day + DAY


def last_part(log: AuctionLog, record: DayRecord) -> AuctionLog:
    """Of a record's day. The table was replaced at some time in it, and old files stay cached."""
    if record.day is None:
        return log
    first, last = (record.first, record.last) if record.timed else (record.day, record.day)
    return log.during(last - _LAST_PART * (last - first), float(np.nextafter(last, np.inf)))


def _seen(reading: Reading, live: LiveLayout, timed: Flags, stored: Sequence[DayRecord]) -> _Seen:
    known = np.unique(np.array([mark for each in stored for mark in each.marks], np.uint64))

    def measure(batch: Auctions) -> _Seen:
        words, day = auction_words(batch), live.day(batch)
        sums, ends = np.zeros(live.days, np.uint64), np.full((2, live.days), np.inf)
        if timed.any():
            times = in_seconds(batch.all_times)
            words = np.where(timed[day], mix_bits(words ^ digest_numbers(times)), words)
            np.minimum.at(ends[0], day, times)
            np.minimum.at(ends[1], day, -times)
        np.add.at(sums, day, words)
        # Ids may start afresh each day, and auctions with no bid would then be alike.
        day, words = day[batch.top > 0], words[batch.top > 0]
        found = np.isin(words, known)
        met = set(zip(day[found].tolist(), words[found].tolist(), strict=True))
        return sums, ends, _lowest(day, words), met

    def merge(parts: list[_Seen]) -> _Seen:
        sums, ends, lowest, met = zip(*parts, strict=True)
        days, words = (np.concatenate(each) for each in zip(*lowest, strict=True))
        return np.add.reduce(sums), np.minimum.reduce(ends), _lowest(days, words), set().union(*met)

    return reading.log.fold(measure, merge)


def _lowest(day: Ints, words: Digests) -> tuple[Ints, Digests]:
    order = np.argsort(words)
    order = order[order_by(day[order])]
    day, words = day[order], words[order]
    kept = np.arange(len(day)) - np.searchsorted(day, day) < SAMPLED_HASHES
    return day[kept], words[kept]


FORMAT = "reservekit-history"
VERSION = 1

_COUNTS = ("logged", "auctions", "control_auctions", "units")
_AMOUNTS = ("first", "last", "weight", "gain", "baseline", "sold", "control_sold", "floor")


def history_document(history: LiveHistory) -> Document:
    records = [
        {**vars(each), "marks": [f"{m:016x}" for m in each.marks], "errors": packed(each.errors)}
        for each in history.records
    ]
    return seal(FORMAT, VERSION, {"currency": history.currency, "records": records})


def load_history(document: bytes | Mapping[str, Any], name: str) -> LiveHistory:
    body = unseal(document, FORMAT, VERSION, name)
    try:
        return LiveHistory(tuple(map(_record, body["records"])), body["currency"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None


def read_history(path: str) -> LiveHistory:
    """Empty where there is no file yet."""
    stored = stored_bytes(path, "history")
    return LiveHistory() if stored is None else load_history(stored, path)


def _record(body: Document) -> DayRecord:
    numbers: Document = {name: int(body[name]) for name in _COUNTS}
    numbers |= {name: float(body[name]) for name in _AMOUNTS}
    return DayRecord(
        day=None if body["day"] is None else float(body["day"]),
        timed=bool(body["timed"]),
        fingerprint=str(body["fingerprint"]),
        marks=tuple(int(mark, 16) for mark in body["marks"]),
        files=tuple(map(str, body["files"])),
        errors=unpacked(body["errors"], (2, UNIT_BUCKETS)),
        **numbers,
    )
