"""The history that `monitor` keeps: a record of each day, in which no auction is counted twice.

It follows a ledger. An *open* day is measured again whenever its auctions change. A *closed* day
is past the ledger's window: it keeps its figures, but its error terms, which give a running total
its interval and take 5 KB a day, are summed with those of its month.
"""

import hashlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import msgspec
import numpy as np

from reservekit.artifacts.saved.envelope import Document, packed, seal, unpacked
from reservekit.core.arrays import Floats, round_total
from reservekit.core.errors import EmptyLogError, UsageError
from reservekit.core.reports.shared import Lift
from reservekit.live.ledger.days import OPEN_DAYS, LedgerDay
from reservekit.live.ledger.ledger import Ledger
from reservekit.live.ledger.rows import Dating
from reservekit.live.ledger.view import LedgerView
from reservekit.live.measurement.days import LiveSettings, measure_days
from reservekit.live.measurement.lifts import UNIT_BUCKETS
from reservekit.live.measurement.overlap import NewDay, StoredDay
from reservekit.live.measurement.records import DayRecord, summed
from reservekit.live.saved import Saved, as_stored, load_saved, restore, stored
from reservekit.logs.options import AuctionType, LogOptions, Period
from reservekit.logs.reader import Reading, read_log
from reservekit.market.arm_labels import ARMS, CONTROL
from reservekit.market.calendar import DAY, Calendar, in_seconds, is_moment, time_text
from reservekit.market.log import AuctionLog, require_one_currency
from reservekit.market.policies.policy import Needs
from reservekit.market.policies.table import ReserveTable

FORMAT = "reservekit-history"
VERSION = 2

_NO_ERRORS = np.zeros((2, UNIT_BUCKETS))

Narrowing = Callable[[LedgerDay, AuctionLog], AuctionLog]


@dataclass(frozen=True)
class Measuring:
    """How the days of a ledger are read and measured. `LiveSettings` explains the last fields."""

    options: LogOptions
    assumed: AuctionType
    control: str = ARMS[CONTROL]
    seller_value: float = 0.0
    table: ReserveTable | None = None

    @property
    def digest(self) -> str:
        """A hash of the settings that bear on a record.

        What the table holds is left out, since today's floors say nothing of an earlier day.
        """
        own = self.options
        chosen = (own.sample, own.trim, own.seed) if own.sample < 1 or own.trim else ()
        rules = (own.auction_type, self.assumed, self.control, float(self.seller_value))
        text = repr((sorted(own.by), chosen, rules, self.table is None))
        return hashlib.sha256(text.encode()).hexdigest()[:8]

    def read(self, view: LedgerView, **changes: object) -> Reading:
        options = self.options.changed(since=None, until=None, **changes)
        needs = Needs(served_floors=True, paid=True)
        reading = read_log(view, options, needs, self.assumed, either_kind=True, only_looks=True)
        return reading.with_seller_value(self.seller_value)

    def record(self, view: LedgerView, narrowed: Narrowing | None) -> tuple[DayRecord, Reading]:
        """Return the record of a view of one day, and all the auctions that it stands for."""
        (day,), whole = view.days, self.read(view, sample=1.0, trim=0.0)
        log = whole.log
        first, last = in_seconds(np.array(log.time_span)).tolist() if day.timed else (0.0, 0.0)
        start, own = day.start if log.has_times else None, DayRecord()
        # A day has no lift if the sample leaves none of it, or if it lacks a column of the others.
        with suppress(EmptyLogError, UsageError):
            reading = self.read(view) if self.options.sample < 1 or self.options.trim else whole
            if narrowed is not None:
                reading = replace(reading, log=narrowed(day, reading.log))
            if reading.log.count:
                settings = LiveSettings(self.control, self.seller_value, self.table)
                own = summed(measure_days(reading, settings).records)
        dated = replace(own, day=start, timed=day.timed, first=first, last=last, logged=log.count)
        return dated, whole


@dataclass(frozen=True, eq=False)
class ClosedDay(StoredDay):
    """A closed day. Its `errors` are a share of its month's, and mean something only in a sum."""

    interval: tuple[float, float] | None = None
    noise: float = 0.0  # The variance of its own baseline.

    @staticmethod
    def of(record: DayRecord, marks: tuple[int, ...] = ()) -> "ClosedDay":
        own = {each.name: getattr(record, each.name) for each in fields(DayRecord)}
        noise = float(f"{record.baseline_variance:.6g}")
        return ClosedDay(**own, marks=marks, interval=record.lift["lift_ci95"], noise=noise)

    @property
    def baseline_variance(self) -> float:
        return self.noise

    @property
    def lift(self) -> Lift:
        lift = round_total(self.gain / self.baseline) if self.baseline > 0 else None
        return {"lift": lift, "lift_ci95": self.interval}


_NOT_KEPT = ("errors", "digest", "delivery", "settings")
_COLUMNS = [each.name for each in fields(ClosedDay) if each.name not in _NOT_KEPT]


@dataclass(frozen=True, eq=False)
class LiveHistory:
    """What live floors earned on each day so far. Both kinds of record are in order of day."""

    records: tuple[StoredDay, ...] = ()  # The open ones. A day has several if it came in parts.
    closed: tuple[ClosedDay, ...] = ()
    errors: Mapping[str, Floats] = field(default_factory=dict)  # Of the closed days, by month.
    currency: str | None = None

    @cached_property
    def periods(self) -> list[DayRecord]:
        """One record for each day, or for each log whose auctions have no times."""
        return [*self._with_errors(self.closed), *map(_one_day, _by_day(self.records))]

    def during(self, period: Period) -> list[DayRecord]:
        """Return the records of the days that lie wholly or partly within a period.

        A period such as `last-7d` ends with the last record. One with no day is in no period but
        all. Add up only what this returns, or whole months of it, and no other subset of days.
        """
        if period.is_open:
            return self.periods
        if not (dated := [(each.day, each) for each in self.periods if each.day is not None]):
            return []
        first, last = dated[0][0], dated[-1][0]
        length = DAY if is_moment(last) else Calendar.day_length(first, last)
        period = period.ending_at(math.nextafter(last + length, 0), length)
        inside = [each for day, each in dated if period.since - length < day < period.until]
        closed = [each for each in inside if isinstance(each, ClosedDay)]
        return [*self._with_errors(closed), *inside[len(closed) :]]

    def _with_errors(self, days: Sequence[ClosedDay]) -> Iterator[ClosedDay]:
        """Give closed days equal shares of their month's errors.

        A part of a month gets its days' share of the month's variance. That is right for days that
        are independent, and too much for days that move together, as when users keep their arms.
        """
        whole = _by_month(self.closed)
        for month, own in _by_month(days).items():
            errors = self.errors[month]
            every, mine = (sum(each.scale for each in part) for part in (whole[month], own))
            if len(own) < len(whole[month]):
                least = min(every, float(errors[0] @ errors[0]))
                errors = errors * (math.sqrt(mine / least) if least else 1.0)
            share = errors / max(sum(each.weight > 0 for each in own), 1)
            yield from (
                replace(each, errors=share if each.weight > 0 else _NO_ERRORS) for each in own
            )

    def updated(
        self, ledger: Ledger, measuring: Measuring, narrowed: Narrowing | None = None
    ) -> "LiveHistory":
        """Return the history as the ledger now has it, measuring only the days that changed.

        `narrowed` may leave some of a day's auctions out of its figures.
        """
        require_one_currency("the history", self.currency, ledger.currency)
        records = [each for each in self.records if each.digest not in ledger.vanished_digests]
        for day in ledger.days:
            # A file's modification time says nothing against auctions that were measured.
            if day.is_stray and day.clock < Dating.CHANGE:
                records = [r for r in records if r.day != day.start or r.logged > day.auctions]
            elif not day.is_stray and day.start > self._last_closed:
                records = self._with_day(records, ledger, day, measuring, narrowed)
        records.sort(key=lambda each: (_start(each), each.first))
        history = replace(self, records=tuple(records), currency=self.currency or ledger.currency)
        return history._closed_by(ledger)

    def _with_day(
        self,
        records: list[StoredDay],
        ledger: Ledger,
        day: LedgerDay,
        measuring: Measuring,
        narrowed: Narrowing | None,
        by_delivery: bool = False,
    ) -> list[StoredDay]:
        """Return the records with one day of the ledger brought up to date.

        If nothing in the logs dates their auctions, each delivery is a period by itself. So it is
        if one of them brought auctions with no times that the history has under another date.
        """
        digests, settings = {day.digest, *day.former_digests}, measuring.digest
        by_delivery |= day.clock >= Dating.CHANGE
        # Undated data frames all fall on one day, and a new one leaves the others as they were.
        if day.clock == Dating.NONE and not ledger.last_delivery.corrected:
            records = [replace(r, digest=day.digest) if r.digest in digests else r for r in records]
        own = [each for each in records if each.digest in digests]
        done = {r.delivery for r in own if (r.digest, r.settings) == (day.digest, settings)}
        parts = day.deliveries if by_delivery else {0}
        for delivery in sorted(parts - done):
            backed = {digest for d in ledger.days for digest in (d.digest, *d.former_digests)}
            view = ledger.view([day], deliveries=[delivery] if delivery else None)
            record, reading = measuring.record(view, narrowed)
            new = StoredDay(**vars(record), digest=day.digest, delivery=delivery, settings=settings)
            old = [r for r in own if r.delivery == delivery or r.delivery not in parts]
            unbacked = [each for each in records if each.digest not in backed]
            found = NewDay.of(reading, new, [*self.closed, *unbacked])
            closed = [each for each in self.closed if each.marks and found.overlaps(each)]
            if not (by_delivery or day.timed) and len(day.deliveries) > 1:
                known = (*own, *closed, *filter(found.overlaps, unbacked))
                if any(each.day != day.start for each in known):
                    return self._with_day(records, ledger, day, measuring, narrowed, True)
            if not closed and (place := found.place_among(unbacked)):
                new, gone = place[0], [*old, *place[1]]
                if old and not new.timed and old[0].delivery == delivery:
                    new = replace(new, day=old[0].day)
                at = records.index(gone[0]) if gone else len(records)
                records = [r for r in (*records[:at], new, *records[at:]) if r not in gone]
        return records

    def _closed_by(self, ledger: Ledger) -> "LiveHistory":
        """Close the days that the ledger closes, but keep as many records open as it keeps days.

        So a new ledger whose only day has a wrong date cannot close the others.
        """
        days, closed, errors = _by_day(self.records), list(self.closed), dict(self.errors)
        edge, backed = ledger.closes_before, {day.digest for day in ledger.days}
        while len(days) > OPEN_DAYS:
            first = days[0][0]
            if first.digest in backed if first.day is None else first.day >= edge:
                break
            # With no times, the same auctions can come again under another date.
            day = ClosedDay.of(_one_day(days.pop(0)), () if first.timed else first.marks)
            errors[month_of(day)] = as_stored(errors.get(month_of(day), _NO_ERRORS) + day.errors)
            closed.append(day)
        return LiveHistory(tuple(itertools.chain(*days)), tuple(closed), errors, self.currency)

    def late_in(self, ledger: Ledger) -> dict[float, int]:
        """Count by day the auctions that a ledger has just taken, too late for this history."""
        counted = Counter[float | None]()
        for each in self.closed:
            counted[each.day] += each.logged
        return {
            day.start: day.auctions - counted[day.start]
            for day in ledger.view().days
            if ledger.last_delivery.new and ledger.deliveries in day.deliveries and day.timed
            if day.start <= self._last_closed and day.auctions > counted[day.start]
        }

    @cached_property
    def _last_closed(self) -> float:
        return max(map(_start, self.closed), default=-math.inf)

    def growth_from(self, earlier: "LiveHistory") -> Counter[float | None]:
        """Count by day the auctions that this history has gained since an earlier one."""
        gained = Counter[float | None]()
        for sign, history in ((1, self), (-1, earlier)):
            for each in (*history.closed, *history.records):
                gained[each.day] += sign * each.logged
        return +gained if gained.total() > 0 else Counter()

    def folded(self) -> "LiveHistory":
        """Return the history with all its closed days as one record, so that it stops growing."""
        if len(self.closed) < 2:
            return self
        total = self.carried(summed(self._with_errors(self.closed)))
        return replace(self, closed=total.closed, errors=total.errors)

    @classmethod
    def carried(cls, total: DayRecord) -> Self:
        """Return a history that starts from the total of earlier days."""
        return cls((), (ClosedDay.of(total),), {month_of(total): as_stored(total.errors)})

    def body(self) -> Document:
        """Return the history as a JSON object, which `parse` reads."""
        closed = {name: [getattr(each, name) for each in self.closed] for name in _COLUMNS}
        closed["marks"] = list(map(_in_hex, closed["marks"]))
        return {
            "currency": self.currency,
            "records": [stored(each) | {"marks": _in_hex(each.marks)} for each in self.records],
            "closed": closed,
            "months": {month: packed(errors) for month, errors in self.errors.items()},
        }

    @classmethod
    def parse(cls, body: Document) -> Self:
        def record(own: Document) -> StoredDay:
            errors = unpacked(own["errors"], _NO_ERRORS.shape)
            return restore(StoredDay, own, errors=errors, marks=_from_hex(own["marks"]))

        errors = {month: unpacked(text, _NO_ERRORS.shape) for month, text in body["months"].items()}
        columns = body["closed"] | {"marks": list(map(_from_hex, body["closed"]["marks"]))}
        rows = zip(*(columns[name] for name in _COLUMNS), strict=True)
        days = [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
        closed = msgspec.convert(days, tuple[ClosedDay, ...], strict=False)
        return cls(tuple(map(record, body["records"])), closed, errors, body["currency"])

    def document(self) -> Document:
        return seal(FORMAT, VERSION, self.body())


def _start(record: DayRecord) -> float:
    return -math.inf if record.day is None else record.day


def _by_day(records: Iterable[StoredDay]) -> list[list[StoredDay]]:
    groups = itertools.groupby(records, lambda each: each.day if each.timed else each)
    return [list(group) for _, group in groups]


def _one_day(parts: Sequence[StoredDay]) -> DayRecord:
    return parts[0] if len(parts) == 1 else summed(parts).as_one_day()


def month_of(record: DayRecord) -> str:
    """Return a record's month, such as `2026-03`, or an empty text if it has no date."""
    return time_text(record.day)[:7] if record.day is not None and is_moment(record.day) else ""


def _by_month(days: Iterable[ClosedDay]) -> dict[str, list[ClosedDay]]:
    months = defaultdict(list)
    for day in days:
        months[month_of(day)].append(day)
    return months


def _in_hex(marks: Iterable[int]) -> list[str]:
    return [f"{each:016x}" for each in marks]


def _from_hex(marks: Iterable[str]) -> tuple[int, ...]:
    return tuple(int(each, 16) for each in marks)


def load_history(source: Saved) -> LiveHistory:
    """Load a history from its path or its JSON. If there is none yet, return an empty one."""

    def parse(body: Document) -> LiveHistory:
        if body["version"] > 1:
            return LiveHistory.parse(body)
        records = [stored(StoredDay()) | each for each in body["records"]]
        empty = LiveHistory(currency=body["currency"]).body()
        old = LiveHistory.parse(empty | {"records": records})
        return replace(old, records=tuple(each.as_one_day() for each in old.records))

    return load_saved(source, "history", FORMAT, VERSION, parse) or LiveHistory()
