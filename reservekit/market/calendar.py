"""Auction times, and their grouping into days for estimates that allow for day-to-day swings."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, run_lengths, run_starts
from reservekit.market.auctions import Auctions

DAY = 86_400.0
MOST_NUMBERED = 1_000
_DATES_AS_NUMBERS = (1900_01_01, 2100_12_31)
_YEAR_1980, _YEAR_2200 = 315_532_800, 7_258_118_400
_YEAR_10000 = 253_402_300_800


def in_seconds(times: Floats) -> Floats:
    """The times in Unix seconds, where a number such as 20260105 is read as that day's midnight."""
    is_date = (times >= _DATES_AS_NUMBERS[0]) & (times <= _DATES_AS_NUMBERS[1])
    if not is_date.any():
        return times
    year, rest = np.divmod(np.where(is_date, times, 1970_01_01).astype(np.int64), 10_000)
    months = ((year - 1970) * 12 + rest // 100 - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + rest % 100 - 1
    return np.where(is_date, days * DAY, times)


def is_moment(seconds: float) -> bool:
    """Whether a number is a real date or time, and not a counter such as round 3."""
    return _DATES_AS_NUMBERS[0] <= seconds < _YEAR_10000


def is_recent(seconds: Floats) -> Flags:
    """Which times lie between 1980 and 2200. A clock that was never set gives 1970."""
    return (seconds >= _YEAR_1980) & (seconds < _YEAR_2200)


def time_text(seconds: float) -> str:
    if not is_moment(seconds):
        return f"{seconds:.12g}"
    return datetime.fromtimestamp(seconds // 1, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True)
class Calendar:
    """The days on which a log has auctions, sorted. A day's number is time // `length`."""

    length: float
    days: Floats

    def __len__(self) -> int:
        return len(self.days)

    def day(self, batch: Auctions) -> Ints:
        """For each auction, the index of its day in the sorted list of the log's days."""
        days = np.floor(batch.all_times / self.length)
        starts = run_starts(days)  # Most logs are in order of time.
        return np.repeat(np.searchsorted(self.days, days[starts]), run_lengths(starts, len(days)))

    @staticmethod
    def day_length(first: float, last: float) -> float:
        """How long a day is in the log's times: 86,400 seconds, or 1 if the times number days."""
        low, high = _DATES_AS_NUMBERS
        is_numbered = last < low and last - first <= MOST_NUMBERED
        return 1.0 if is_numbered or low <= first <= last <= high else DAY
