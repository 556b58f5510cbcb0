"""The ledger's days: what is recorded of each, which are strays, and which stay open."""

import statistics
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

from reservekit.live.ledger.rows import Dating, IdRange
from reservekit.market.calendar import DAY, is_moment, time_text

OPEN_DAYS = 40
"""The ledger keeps this many days that have real traffic open, and every day between them."""
_REAL_SHARE = 0.05
_NEAR, _FAR = 3, 35
"""Gaps in days, after which a little traffic is taken for a wrong clock."""
_SMALL_IF_NEAR, _SMALL_IF_FAR = 0.2, 0.5
_YEAR_1980 = 315_532_800


@dataclass(frozen=True)
class DayFile:
    """One Parquet file of a day's rows. A large day has several, each for a range of ids."""

    name: str
    ids: IdRange
    rows: int
    size: int
    checksum: int


@dataclass(frozen=True)
class LedgerDay:
    """One open day of the ledger, in UTC."""

    start: float
    auctions: int
    digest: str  # Of its auctions alone, and so the same however they were delivered.
    former_digests: tuple[str, ...]
    labels: tuple[str, ...]  # The arms of its auctions, with "" for those that have none.
    deliveries: frozenset[int]  # Those in which its auctions first came.
    first: float  # The times of its earliest and latest auctions.
    last: float
    clock: Dating  # The best way in which the time of any of its auctions is known.
    columns: tuple[str, ...]  # Those of floor, arm, paid, value and weight that its files had.
    has_paid: bool  # Whether all of its files had the prices paid.
    files: tuple[DayFile, ...]
    is_stray: bool = False

    @property
    def timed(self) -> bool:
        """Whether the log's rows say when the auctions ran. Otherwise their files dated them."""
        return self.clock <= Dating.DATE

    @property
    def digests(self) -> tuple[str, ...]:
        """Every digest that the day has had, ending with its present one."""
        return (*self.former_digests, self.digest)

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.files)


def day_text(start: float) -> str:
    return time_text(start)[:10] if is_moment(start) else f"day {start:.12g}"


def with_strays_marked(
    days: Sequence[LedgerDay], length: float, now: float
) -> tuple[LedgerDay, ...]:
    """Mark the days that a wrong clock probably made. `length` is that of a day.

    The days are taken in runs with no long gap. A run is stray if it is small and follows a gap, or
    is far ahead of days that are still arriving, or lies in the future. So is a date near 1970.
    A day stops being a stray once the log has gone past it.
    """
    strays: set[float] = set()
    if length == DAY and 2 * sum(d.auctions for d in days if d.start >= _YEAR_1980) > sum(
        day.auctions for day in days
    ):
        strays = {day.start for day in days if day.start < _YEAR_1980}
    runs: list[list[LedgerDay]] = []
    for day in (each for each in days if each.start not in strays):
        step = length * (1 if day.start > now + DAY else _NEAR)
        if runs and day.start - runs[-1][-1].start <= step:
            runs[-1].append(day)
        else:
            runs.append([day])
    real: list[LedgerDay] = []
    for run in runs:
        if real and _is_stray(run, real, length, now):
            strays |= {day.start for day in run}
            continue
        least = _SMALL_IF_NEAR * _usual_size(real + run)
        strays |= {day.start for day in run if day.start > now + DAY and day.auctions < least}
        real += [day for day in run if day.start not in strays]
    passed = {day.start for run in runs for day in run if real and day.start < real[-1].start}
    return tuple(replace(day, is_stray=day.start in strays - passed) for day in days)


def _is_stray(
    run: Sequence[LedgerDay], before: Sequence[LedgerDay], length: float, now: float
) -> bool:
    share = sum(day.auctions for day in run) / _usual_size(before)
    if run[0].start > now + DAY:
        return before[-1].start <= now + DAY or share < _SMALL_IF_FAR
    if run[0].start - before[-1].start <= _FAR * length:
        return share < _SMALL_IF_NEAR
    is_overtaken = len(run) == 1 and min(before[-1].deliveries) > max(run[0].deliveries)
    return share < _SMALL_IF_FAR or (is_overtaken and len(before) > 1)


def _usual_size(days: Sequence[LedgerDay]) -> float:
    """The auctions on the day of the median auction, which many tiny days do not bring down."""
    sizes = sorted(day.auctions for day in days[-OPEN_DAYS:])
    totals = list(accumulate(sizes))
    return sizes[bisect_left(totals, totals[-1] / 2)]


def window_start(days: Sequence[LedgerDay]) -> float | None:
    """Return the start of the oldest day to keep open, or None if every day should stay open."""
    if not (days := [day for day in days if not day.is_stray]):
        return None
    least = _REAL_SHARE * statistics.median(day.auctions for day in days)
    real = [day for day in days if day.auctions >= least]
    return real[-OPEN_DAYS].start if len(real) >= OPEN_DAYS else None
