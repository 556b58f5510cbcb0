"""The history that `monitor` keeps: one record per day, in which no auction is counted twice.

In the file a record takes about 6 KB. Its figures are plain JSON, and its error terms, which give
the running total an interval, are 32-bit floats in base64.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from reservekit.artifacts.saved.envelope import (
    Document,
    packed,
    seal,
    unpacked,
)
from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    mix_bits,
    order_by,
    round_sig,
)
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, auction_hashes
from reservekit.live.measurement.lifts import Earnings, lift_bounds, lift_section
from reservekit.live.measurement.rounds import sequence_interval
from reservekit.live.measurement.sums import UNIT_BUCKETS, LiveLayout, Side, Sum
from reservekit.live.saved import Saved, as_stored, load_saved, restore, ten_digits
from reservekit.logs.file_choice import containing_file
from reservekit.logs.parse.digests import digest_numbers
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import DAY, in_seconds
from reservekit.market.log import AuctionLog
from reservekit.measure.estimate import divide, from_residuals

FORMAT = "reservekit-history"
VERSION = 1

_LAST_PART = 0.25


@dataclass(frozen=True, eq=False)
class DayRecord:
    """What one log showed about the floors' gain on one day, as `monitor`'s history keeps it.

    The sums from `auctions` to `floor` cover only strata that had both floors and a control.
    """

    ADDITIVE: ClassVar = (
        *("logged", "auctions", "control_auctions", "weight", "gain", "baseline"),
        *("sold", "control_sold", "floor", "errors"),
    )

    day: float | None
    timed: bool  # Whether the log said when each auction ran,
    first: float  # from this time
    last: float  # to this.
    logged: int  # The number of all the day's auctions.
    auctions: int
    control_auctions: int
    units: int  # The number of buckets with auctions on the smaller side.
    weight: float
    gain: float
    baseline: float  # What the auctions with floors would have earned in the control.
    sold: float
    control_sold: float
    floor: float
    fingerprint: str  # The sum of all the auctions' hashes,
    sampled: tuple[int, ...]  # and the lowest of them.
    files: tuple[str, ...]  # The ids of the day's files, if it is not timed.
    errors: Floats  # (2, buckets): each bucket's contribution to the errors of gain and baseline.


@dataclass(frozen=True)
class LiveHistory:
    """All the records that `monitor` has kept so far, in order of their days."""

    records: tuple[DayRecord, ...] = ()
    currency: str | None = None


@dataclass(frozen=True, eq=False)
class NewDay:
    """One day's record from a new log, ready to be compared with the records already stored."""

    place: int  # The day's index in the log's calendar.
    record: DayRecord
    known_hashes: frozenset[int] | None  # Stored hashes that it contains. None without auction ids.

    def overlaps(self, old: DayRecord) -> bool:
        """Test whether this day's auctions include some that a stored record has counted."""
        new = self.record
        if new.fingerprint == old.fingerprint:
            return True
        held = len((self.known_hashes or frozenset()) & set(old.sampled))
        if not (new.timed and old.timed):
            return bool(set(new.files) & set(old.files)) or 2 * held >= SAMPLED_HASHES
        if new.first > old.last or new.last < old.first:
            return False
        # If the auctions were the same, a new hash this low would be in the old sample too.
        would_show = bool(new.sampled and old.sampled) and new.sampled[0] <= old.sampled[-1]
        return self.known_hashes is None or held > 0 or not would_show


def with_new_days(
    records: Sequence[DayRecord], new_days: Sequence[NewDay]
) -> tuple[list[DayRecord], int]:
    """Merge a log's days into the stored records, and count the days that added auctions.

    Where a day was seen before, the version with more auctions is kept.
    """
    kept, fresh = list(records), 0
    for new_day in new_days:
        same = [old for old in kept if old in records and new_day.overlaps(old)]
        if (more := new_day.record.logged - sum(old.logged for old in same)) < 0:
            continue
        place = kept.index(same[0]) if same else len(kept)
        record = replace(new_day.record, day=same[0].day) if same and not more else new_day.record
        kept = [old for old in kept if old not in same]
        kept.insert(place, record)
        fresh += more > 0
    return sorted(kept, key=lambda record: -np.inf if record.day is None else record.day), fresh


def by_period(records: Sequence[DayRecord]) -> list[DayRecord]:
    """Sum the records into one per day. A log with no dates stays a period of its own."""
    groups = itertools.groupby(records, lambda r: r.day if r.timed else r.fingerprint)
    return [summed(list(group)) for _, group in groups]


def summed(records: Sequence[DayRecord]) -> DayRecord:
    totals: Any = {
        name: sum(getattr(each, name) for each in records) for name in DayRecord.ADDITIVE
    }
    return replace(records[-1], units=max(each.units for each in records), **totals)


def lift_in(record: DayRecord) -> Lift:
    lift = float(divide(record.gain, record.baseline))
    residuals = divide(record.errors[0] - lift * record.errors[1], record.baseline)
    return lift_section(lift, *lift_bounds(from_residuals(1 + lift, residuals, record.units)))


def running_interval(periods: Sequence[DayRecord]) -> Interval | None:
    """Return a 95% interval for the lift over all periods that is safe to check every night."""
    scale = next((v for each in periods if (v := float(each.errors[0] @ each.errors[0])) > 0), 0.0)
    total = summed(periods)
    return sequence_interval(total.gain, total.baseline, total.errors, scale, total.units)


_DayHashes = tuple[Digests, Floats, tuple[Ints, Digests], set[tuple[int, int]]]
"""For each day: the sum of the auctions' hashes, the first and last time, and the lowest hashes.
Last comes each stored hash that was found again, with its day.
"""


def new_days_of(
    reading: Reading, live: LiveLayout, earnings: Earnings, stored: Sequence[DayRecord]
) -> list[NewDay]:
    """Make a history record for each day of a log, and note which stored auctions it repeats."""
    plan, own, calendar = reading.plan, earnings.by_day, live.calendar
    days = in_seconds(calendar.days * calendar.length) if calendar else np.full(live.days, np.nan)
    # A day that was dated by its file must be hashed without times, as when it was first seen.
    dated = [file.day for file in plan.files if file.day is not None]
    timed_days, has_keys = ~np.isin(days, dated) & bool(plan.time_column), bool(plan.layout.auction)
    sums, ends, (sampled_day, sampled), met = _hash_days(reading, live, timed_days, stored)
    logged = earnings.sums.sums[Sum.AUCTIONS].sum(axis=(0, 2))
    totals = round_sig(own.totals.ravel(), 10).reshape(own.totals.shape)
    ids, new_days = reading.choice.ids, []
    for at in np.flatnonzero(logged).tolist():
        day, timed = float(days[at]) if calendar else None, bool(timed_days[at])
        names = [file.source.name for file in plan.files if file.day == day and not timed]
        files = {ids.get(containing_file(name, ids)) for name in names}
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
            gain=ten_digits(revenue[Side.FLOORS] - revenue[Side.CONTROL]),
            baseline=revenue[Side.CONTROL],
            sold=sold[Side.FLOORS],
            control_sold=sold[Side.CONTROL],
            floor=floor[Side.FLOORS],
            fingerprint=f"{int(sums[at]):016x}",
            sampled=tuple(sampled[sampled_day == at].tolist()),
            files=tuple(sorted(filter(None, files))),
            errors=as_stored(np.array([floors - control, control])),
        )
        held = frozenset(value for where, value in met if where == at)
        new_days.append(NewDay(at, record, held if has_keys else None))
    return new_days


def end_of(record: DayRecord) -> float | None:
    """Return the latest time at which a record's last auction could have run, if that is known."""
    return record.last if record.timed else None if record.day is None else record.day + DAY


def last_part(log: AuctionLog, record: DayRecord) -> AuctionLog:
    """Return the auctions in the last quarter of a record's day, when the newest table was live."""
    if record.day is None:
        return log
    first, last = (record.first, record.last) if record.timed else (record.day, record.day)
    return log.during(last - _LAST_PART * (last - first), float(np.nextafter(last, np.inf)))


def _hash_days(
    reading: Reading, live: LiveLayout, timed: Flags, stored: Sequence[DayRecord]
) -> _DayHashes:
    known = np.unique(np.array([value for each in stored for value in each.sampled], np.uint64))

    def measure(batch: Auctions) -> _DayHashes:
        hashes, day = auction_hashes(batch), live.day(batch)
        sums, ends = np.zeros(live.days, np.uint64), np.full((2, live.days), np.inf)
        if timed.any():
            times = in_seconds(batch.all_times)
            hashes = np.where(timed[day], mix_bits(hashes ^ digest_numbers(times)), hashes)
            np.minimum.at(ends[0], day, times)
            np.minimum.at(ends[1], day, -times)
        np.add.at(sums, day, hashes)
        # Ids may start afresh each day, and auctions with no bid would then be alike.
        day, hashes = day[batch.top > 0], hashes[batch.top > 0]
        found = np.isin(hashes, known)
        met = set(zip(day[found].tolist(), hashes[found].tolist(), strict=True))
        return sums, ends, _lowest(day, hashes), met

    def merge(parts: list[_DayHashes]) -> _DayHashes:
        sums, ends, lowest, met = zip(*parts, strict=True)
        days, hashes = (np.concatenate(each) for each in zip(*lowest, strict=True))
        return (
            np.add.reduce(sums),
            np.minimum.reduce(ends),
            _lowest(days, hashes),
            set().union(*met),
        )

    return reading.log.fold(measure, merge)


def _lowest(day: Ints, hashes: Digests) -> tuple[Ints, Digests]:
    order = np.argsort(hashes)
    order = order[order_by(day[order])]
    day, hashes = day[order], hashes[order]
    kept = np.arange(len(day)) - np.searchsorted(day, day) < SAMPLED_HASHES
    return day[kept], hashes[kept]


def history_document(history: LiveHistory) -> Document:
    records = [{**vars(each), "errors": packed(each.errors)} for each in history.records]
    for record in records:
        record["marks"] = [f"{each:016x}" for each in record.pop("sampled")]
    return seal(FORMAT, VERSION, {"currency": history.currency, "records": records})


def load_history(source: Saved) -> LiveHistory:
    """Load a history from its path or its JSON. If there is none yet, return an empty one."""

    def record(body: Document) -> DayRecord:
        sampled = tuple(int(each, 16) for each in body["marks"])
        errors = unpacked(body["errors"], (2, UNIT_BUCKETS))
        return restore(DayRecord, body, sampled=sampled, errors=errors)

    def parse(body: Document) -> LiveHistory:
        return LiveHistory(tuple(map(record, body["records"])), body["currency"])

    return load_saved(source, "history", FORMAT, VERSION, parse) or LiveHistory()
