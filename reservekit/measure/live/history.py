"""The history of live floors: no auction counts twice, however often a log is given."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reservekit.core.arrays import round_total
from reservekit.core.reports.shared import Interval, Lift
from reservekit.market.track_record import MARKS, Record
from reservekit.measure.day_effects import t_quantile
from reservekit.measure.experiments.running_total import sequence_interval
from reservekit.measure.live.lifts import UNITS_FOR_AN_INTERVAL, ratio_bounds


@dataclass(frozen=True, eq=False)
class Piece:
    """A new log's record of the day at this `place` in its calendar.

    `marks_held` has the stored records' marks that are among its auctions. It is None if the log
    has no auction key, as its auctions cannot then be told from like ones.
    """

    place: int
    record: Record
    marks_held: frozenset[int] | None

    def overlaps(self, old: Record) -> bool:
        new = self.record
        if new.fingerprint == old.fingerprint:
            return True
        held = len((self.marks_held or frozenset()) & set(old.marks))
        if not (new.timed and old.timed):
            return bool(set(new.files) & set(old.files)) or 2 * held >= MARKS
        if new.first > old.last or new.last < old.first:
            return False
        # Marks are the lowest hashes, so any of these that is low enough would be among the old.
        would_show = bool(new.marks and old.marks) and new.marks[0] <= old.marks[-1]
        return self.marks_held is None or held > 0 or not would_show


def with_pieces(records: Sequence[Record], pieces: Sequence[Piece]) -> tuple[list[Record], int]:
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


def by_period(records: Sequence[Record]) -> list[Record]:
    """One record for each day. A log with no times is a period by itself."""
    groups = itertools.groupby(records, lambda r: r.day if r.timed else r.fingerprint)
    return [summed(list(group)) for _, group in groups]


def summed(records: Sequence[Record]) -> Record:
    totals: Any = {name: sum(getattr(each, name) for each in records) for name in Record.ADDITIVE}
    return replace(records[-1], units=max(each.units for each in records), **totals)


def lift_in(record: Record) -> Lift:
    if not record.baseline > 0:
        return {"lift": None, "lift_ci95": None}
    lift, interval = record.gain / record.baseline, None
    if record.units >= UNITS_FOR_AN_INTERVAL:
        error = float(np.linalg.norm(record.errors[0] - lift * record.errors[1])) / record.baseline
        reach = t_quantile(0.975, record.units - 1) * error
        low, high = ratio_bounds(np.array(lift), np.array(reach))
        interval = round_total(float(low)), round_total(float(high))
    return {"lift": round_total(lift), "lift_ci95": interval}


def running_interval(periods: Sequence[Record]) -> Interval | None:
    """For the lift over all of them. It holds on every night at once."""
    scale = next((v for each in periods if (v := float(each.errors[0] @ each.errors[0])) > 0), 0.0)
    total = summed(periods)
    return sequence_interval(total.gain, total.baseline, total.errors, scale, total.units)
