"""Measures a live log day by day. Every live lift that reservekit reports comes from here."""

from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import without_name
from reservekit.core.reports.live import Prices
from reservekit.core.warnings import Notice
from reservekit.live.arms.sides import Sides
from reservekit.live.measurement import warnings
from reservekit.live.measurement.day.bias import BiasEvidence
from reservekit.live.measurement.day.measure import (
    MeasuredDay,
    RulesFor,
    SharedFacts,
    measure_day,
    require_few,
)
from reservekit.live.measurement.day.passes import run_by_day
from reservekit.live.measurement.day.revenue import LoggedRevenue
from reservekit.live.measurement.deployment import Deployment
from reservekit.live.measurement.earnings import Earnings
from reservekit.live.measurement.records import DayRecord, summed
from reservekit.logs.reader import Reading
from reservekit.market.arm_labels import ARMS, CONTROL
from reservekit.market.calendar import in_seconds
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable

_BYTES_PER_CELL = 1024
_LEAST_OF_A_DAY = 0.01  # A day with less than this share of the busiest one is not a real day.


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
    sides: Sides  # The arms of the whole log.
    revenue_of: LoggedRevenue
    deployed: Deployment | None
    no_floors: int  # The number of auctions that Prebid had no floors for.
    flaws: list[Notice | None]  # Warnings about the log that bear on its lift.


def prices_of(reading: Reading, stated: str = "auto") -> Prices:
    """Say whether a log's prices are for a thousand auctions or for one, unless it is `stated`."""
    return "cpm" if stated == "cpm" or (stated == "auto" and reading.facts.is_cpm) else "each"


def measure_days(reading: Reading, settings: LiveSettings, nightly: bool = False) -> Measurement:
    """Measure the floors against their control on each day of a log.

    The log must be read with `Needs(served_floors=True, paid=True)`. `nightly` says that it is one
    of a series, which makes the tests for a loss stricter and changes no record.
    """
    log, blanks, facts = reading.log, _blank_records(reading), reading.facts
    rules_for = _rules(log, settings, facts.has_floors, has_paid := facts.has_paid)
    days, biases = _days_of(log, blanks, rules_for, facts.has_arms)
    records = [days[at].record if at in days else blank for at, blank in enumerate(blanks)]

    # What follows is about the log as a whole, and changes no record.
    require_few(labels := sorted({label for day in days.values() for label in day.labels}))
    sides, revenue_of = rules_for(labels)
    says_paid = all(day.rules.revenue_of.says_paid for day in days.values() if day.record.baseline)
    revenue_of = replace(revenue_of, says_paid=has_paid and says_paid)
    if sides.labels is not None:
        days = {at: _among_named_days(day) for at, day in days.items()}
        biases = {at: flaw for at, flaw in biases.items() if not days[at].rules.sides.guesses}
    sound = [day.evidence for day in days.values() if day.record.periods]
    if bias := BiasEvidence.of_all(sound).flaw if len(sound) > 1 else None:
        days = {at: day.left_out() for at, day in days.items()}
    elif biases:
        bias = warnings.on_some_days(biases[max(biases)], len(biases), len(days))
    logged = np.array([record.logged for record in records])
    # Wrong clocks may date a few rows later.
    last_day = int(np.flatnonzero(logged >= _LEAST_OF_A_DAY * logged.max())[-1])
    earnings, deployed = Earnings(log, days, last_day, nightly), _deployment(log, settings, sides)
    flaws = [
        bias or warnings.no_control(reading, sides, earnings),
        None if bias else warnings.missed_floors(earnings),
        warnings.unsold_maybe_missing(reading, earnings),
        warnings.unknown_floors(reading, sides, revenue_of, deployed.name if deployed else None),
    ]
    missed = sum(day.no_floors for day in days.values())
    return Measurement(records, last_day, earnings, sides, revenue_of, deployed, missed, flaws)


def measure_log(log: AuctionLog, settings: LiveSettings) -> DayRecord:
    """Return the sum of the days' records, for auctions that no longer have their `Reading`."""
    has_floors = bool(log.total(lambda batch: int(batch.floor.any())))
    blanks = [DayRecord()] * (len(log.calendar) if log.has_times else 1)
    days, _ = _days_of(log, blanks, _rules(log, settings, has_floors, True), False)
    return summed(day.record for day in days.values())


def _deployment(log: AuctionLog, settings: LiveSettings, sides: Sides) -> Deployment | None:
    if settings.table is None:
        return None
    return Deployment.of(settings.table_name, settings.table, sides, log.names)


def _rules(log: AuctionLog, settings: LiveSettings, has_floors: bool, has_paid: bool) -> RulesFor:
    def rules_for(labels: list[str]) -> tuple[Sides, LoggedRevenue]:
        sides, floors = Sides.of(labels, settings.control), None
        if (sides.labels is None or not has_floors) and (own := _deployment(log, settings, sides)):
            sides, floors = own.sides, None if sides.labels is None else own.floor_of
        return sides, LoggedRevenue(log.rule, settings.seller_value, floors, has_paid)

    return rules_for


def _days_of(
    log: AuctionLog, blanks: list[DayRecord], rules_for: RulesFor, has_arms: bool
) -> tuple[dict[int, MeasuredDay], dict[int, Notice]]:
    """Measure the days that have auctions. Also return the flaws that left some with no lift."""
    keys = [without_name(key).rank("dense").to_numpy() for key in log.names.segments]
    codes = np.array(keys, np.int64).reshape(-1, segments := log.names.segment_count)
    log.require_memory(_BYTES_PER_CELL * len(blanks) * segments, "a sum for each day and segment")
    length = log.calendar.length if log.has_times else None
    facts = SharedFacts(rules_for, codes, length, log.first_price, log.require_memory)
    found = run_by_day(log, [measure_day(facts, blank) for blank in blanks])
    days = {at: day for at, day in enumerate(found) if day is not None}
    biases = {at: flaw for at, day in days.items() if (flaw := day.evidence.flaw)}
    if has_arms:
        unnamed = [at for at, day in days.items() if day.record.periods and day.rules.sides.guesses]
        biases |= dict.fromkeys(unnamed, warnings.BLANK_ARMS)
    return {at: day.left_out() if at in biases else day for at, day in days.items()}, biases


def _blank_records(reading: Reading) -> list[DayRecord]:
    """Return a record with nothing but its date for each day of a log."""
    log, has_column = reading.log, reading.facts.time_column is not None
    if not log.has_times:
        return [DayRecord()]
    dated = {file.day for file in reading.plan.files} if reading.parsed else ()
    days = in_seconds(log.calendar.days * log.calendar.length).tolist()
    return [DayRecord(day, has_column and day not in dated) for day in days]


def _among_named_days(day: MeasuredDay) -> MeasuredDay:
    """Leave out a day that names no arm and has no lift, since its auctions are no control."""
    if day.rules.sides.labels is not None or day.record.periods:
        return day
    return replace(day.left_out(), served=day.served.sum(axis=0) * np.array([[0], [1]]))
