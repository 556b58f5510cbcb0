"""What live floors earned on one day or over many, and the running total of those records.

Records add up. A month's or a year's record has the same fields as a day's, and gives the same
running total as its days would.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.reports.live import AUCTIONS_IN_A_PRICE, Prices, RunningTotal
from reservekit.core.reports.shared import Interval, Lift
from reservekit.live.measurement.lifts import (
    UNIT_BUCKETS,
    lift_bounds,
    lift_section,
    reported_interval,
)
from reservekit.live.saved import ten_digits
from reservekit.market.calendar import DAY
from reservekit.market.log import AuctionLog
from reservekit.measure.estimate import Estimate, critical_value, divide, from_residuals

_MISSES = 0.05  # The chance that the running total's interval ever misses the true lift.
_LEAST_BUCKETS = 10
_LEAST_OF_IMPLIED, _RARE = 0.6, 4.0  # A share of a variance, and a number of standard deviations.
_LAST_PART = 0.25
_ADDITIVE = (
    *("logged", "auctions", "control_auctions", "weight", "gain", "baseline"),
    *("sold", "control_sold", "floor", "errors", "periods"),
)


@dataclass(frozen=True, eq=False)
class DayRecord:
    """What the floors earned against the control on one day, or on several days summed.

    Every field after `logged` leaves out traffic that had no control to compare with. `errors` has
    each bucket of users' contribution to the error of `gain` (row 0) and of `baseline` (row 1).
    """

    day: float | None = None  # The time at which the (last) day began, if the log has dates.
    timed: bool = False  # Whether the log said when each auction ran.
    first: float = 0.0  # The time of the day's first auction,
    last: float = 0.0  # and of its last, or 0 if it is not timed.
    logged: int = 0  # The number of all the day's auctions.
    auctions: int = 0
    control_auctions: int = 0
    units: int = 0  # The number of buckets with auctions on the smaller side.
    weight: float = 0.0
    gain: float = 0.0
    baseline: float = 0.0  # What the auctions with floors would have earned in the control.
    sold: float = 0.0
    control_sold: float = 0.0
    floor: float = 0.0
    errors: Floats = field(default_factory=lambda: np.zeros((2, UNIT_BUCKETS)))
    periods: int = 0  # The number of days in it that have a lift,
    scale: float = 0.0  # and the variance of the first one's gain.

    @property
    def end(self) -> float | None:
        """The latest time at which the record's last auction could have run, if that is known."""
        return self.last if self.timed else None if self.day is None else self.day + DAY

    @property
    def baseline_variance(self) -> float:
        return float(self.errors[1] @ self.errors[1])

    @property
    def ratio(self) -> Estimate:
        """The estimate of revenue with floors over revenue in the control, which is 1 + lift."""
        lift = float(divide(self.gain, self.baseline))
        residuals = divide(self.errors[0] - lift * self.errors[1], self.baseline)
        return from_residuals(1 + lift, residuals, self.units)

    @property
    def lift(self) -> Lift:
        """The lift with an ordinary 95% interval, which is meant to be looked at once."""
        return lift_section(divide(self.gain, self.baseline), *lift_bounds(self.ratio))

    def as_one_day(self) -> Self:
        """Return the record with `periods` and `scale` filled in as those of a single day."""
        scale = float(f"{self.errors[0] @ self.errors[0]:.6g}")
        return replace(self, periods=int(self.weight > 0), scale=scale)

    def last_part(self, log: AuctionLog) -> AuctionLog:
        """Return the auctions in the last quarter of this day, which had the newest floors."""
        if self.day is None:
            return log
        first, last = (self.first, self.last) if self.timed else (self.day, self.day)
        return log.during(last - _LAST_PART * (last - first), float(np.nextafter(last, np.inf)))


def summed(records: Iterable[DayRecord]) -> DayRecord:
    """Return the sum of records, which must come in the order of their days."""
    every = [DayRecord(), *records]
    totals: Any = {name: sum(getattr(each, name) for each in every) for name in _ADDITIVE}
    scale = next((each.scale for each in every if each.scale), 0.0)
    # Different days have auctions in different buckets, and those buckets have errors.
    errors = totals["errors"]
    filled = min(int(np.count_nonzero(side)) for side in (errors[1], errors.sum(axis=0)))
    last, units = every[-1], max(filled, *(each.units for each in every))
    return DayRecord(
        last.day, last.timed, last.first, last.last, units=units, scale=scale, **totals
    )


def running_total(records: Iterable[DayRecord], prices: Prices) -> RunningTotal | None:
    """Return the lift and the money gained over all the records, or None if none has a lift."""
    if not (total := summed(records)).periods:
        return None
    interval, per = _sequence_interval(total), AUCTIONS_IN_A_PRICE[prices]
    money = total.baseline / per
    return {
        "lift": total.lift["lift"],
        "lift_ci95": interval,
        "gain": ten_digits(total.gain),
        "money": ten_digits(total.gain / per),
        "money_ci95": interval and reported_interval(interval[0] * money, interval[1] * money),
        "periods": total.periods,
    }


def _sequence_interval(total: DayRecord) -> Interval | None:
    """Return a 95% interval for a running lift that stays valid however often it is looked at.

    This is the normal-mixture confidence sequence of Howard, Ramdas, McAuliffe and Sekhon (2021,
    arXiv 1810.08240), tuned to the variance of the first day.
    """
    if not total.baseline > 0 or total.units < _LEAST_BUCKETS:
        return None
    lift, margin, scale = total.gain / total.baseline, 0.0, total.scale
    if scale:
        control, floors = (1 + lift) * total.errors[1], total.errors.sum(axis=0)
        unseen = _unseen_variance(control, floors, total.auctions / max(total.control_auctions, 1))
        mixed = float(np.square(floors - control).sum()) + unseen + scale
        widening = float(critical_value(0.999, total.units - 1) / critical_value(0.999))
        margin = widening * math.sqrt(mixed * math.log(mixed / (scale * _MISSES**2)))
        margin /= total.baseline
    return reported_interval(max(lift - margin, -1.0), lift + margin)


def _unseen_variance(control: Floats, floors: Floats, odds: float) -> float:
    """Return the variance of the rare high prices that the control seems to have missed.

    A small control that has missed them has both a low mean and a low variance. The floors' side is
    `odds` times as large, so its errors show them, and imply what the control's variance should be.
    """
    rare = floors[floors > _RARE * floors.std()]
    lacking = _LEAST_OF_IMPLIED * odds * (floors @ floors) - control @ control
    return float(np.clip(lacking, 0, odds * (rare @ rare)))
