"""The history that `monitor` keeps: one record per day, in which no auction is counted twice.

In the file a record takes about 6 KB. Its figures are plain JSON, and its error terms, which give
the running total an interval, are 32-bit floats in base64.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reservekit.artifacts.saved.envelope import Document, seal, unpacked
from reservekit.live.measurement.fingerprints import SAMPLED_HASHES, fingerprints
from reservekit.live.measurement.lifts import (
    UNIT_BUCKETS,
)
from reservekit.live.measurement.records import DayRecord, summed
from reservekit.live.saved import Saved, load_saved, restore, stored
from reservekit.logs.file_choice import containing_file
from reservekit.logs.reader import Reading

FORMAT = "reservekit-history"
VERSION = 1


@dataclass(frozen=True, eq=False)
class StoredDay(DayRecord):
    """A day's record, with what identifies its auctions."""

    fingerprint: str = ""  # The sum of all the auctions' hashes,
    sampled: tuple[int, ...] = ()  # and the lowest of them.
    files: tuple[str, ...] = ()  # The ids of the day's files, if it is not timed.


@dataclass(frozen=True, eq=False)
class NewDay:
    """One day's record from a new log, ready to be compared with the records already stored."""

    record: StoredDay
    known_hashes: frozenset[int] | None  # Stored hashes that it contains. None without auction ids.

    def overlaps(self, old: StoredDay) -> bool:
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

    records: tuple[StoredDay, ...] = ()
    currency: str | None = None

    @property
    def periods(self) -> list[DayRecord]:
        """One summed record for each day, or for each log whose auctions have no times."""
        groups = itertools.groupby(self.records, lambda r: r.day if r.timed else r.fingerprint)
        return [summed(group).as_one_day() for _, group in groups]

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
            del record["periods"], record["scale"]
            record["marks"] = [f"{each:016x}" for each in record.pop("sampled")]
        return seal(FORMAT, VERSION, {"currency": self.currency, "records": records})


def new_days_of(
    reading: Reading, records: Sequence[DayRecord], earlier: Sequence[StoredDay]
) -> dict[int, NewDay]:
    """Identify the auctions behind each day's record, noting any seen in `earlier` ones."""
    plan, log, ids, new_days = reading.plan, reading.log, reading.choice.ids, {}
    calendar = log.calendar if log.has_times else None
    timed_days = {at for at, each in enumerate(records) if each.timed}
    known = {value for record in earlier for value in record.sampled}
    for at, fingerprint in fingerprints(log, known, calendar, timed_days).items():
        own = records[at]
        names = [file.source.name for file in plan.files if file.day == own.day and not own.timed]
        files = tuple(sorted(filter(None, {ids.get(containing_file(name, ids)) for name in names})))
        record = StoredDay(
            **vars(own), fingerprint=fingerprint.text, sampled=fingerprint.sampled, files=files
        )
        new_days[at] = NewDay(record, fingerprint.found if plan.layout.auction else None)
    return new_days


def load_history(source: Saved) -> LiveHistory:
    """Load a history from its path or its JSON. If there is none yet, return an empty one."""

    def record(body: Document) -> StoredDay:
        sampled = tuple(int(each, 16) for each in body["marks"])
        errors = unpacked(body["errors"], (2, UNIT_BUCKETS))
        return restore(
            StoredDay, body, sampled=sampled, errors=errors, periods=0, scale=0.0
        ).as_one_day()

    def parse(body: Document) -> LiveHistory:
        return LiveHistory(tuple(map(record, body["records"])), body["currency"])

    return load_saved(source, "history", FORMAT, VERSION, parse) or LiveHistory()
