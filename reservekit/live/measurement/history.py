"""The history that `monitor` keeps: one record per day, in which no auction is counted twice.

In the file a record takes about 6 KB. Its figures are plain JSON, and its error terms, which give
the running total an interval, are 32-bit floats in base64.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reservekit.artifacts.saved.envelope import Document, seal, unpacked
from reservekit.core.arrays import Floats, round_sig
from reservekit.core.reports.shared import Lift
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, fingerprints
from reservekit.live.measurement.lifts import (
    UNIT_BUCKETS,
    Earnings,
    LiveLayout,
    Side,
    Sum,
    lift_bounds,
    lift_section,
)
from reservekit.live.saved import Saved, as_stored, load_saved, restore, stored, ten_digits
from reservekit.logs.file_choice import containing_file
from reservekit.logs.reader import Reading
from reservekit.market.calendar import DAY, in_seconds
from reservekit.market.log import AuctionLog
from reservekit.measure.estimate import divide, from_residuals

FORMAT = "reservekit-history"
VERSION = 1

_LAST_PART = 0.25
_ADDITIVE = (
    *("logged", "auctions", "control_auctions", "weight", "gain", "baseline"),
    *("sold", "control_sold", "floor", "errors"),
)


@dataclass(frozen=True, eq=False)
class DayRecord:
    """What one log showed about the floors' gain on one day, as `monitor`'s history keeps it.

    The fields from `auctions` to `floor` leave out traffic that had no control to compare with.
    """

    day: float | None  # The time at which the day began, or None if the log has no dates.
    timed: bool  # Whether the log said when each auction ran.
    first: float  # The time of the day's first auction,
    last: float  # and of its last, or 0 if it is not timed.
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

    @property
    def end(self) -> float | None:
        """The latest time at which the record's last auction could have run, if that is known."""
        return self.last if self.timed else None if self.day is None else self.day + DAY

    @property
    def lift(self) -> Lift:
        lift = float(divide(self.gain, self.baseline))
        residuals = divide(self.errors[0] - lift * self.errors[1], self.baseline)
        return lift_section(lift, *lift_bounds(from_residuals(1 + lift, residuals, self.units)))

    def last_part(self, log: AuctionLog) -> AuctionLog:
        """Return the auctions in the last quarter of this day, which had the newest floors."""
        if self.day is None:
            return log
        first, last = (self.first, self.last) if self.timed else (self.day, self.day)
        return log.during(last - _LAST_PART * (last - first), float(np.nextafter(last, np.inf)))


def summed(records: Sequence[DayRecord]) -> DayRecord:
    totals: Any = {name: sum(getattr(each, name) for each in records) for name in _ADDITIVE}
    return replace(records[-1], units=max(each.units for each in records), **totals)


@dataclass(frozen=True, eq=False)
class NewDay:
    """One day's record from a new log, ready to be compared with the records already stored."""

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


@dataclass(frozen=True)
class LiveHistory:
    """The daily results that `monitor` has saved so far, in order of their days."""

    records: tuple[DayRecord, ...] = ()
    currency: str | None = None

    @property
    def periods(self) -> list[DayRecord]:
        """One summed record for each day, or for each log whose auctions have no times."""
        groups = itertools.groupby(self.records, lambda r: r.day if r.timed else r.fingerprint)
        return [summed(list(group)) for _, group in groups]

    def with_days(self, days: Iterable[NewDay], currency: str | None) -> tuple["LiveHistory", int]:
        """Merge a log's days into the history, and count the days that added auctions.

        Where a day was seen before, the version with more auctions is kept.
        """
        kept, fresh = list(self.records), 0
        for new in days:
            same = [old for old in kept if old in self.records and new.overlaps(old)]
            if (more := new.record.logged - sum(old.logged for old in same)) < 0:
                continue
            place = kept.index(same[0]) if same else len(kept)
            record = replace(new.record, day=same[0].day) if same and not more else new.record
            kept = [old for old in kept if old not in same]
            kept.insert(place, record)
            fresh += more > 0
        kept.sort(key=lambda record: -np.inf if record.day is None else record.day)
        return LiveHistory(tuple(kept), self.currency or currency), fresh

    def document(self) -> Document:
        records = [stored(each) for each in self.records]
        for record in records:
            record["marks"] = [f"{each:016x}" for each in record.pop("sampled")]
        return seal(FORMAT, VERSION, {"currency": self.currency, "records": records})


def new_days_of(
    reading: Reading, live: LiveLayout, earnings: Earnings, earlier: Sequence[DayRecord]
) -> dict[int, NewDay]:
    """Make a history record for each day of a log, noting any auctions seen in `earlier` ones."""
    plan, own, calendar = reading.plan, earnings.by_day, live.calendar
    days = in_seconds(calendar.days * calendar.length) if calendar else np.full(live.days, np.nan)
    # A day that was dated by its file must be hashed without times, as when it was first seen.
    dated = [file.day for file in plan.files if file.day is not None]
    timed_days = set(np.flatnonzero(~np.isin(days, dated) & bool(plan.time_column)).tolist())
    known = {value for record in earlier for value in record.sampled}
    logged = earnings.sums.by_cell[Sum.AUCTIONS].sum(axis=(0, 2))
    totals = round_sig(own.totals.ravel(), 10).reshape(own.totals.shape)
    ids, new_days, missing = reading.choice.ids, {}, UNIT_BUCKETS - own.errors.shape[2]
    for at, fingerprint in fingerprints(reading.log, known, calendar, timed_days).items():
        day, timed = float(days[at]) if calendar else None, at in timed_days
        names = [file.source.name for file in plan.files if file.day == day and not timed]
        files = {ids.get(containing_file(name, ids)) for name in names}
        control, floors = np.pad(own.errors[:, at], ((0, 0), (0, missing)))
        count, weight, revenue, sold, floor, _ = totals[:, :, at].tolist()
        record = DayRecord(
            day=day,
            timed=timed,
            first=float(fingerprint.first),
            last=float(fingerprint.last),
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
            fingerprint=fingerprint.text,
            sampled=fingerprint.sampled,
            files=tuple(sorted(filter(None, files))),
            errors=as_stored(np.array([floors - control, control])),
        )
        new_days[at] = NewDay(record, fingerprint.found if plan.layout.auction else None)
    return new_days


def load_history(source: Saved) -> LiveHistory:
    """Load a history from its path or its JSON. If there is none yet, return an empty one."""

    def record(body: Document) -> DayRecord:
        sampled = tuple(int(each, 16) for each in body["marks"])
        errors = unpacked(body["errors"], (2, UNIT_BUCKETS))
        return restore(DayRecord, body, sampled=sampled, errors=errors)

    def parse(body: Document) -> LiveHistory:
        return LiveHistory(tuple(map(record, body["records"])), body["currency"])

    return load_saved(source, "history", FORMAT, VERSION, parse) or LiveHistory()
