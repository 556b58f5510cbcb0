"""Measures a live log day by day. Every live lift that reservekit reports comes from here."""

from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Floats, round_sig
from reservekit.core.errors import InputError
from reservekit.core.reports.live import Prices
from reservekit.core.warnings import Notice
from reservekit.live.arms.assignment import MOST_LABELS, distinct_labels
from reservekit.live.arms.prices import LoggedRevenue
from reservekit.live.arms.sides import Sides
from reservekit.live.measurement import warnings
from reservekit.live.measurement.deployment import Deployment
from reservekit.live.measurement.lifts import UNIT_BUCKETS, Earnings, LiveLayout, Side, Sum
from reservekit.live.measurement.records import DayRecord
from reservekit.live.saved import as_stored, ten_digits
from reservekit.logs.parse.column_names import folded
from reservekit.logs.reader import Reading
from reservekit.market.arm_labels import ARMS, CONTROL, NO_FLOORS
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import in_seconds
from reservekit.market.policies.table import ReserveTable


@dataclass(frozen=True)
class LiveSettings:
    """What a day's record depends on, besides its auctions and the keys they were read with.

    `table` is the deployed table. It matters only to a log that lacks its floors or its arms.
    """

    control: str = ARMS[CONTROL]
    seller_value: float = 0.0
    table: ReserveTable | None = None
    table_name: str = "the table"


@dataclass(frozen=True, eq=False)
class Measurement:
    """A live log's record for each day, and what `monitor` reports about the log as a whole."""

    records: list[DayRecord]  # One for each day of the log's calendar, or one if it has no times.
    last_day: int  # The index of the last day with real traffic.
    earnings: Earnings
    sides: Sides
    revenue_of: LoggedRevenue
    deployed: Deployment | None
    no_floors: int  # The number of auctions that Prebid had no floors for.
    flaws: list[Notice | None]  # Warnings about the log that bear on its lift.


def prices_of(reading: Reading, stated: str = "auto") -> Prices:
    """Say whether a log's prices are for a thousand auctions or for one, unless it is `stated`."""
    layout = reading.plan.layout
    is_cpm = layout.preset or "cpm" in folded(layout.prices[0])
    return "cpm" if stated == "cpm" or (stated == "auto" and is_cpm) else "each"


def measure_days(reading: Reading, settings: LiveSettings, nightly: bool = False) -> Measurement:
    """Measure the floors against their control on each day of a log.

    The log must be read with `Needs(served_floors=True, paid=True)`. `nightly` says that it is one
    of a series, which makes the tests for a loss stricter and changes no record.
    """
    log, table = reading.log, settings.table
    if len(labels := distinct_labels(log)) >= MOST_LABELS:
        raise InputError(
            f"the log's column of arms has {MOST_LABELS:,} values or more", "Check --arm-col."
        )
    sides, deployed = Sides.of(labels, settings.control), None
    if table is not None:
        deployed = Deployment.of(settings.table_name, table, sides, log.names)
        sides = deployed.sides
    lacks_floors = sides.labels is not None and not reading.plan.has_floors
    floors = deployed.floor_of if lacks_floors and deployed else None
    has_paid = all(file.layout.hints.paid for file in reading.plan.files)
    revenue_of = LoggedRevenue(log.rule, settings.seller_value, floors).fitted_to(log, has_paid)
    unknown = warnings.unknown_floors(
        reading, sides, revenue_of, deployed.name if deployed else None
    )
    calendar = log.calendar if log.has_times else None
    live = LiveLayout(sides, revenue_of, calendar, log.names.segment_count)
    earnings = Earnings.of(log, live, nightly)
    no_floors = warnings.without_floors(log, live) if NO_FLOORS in labels else np.zeros((2, 1))
    bias = warnings.misplaced_unsold(earnings.sums, sides, no_floors)
    bias = bias or warnings.unfair_control(log, live)
    if bias := bias or warnings.unsold_surely_missing(log, live, earnings.sums):
        earnings = Earnings.of(log, replace(live, sides=Sides(sides.arms, {})), nightly)
    flaws = [
        bias or warnings.no_control(reading, sides, earnings),
        warnings.unsold_maybe_missing(reading, earnings.sums),
        unknown,
    ]
    records = _records(earnings, _dates(reading))
    missed, last_day = int(no_floors[0].sum()), earnings.sums.last_day
    return Measurement(records, last_day, earnings, sides, revenue_of, deployed, missed, flaws)


def _dates(reading: Reading) -> list[DayRecord]:
    log, plan = reading.log, reading.plan
    if not log.has_times:
        return [DayRecord()]
    calendar, dated = log.calendar, [file.day for file in plan.files]

    def ends(batch: Auctions) -> Floats:
        found = np.full((2, len(calendar)), np.inf)
        for row, sign in zip(found, (1, -1), strict=True):
            np.minimum.at(row, calendar.day(batch), sign * in_seconds(batch.all_times))
        return found

    days = in_seconds(calendar.days * calendar.length).tolist()
    return [
        DayRecord(day, True, first, -last)
        if plan.time_column and day not in dated
        else DayRecord(day)
        for day, first, last in zip(days, *log.fold(ends, np.minimum.reduce).tolist(), strict=True)
    ]


def _records(earnings: Earnings, dates: list[DayRecord]) -> list[DayRecord]:
    own, records = earnings.by_day, []
    totals = round_sig(own.totals.ravel(), 10).reshape(own.totals.shape)
    for at, logged in enumerate(earnings.sums.by_cell[Sum.AUCTIONS].sum(axis=(0, 2))):
        control, floors = np.pad(
            own.errors[:, at], ((0, 0), (0, UNIT_BUCKETS - own.errors.shape[2]))
        )
        count, weight, revenue, sold, floor, _ = totals[:, :, at].tolist()
        record = replace(
            dates[at],
            logged=int(logged),
            auctions=int(count[Side.FLOORS]),
            control_auctions=int(count[Side.CONTROL]),
            units=int(own.units[at]),
            weight=weight[Side.FLOORS],
            gain=ten_digits(revenue[Side.FLOORS] - revenue[Side.CONTROL]),
            baseline=revenue[Side.CONTROL],
            sold=sold[Side.FLOORS],
            control_sold=sold[Side.CONTROL],
            floor=floor[Side.FLOORS],
            errors=as_stored(np.array([floors - control, control])),
        )
        records.append(record.as_one_day())
    return records
