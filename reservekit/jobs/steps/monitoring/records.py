"""A live log's record of each of its days, for the history."""

from collections.abc import Sequence

import numpy as np

from reservekit.core.arrays import Digests, Flags, Floats, Ints, mix_bits, order_by, round_sig
from reservekit.jobs.steps.first_price.fingerprints import auction_words
from reservekit.logs.file_choice import containing_file
from reservekit.logs.parse.digests import digest_numbers
from reservekit.logs.reader import Reading
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import DAY, in_seconds
from reservekit.market.log import AuctionLog
from reservekit.market.track_record import BUCKETS, MARKS, Record
from reservekit.measure.live.cells import Live, Side, Sum
from reservekit.measure.live.earnings import Earnings
from reservekit.measure.live.history import Piece

_LAST_PART = 0.25

_Seen = tuple[Digests, Floats, tuple[Ints, Digests], set[tuple[int, int]]]
"""By day: the sum of the auctions' hashes, their first and last times, and their lowest hashes.

Last come the stored marks that were met, each with its day.
"""


def pieces_of(
    reading: Reading, live: Live, earnings: Earnings, stored: Sequence[Record]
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
        control, floors = np.pad(own.errors[:, at], ((0, 0), (0, BUCKETS - own.errors.shape[2])))
        count, weight, revenue, sold, floor, _ = totals[:, :, at].tolist()
        record = Record(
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


def end_of(record: Record) -> float | None:
    """When its last auction ran, at the latest."""
    return record.last if record.timed else None if record.day is None else record.day + DAY


def last_part(log: AuctionLog, record: Record) -> AuctionLog:
    """Of a record's day. The table was replaced at some time in it, and old files stay cached."""
    if record.day is None:
        return log
    first, last = (record.first, record.last) if record.timed else (record.day, record.day)
    return log.during(last - _LAST_PART * (last - first), float(np.nextafter(last, np.inf)))


def _seen(reading: Reading, live: Live, timed: Flags, stored: Sequence[Record]) -> _Seen:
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
    kept = np.arange(len(day)) - np.searchsorted(day, day) < MARKS
    return day[kept], words[kept]
