"""Recognises the auctions behind a stored record, when the ledger that it came from is not there.

A record keeps the lowest hashes of its auctions as a sample, its *marks*. A day with times hashes
each auction's id and time, so that corrected prices change no mark. A day with none hashes ids and
prices, since its ids may start afresh in each file. Version 1 hashed prices on every day.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from reservekit.core.arrays import Digests, mix_bits
from reservekit.live.measurement.day.passes import calendar_of
from reservekit.live.measurement.fingerprints import fingerprints, hashes_with_prices
from reservekit.live.measurement.records import DayRecord
from reservekit.logs.parse.digests import digest_numbers
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import in_seconds
from reservekit.market.log import AuctionLog


@dataclass(frozen=True, eq=False)
class StoredDay(DayRecord):
    """A day's record, with what identifies its auctions and the way they were measured."""

    digest: str = ""  # That of the ledger's day. It is empty in a record of version 1.
    delivery: int = 0  # The one that brought these auctions, if nothing in the log dates them.
    settings: str = ""
    marks: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class NewDay:
    """One day of the ledger, ready to be compared with records that the ledger does not back."""

    reading: Reading
    record: StoredDay
    found: frozenset[int]  # The stored records' marks that are among these auctions.

    @classmethod
    def of(cls, reading: Reading, record: StoredDay, stored: Sequence[StoredDay]) -> Self:
        known = [mark for each in stored for mark in each.marks]
        own = fingerprints(reading.log, known, hashes=_HASHES[record.timed])[0]
        found = own.found
        if record.timed and any(each.day == record.day and not each.digest for each in stored):
            found |= fingerprints(reading.log, known, hashes=_of_version_1)[0].found
        return cls(reading, replace(record, marks=own.sampled), found)

    def place_among(self, others: Sequence[StoredDay]) -> tuple[StoredDay, list[StoredDay]] | None:
        """Return the record to store for this day, and the others that it replaces.

        Return None if those that it overlaps have more auctions between them, each counted once,
        or if it has no times and only joins several days, which the others tell apart.
        """
        new, shared = self.record, [each for each in others if self.overlaps(each)]
        held = [each for each in shared if self._holds(each)]
        counted = min(sum(each.logged for each in held), new.logged)
        if counted + sum(each.logged for each in shared if each not in held) > new.logged:
            return None
        if sum(each.logged for each in shared) == new.logged and shared and not new.timed:
            if len({each.day for each in shared}) > 1:
                return None
            new = replace(new, day=shared[0].day)  # Copying a file may have changed its date.
        return new, shared

    def overlaps(self, old: StoredDay) -> bool:
        """Test whether the day may have some of the auctions that a record has counted."""
        new, found = self.record, len(self.found.intersection(old.marks))
        if not old.digest and self._is_alike(old, 2):
            return True
        if not (new.timed and old.timed):
            is_corrected = self._is_alike(old, 1) and new.units == old.units and not new.delivery
            return is_corrected or 2 * found >= max(len(set(old.marks)), 1)
        if new.first > old.last or new.last < old.first:
            return False
        # If the auctions were the same, a hash this low would be among the record's marks too.
        would_show = bool(new.marks and old.marks) and new.marks[0] <= old.marks[-1]
        is_corrected = not old.digest and self._count_during(old) == old.logged
        return found > 0 or is_corrected or not (would_show and self._has_ids)

    def _holds(self, old: StoredDay) -> bool:
        """Test whether the day has all the auctions of a record that it overlaps."""
        new = self.record
        if (timed := new.timed and old.timed) and (new.first > old.first or new.last < old.last):
            return False
        if (self._count_during(old) if timed else new.logged) >= old.logged:
            return True
        # A record of version 1 may be larger only because it counted auctions twice.
        may_be_doubled = self._is_alike(old, 2) or (timed and not self._has_ids)
        return not old.digest and (may_be_doubled or self.found.issuperset(old.marks))

    def _is_alike(self, old: StoredDay, times: int) -> bool:
        """Test whether a record of the same day has `times` as many auctions on each side."""
        new = self.record
        counts = (times * new.logged, times * new.control_auctions)
        return old.day == new.day is not None and counts == (old.logged, old.control_auctions)

    @property
    def _has_ids(self) -> bool:
        return bool(self.reading.facts.auction_columns)

    def _count_during(self, old: StoredDay) -> int:
        return self.reading.log.during(old.first, float(np.nextafter(old.last, np.inf))).count


def with_marks(log: AuctionLog, records: Sequence[DayRecord]) -> list[StoredDay]:
    """Return the records of a log's days, ready to be stored though no ledger holds the log."""
    calendar, kinds = calendar_of(log), {each.timed for each in records}
    found = {timed: fingerprints(log, (), calendar, _HASHES[timed]) for timed in kinds}
    marks = {(timed, at): own.sampled for timed in kinds for at, own in found[timed].items()}
    return [
        StoredDay(**vars(each), digest="none", marks=marks.get((each.timed, at), ()))
        for at, each in enumerate(records)
    ]


def _with_times(batch: Auctions) -> Digests:
    return mix_bits(batch.digest ^ digest_numbers(in_seconds(batch.all_times)))


def _of_version_1(batch: Auctions) -> Digests:
    return mix_bits(hashes_with_prices(batch) ^ digest_numbers(in_seconds(batch.all_times)))


_HASHES = {True: _with_times, False: hashes_with_prices}  # By whether a day has times.
