"""The days of a log: the periods within which prices move together."""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints, run_starts
from reservekit.market.auctions import Auctions

_DAY = 86_400.0
_MOST_NUMBERED = 1_000
_DATES_AS_NUMBERS = (1900_01_01, 2100_12_31)


@dataclass(frozen=True)
class Calendar:
    """`days` has, in order, each whole number of `length`s at which some auction ran."""

    length: float
    days: Floats

    def __len__(self) -> int:
        return len(self.days)

    def day(self, batch: Auctions) -> Ints:
        """Each auction's place in `days`."""
        return np.searchsorted(self.days, np.floor(batch.all_times / self.length))

    @staticmethod
    def day_length(first: float, last: float) -> float:
        """Times are seconds, and days are UTC's. But 3 and 20260105 can only name a period."""
        low, high = _DATES_AS_NUMBERS
        is_numbered = last < low and last - first <= _MOST_NUMBERED
        return 1.0 if is_numbered or low <= first <= last <= high else _DAY

    @staticmethod
    def ends(batch: Auctions) -> Floats:
        """The first and the last time, or nothing for an empty batch."""
        times = batch.all_times
        return np.array([times.min(), times.max()]) if len(times) else times

    @staticmethod
    def days_in(length: float, batch: Auctions) -> Floats:
        days = np.floor(batch.all_times / length)
        return np.unique(days[run_starts(days)])
