"""Estimates what one day's auctions with floors would have earned in the control.

In each stratum, the control shows what a unit of price level earns without the floors. Multiplied
by the levels of the auctions that had floors, that is their *baseline*, and the gain is what they
earned beyond it. Where every level is the same, this compares the two sides' plain means.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Floats, Ints, sum_by
from reservekit.core.errors import InputError
from reservekit.live.arms.assignment import MOST_LABELS, label_codes
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT, Sides
from reservekit.live.measurement.day.bias import BiasEvidence, blank_counts, evidence_of
from reservekit.live.measurement.day.levels import FOLDS, hour_levels, segment_levels
from reservekit.live.measurement.day.passes import Pass, Passes
from reservekit.live.measurement.day.revenue import LoggedRevenue, fitted
from reservekit.live.measurement.day.strata import SLOTS, Strata, is_lopsided
from reservekit.live.measurement.lifts import UNIT_BUCKETS, Side, Sum, bucket_of, side_of, sums_by
from reservekit.live.measurement.records import DayRecord
from reservekit.live.saved import as_stored, ten_digits
from reservekit.market.arm_labels import SKIPPED, had_no_floors
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import in_seconds

_HOURS = 24
_BYTES_IN_A_SUM = 64  # Allowing for the copies that threads hold.

RulesFor = Callable[[list[str]], tuple[Sides, LoggedRevenue]]
"""Given a day's arm labels, returns the rules for its auctions' arms and revenue."""


@dataclass(frozen=True, eq=False)
class SharedFacts:
    """What the days of one log have in common."""

    rules_for: RulesFor
    keys: Ints  # (keys, segments): the code of each segment's value.
    day_length: float | None  # None if the log has no times.
    first_price: bool
    require_memory: Callable[[float, str], None]


@dataclass(frozen=True, eq=False)
class DayRules:
    """The rules for finding the arm, revenue and time of day of one day's auctions.

    They hold no auctions, so they are cheap to send to Spark's executors.
    """

    sides: Sides
    revenue_of: LoggedRevenue
    day_length: float | None  # None if the auctions have no time of day.

    def slot(self, batch: Auctions) -> Ints:
        if self.day_length is None:
            return np.zeros(len(batch), np.int64)
        days = batch.all_times / self.day_length
        return np.minimum((days - np.floor(days)) * SLOTS, SLOTS - 1).astype(np.int64)

    def moment(self, batch: Auctions) -> Ints:
        """Return one index for each auction's round and time of day."""
        rounds = self.sides.rounds
        return self.slot(batch) + (SLOTS * label_codes(batch, rounds, 0) if rounds else 0)

    def stratum(self, batch: Auctions, strata: Strata) -> Ints:
        if (shape := strata.shape) == (1, 1):
            return np.zeros(len(batch), np.int64)
        return strata.stretches.take(self.moment(batch)) * shape[1] + strata.classes[batch.segment]

    def terms(self, batch: Auctions) -> list[Floats]:
        """Return what each auction adds to each `Sum`."""
        weight, (revenue, sold) = batch.weight, self.revenue_of(batch)
        weighted = (weight * each for each in (revenue, sold, self.revenue_of.floor(batch)))
        return [np.ones(len(batch)), weight, *weighted, (batch.top == 0) * 1.0]


@dataclass(frozen=True, eq=False)
class MeasuredDay:
    """One day's record, and the sums behind it that a report on a longer log needs."""

    record: DayRecord
    labels: list[str]
    rules: DayRules
    strata: Strata
    sums: Floats  # (`Sum`, arms, strata), as logged.
    by_arm: Mapping[str, DayRecord]  # Each arm with floors against the control.
    sizes: Floats  # (`Side`, segments): the number of auctions.
    served: Floats  # (2, `SLOTS`): the auctions that had an arm, and those that lacked one.
    no_floors: int  # The number of auctions that Prebid had no floors for.
    evidence: BiasEvidence

    @property
    def by_side(self) -> Floats:
        """The sums of the control and of the floors, as (`Sum`, 2, strata)."""
        return _by_side(self.sums)

    def left_out(self) -> "MeasuredDay":
        """Return the day with none of its auctions on either side, and so with no lift."""
        own, sizes = self.record, self.sizes.sum(axis=0) * np.eye(len(Side))[Side.NEITHER, :, None]
        record = DayRecord(own.day, own.timed, own.first, own.last, own.logged)
        return replace(self, record=record, sums=self.sums * 0, by_arm={}, sizes=sizes)


def measure_day(facts: SharedFacts, blank: DayRecord) -> Passes[MeasuredDay | None]:
    """Measure one day, or return None if it has no auctions. `blank` has its `day` and `timed`."""
    if (found := (yield Pass(_survey, _merged_survey))) is None:
        return None
    labels, first, last = found
    require_few(labels)
    sides, revenue_of = facts.rules_for(labels)
    revenue_of = yield from fitted(revenue_of, sides)
    rules = DayRules(sides, revenue_of, facts.day_length if first < last else None)
    segments, moments = facts.keys.shape[1], SLOTS * (max(sides.rounds.values(), default=0) + 1)

    def count(batch: Auctions) -> list[Floats]:
        side, bucket, terms = side_of(sides.arm(batch)), bucket_of(batch), rules.terms(batch)
        in_fold = np.where(side == Side.NEITHER, -1, bucket % FOLDS * segments + batch.segment)
        moment = rules.moment(batch)
        places = (moment, moments), (bucket, UNIT_BUCKETS)
        counted = batch.weight > 0
        if SKIPPED in labels and SKIPPED not in (sides.labels or ()):
            counted &= label_codes(batch, {SKIPPED: 0}, 1) == 1  # They lack floors on purpose.
        return [
            sums_by(side * segments + batch.segment, len(Side) * segments, terms),
            sums_by(in_fold, FOLDS * segments, terms[Sum.WEIGHT : Sum.SOLD]),
            np.count_nonzero(had_no_floors(batch)) * np.ones(()),
            *(sum_by(side * size + place, counted, len(Side) * size) for place, size in places),
            blank_counts(batch, sides, side, batch.segment, segments),
            blank_counts(batch, sides, side, moment % SLOTS, SLOTS),
        ]

    by_segment, by_fold, no_floors, by_time, by_bucket, *blanks = yield Pass(count)
    by_segment, by_time = by_segment.reshape(len(Sum), -1, segments), by_time.reshape(3, -1, SLOTS)
    sizes = by_segment[Sum.AUCTIONS].copy()
    strata = Strata.of(by_time[:2], sizes[:2], by_bucket.reshape(3, -1)[:2], facts.keys)
    level = yield from _levels(rules, by_fold.reshape(2, FOLDS, -1), facts.keys)
    sums, by_user = yield from _compared(facts, rules, strata, level)
    if segments > 1 and is_lopsided(*_by_side(by_user)[::2]):
        strata = strata.by_every_segment(sizes[:2])
        sums, by_user = yield from _compared(facts, rules, strata, level)
    evidence = yield from evidence_of(
        sides,
        facts.first_price,
        by_segment,
        (blanks[0], blanks[1]),
        lambda batch: strata.stretches.take(rules.moment(batch)),
        strata.shape[0],
    )
    blank = replace(blank, logged=int(sizes.sum()))
    blank = replace(blank, first=first, last=last) if blank.timed else blank
    by_arm = {
        name: _record(blank, sums[:, [IN_CONTROL, at]], by_user[:, [IN_CONTROL, at]])
        for at, name in enumerate(sides.arms[1:], 1)
    }
    record = _record(blank, _by_side(sums), _by_side(by_user))
    served = np.array([by_time[:2].sum(axis=(0, 1)), by_time[Side.NEITHER].sum(axis=0)])
    missed = int(no_floors)
    return MeasuredDay(record, labels, rules, strata, sums, by_arm, sizes, served, missed, evidence)


def _compared(
    facts: SharedFacts, rules: DayRules, strata: Strata, level: Callable[[Auctions, Ints], Floats]
) -> Passes[tuple[Floats, Floats]]:
    """Return each `Sum` by arm and stratum, and the weight, revenue and level by bucket too."""
    shape = len(rules.sides.arms), math.prod(strata.shape)
    cells = math.prod(shape)
    most = max(3 * cells * UNIT_BUCKETS, 4 * strata.shape[0] * len(strata.classes))
    facts.require_memory(_BYTES_IN_A_SUM * most, "a sum for each arm and part of a day")

    def measure(batch: Auctions) -> list[Floats]:
        arm, bucket, terms = rules.sides.arm(batch), bucket_of(batch), rules.terms(batch)
        cell = np.where(arm == LEFT_OUT, -1, arm * shape[1] + rules.stratum(batch, strata))
        own = terms[Sum.WEIGHT], terms[Sum.REVENUE], batch.weight * level(batch, bucket)
        place = np.maximum(cell * UNIT_BUCKETS + bucket, -1)
        return [sums_by(cell, cells, terms), sums_by(place, cells * UNIT_BUCKETS, own)]

    sums, by_user = yield Pass(measure)
    return sums.reshape(-1, *shape), by_user.reshape(3, *shape, UNIT_BUCKETS)


def require_few(labels: list[str]) -> None:
    if len(labels) >= MOST_LABELS:
        raise InputError(
            f"the log's column of arms has {MOST_LABELS:,} values or more", "Check --arm-col."
        )


Survey = tuple[list[str], float, float]


def _survey(batch: Auctions) -> Survey:
    """Return the distinct arm labels, and the first and last time."""
    labels = [] if batch.arm is None else batch.arm.unique().head(MOST_LABELS).to_list()
    ends = np.zeros(2) if batch.time is None else np.array([batch.time.min(), batch.time.max()])
    first, last = in_seconds(ends).tolist()
    return sorted(labels), first, last


def _merged_survey(parts: list[Survey]) -> Survey:
    labels, first, last = zip(*parts, strict=True)
    return sorted(set().union(*labels))[:MOST_LABELS], min(first), max(last)


def _levels(
    rules: DayRules, by_fold: Floats, keys: Ints
) -> Passes[Callable[[Auctions, Ints], Floats]]:
    """Fit the day's price levels. Return a function that looks them up, given users' buckets."""
    levels, by_hour = segment_levels(by_fold[0], by_fold[1], keys), np.ones((FOLDS, _HOURS))

    def in_segment(batch: Auctions, bucket: Ints) -> Floats:
        return levels.take(bucket % FOLDS * levels.shape[1] + batch.segment)

    def hour(batch: Auctions, bucket: Ints) -> Ints:
        return bucket % FOLDS * _HOURS + rules.slot(batch) // (SLOTS // _HOURS)

    def measure(batch: Auctions) -> Floats:
        weight, bucket = batch.weight, bucket_of(batch)
        earned = weight * rules.revenue_of(batch)[0] / in_segment(batch, bucket)
        place = np.where(rules.sides.arm(batch) == LEFT_OUT, -1, hour(batch, bucket))
        return sums_by(place, by_hour.size, (weight, earned)).reshape(2, FOLDS, -1)

    if rules.day_length is not None:
        by_hour = hour_levels(np.array((yield Pass(measure))))
    if (by_hour == 1).all():
        return in_segment
    return lambda batch, bucket: in_segment(batch, bucket) * by_hour.take(hour(batch, bucket))


def _by_side(by_arm: Floats) -> Floats:
    return np.stack([by_arm[:, IN_CONTROL], by_arm[:, IN_CONTROL + 1 :].sum(axis=1)], axis=1)


def odds_of(by_side: Floats) -> Floats:
    """Return the factors that scale both sides of each stratum to the floors' weight.

    `by_side` is (`Sum`, 2, strata). The factors are 0 for a stratum that lacks a side.
    """
    weight = by_side[Sum.WEIGHT]
    return np.asarray(weight[Side.FLOORS] / np.where(weight.all(axis=0), weight, np.inf))


def _record(blank: DayRecord, sums: Floats, by_user: Floats) -> DayRecord:
    """Fill in a day's record from sums by side and stratum.

    `by_user` has the weight, revenue and level of the auctions, with an axis for users' buckets.
    """
    counted = sums[Sum.WEIGHT].all(axis=0)
    sums, (sizes, revenues, levels) = sums[..., counted], by_user[:, :, counted]
    revenue, level, units = (
        revenues.sum(axis=2),
        levels.sum(axis=2),
        np.count_nonzero(sizes, axis=2),
    )
    rate, scale = revenue / level, level[Side.FLOORS] / level
    # A side with one user shows no spread of its own, so it is held against the other side.
    residuals = revenues - np.where(units > 1, rate, rate[::-1])[..., None] * levels
    scale *= np.sqrt(sums[Sum.AUCTIONS] / np.maximum(sums[Sum.AUCTIONS] - 1, 1))
    control, floors = (scale[..., None] * residuals).sum(axis=1)
    baseline = float(rate[Side.CONTROL] @ level[Side.FLOORS])
    count, (_, weight, earned, sold, floor, _) = sums[0].sum(axis=1), sums[:, Side.FLOORS].sum(1)
    return replace(
        blank,
        auctions=int(count[Side.FLOORS]),
        control_auctions=int(count[Side.CONTROL]),
        units=int(np.count_nonzero(sizes.sum(axis=1), axis=1).min()),
        weight=ten_digits(weight),
        gain=ten_digits(ten_digits(earned) - ten_digits(baseline)),
        baseline=ten_digits(baseline),
        sold=ten_digits(sold),
        control_sold=ten_digits(odds_of(sums)[Side.CONTROL] @ sums[Sum.SOLD, Side.CONTROL]),
        floor=ten_digits(floor),
        errors=as_stored(np.array([floors - control, control])),
    ).as_one_day()
