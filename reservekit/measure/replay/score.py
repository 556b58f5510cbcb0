"""Replaying a log under two policies at once, and how sure the difference is."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from reservekit.core.arrays import Floats, round_sig, round_total, sum_by
from reservekit.core.reports.shared import Lift, Replay
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.rules import Outcome
from reservekit.measure.day_effects import across_days, across_units, day_sums, t_quantile
from reservekit.measure.replay.tail import OCTAVES, octave_counts, unseen_share

_UNIT_BUCKETS = 4096
_NOISE = 1e-9
FEW_HOLDERS, _GROWTH = 10, 0.33
"""With a light tail, the auctions that hold the squares grow in number far faster than this."""
_LEAST_TIMES_THE_MEAN = 15


@dataclass(frozen=True)
class Totals:
    """Weighted sums over auctions under one policy.

    `squares` and `fourths` sum those powers of each auction's revenue.
    """

    revenue: float
    sold: float
    welfare: float
    fallback: float
    squares: float
    fourths: float

    def is_heavy(self, auctions: int) -> bool:
        """Whether the squares are as if held by a few equal auctions, each far above the mean."""
        if self.revenue <= 0 or self.fourths <= 0:
            return False
        size = (self.fourths / self.squares) ** 0.5
        is_far = size > _LEAST_TIMES_THE_MEAN * self.revenue / auctions
        return is_far and self.squares / size**2 < max(FEW_HOLDERS, auctions**_GROWTH)


@dataclass(frozen=True)
class Score:
    """A policy beside a baseline on the same auctions.

    With b an auction's weighted baseline revenue and g its gain, `moments` holds the sums of
    b * g and of g * g. `losses` counts the auctions with a negative gain.

    `units` and each of `days` have three rows of sums: the weight, b and g. The first has a column
    for each bucket of whole units. The others are `day_sums`, first of these auctions and then of
    any others that show how days differ.

    `unseen` is the share by which a heavy tail may raise the baseline on other auctions. `served`
    is set by `for_served`.
    """

    auctions: int
    weight: float
    baseline: Totals
    policy: Totals
    moments: tuple[float, float]
    losses: int
    units: Floats | None = field(default=None, compare=False)
    days: tuple[Floats, ...] = field(default=(), compare=False)
    unseen: float = 0.0
    served: "tuple[Score, Score] | None" = field(default=None, compare=False)

    @property
    def gain(self) -> float:
        return round_total(self.policy.revenue - self.baseline.revenue)

    @property
    def lift(self) -> float | None:
        return self.gain / self.baseline.revenue if self.baseline.revenue > 0 else None

    def gain_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The paired interval for the total gain on this many auctions."""
        spread = self._half_width(False, level)
        return self.gain - spread, self.gain + spread

    def lift_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """The paired interval for the lift, by the delta method for a ratio."""
        if (lift := self.lift) is None:
            return None
        spread = self._half_width(True, level) / self.baseline.revenue
        low, high, most = max(lift - spread, -1.0), lift + spread, 1 + self.unseen
        return min(low, low / most), max(high, high / most)

    def on_these_days(self) -> "Score":
        """With intervals for sampling error alone, as if no other days or fits could come."""
        return replace(self, days=(), unseen=0.0, served=None)

    def for_served(self, fitted: "Score", departure: "Score") -> "Score":
        """A held-out replay, with intervals for the fit on the whole log, which is the one served.

        `fitted` is that fit's replay on the whole log, which shows rare losses that a holdout may
        lack. `departure` replays it beside the fit that was tested.
        """
        return replace(self, served=(fitted, departure), unseen=max(self.unseen, fitted.unseen))

    def _half_width(self, of_lift: bool, level: float) -> float:
        """In money, for the gain or for its departure from the baseline times the lift."""
        width = self._by_sampling(of_lift, level)
        if self.served:
            fitted, departure = self.served
            share = self.auctions / fitted.auctions
            if of_lift and fitted.baseline.revenue > 0:
                scale = self.baseline.revenue / fitted.baseline.revenue
            else:
                scale = self.weight / (fitted.weight or 1)
            width = max(width, fitted._by_sampling(of_lift, level) * scale / math.sqrt(share))
            apart = departure._by_sampling(False, level) * scale / (1 - share)
            width = math.hypot(width, apart)
        if self.days:
            parts = [(sums[0], _departures(sums, of_lift)) for sums in self.days]
            prices = [(sums[0], sums[1]) for sums in self.days]
            width = math.hypot(width, across_days(parts, level, prices))
        return width

    def _by_sampling(self, of_lift: bool, level: float) -> float:
        count, (crossed, squares) = max(self.auctions, 2), self.moments
        if of_lift and (lift := self.lift) is not None:
            squares = squares - 2 * lift * crossed + lift**2 * self.baseline.squares
            error = [0, -lift, 1]
        else:
            squares -= self.gain**2 / max(self.auctions, 1)
            error = [-self.gain / (self.weight or 1), 0, 1]
        if self.losses == 0 and self.moments[1] > 0:
            # Reserves gain a little often and lose a whole sale rarely. A sample that happens to
            # hold no loss would understate the variance, so it is charged one.
            squares += (self.baseline.revenue / count) ** 2
        variance = max(squares, 0) * count / (count - 1)
        width = t_quantile((1 + level) / 2, count - 1) * math.sqrt(variance)
        if self.units is not None:
            width = max(width, across_units(np.array(error) @ self.units, level))
        return width

    def lift_section(self) -> Lift:
        return {"lift": self.lift, "lift_ci95": self.lift_interval()}

    def sections(self) -> Replay:
        before, after = self.baseline, self.policy
        return {
            "revenue": {"baseline": before.revenue, "optimized": after.revenue, "lift": self.lift},
            "sell_through": {
                "baseline": self.share(before.sold),
                "optimized": self.share(after.sold),
            },
            "welfare": {"baseline": before.welfare, "optimized": after.welfare},
        }

    def share(self, weight: float) -> float:
        return min(round_total(weight / self.weight), 1.0) if self.weight > 0 else 0.0


def score(
    log: AuctionLog, policy: Policy, seller_value: float, baseline: Policy | None = None
) -> Score:
    """Replay the log. The baseline is a reserve at the seller value unless another is given."""
    run_baseline = log.replay(baseline or FlatReserve(seller_value))
    run_policy = log.replay(policy)
    buckets = _UNIT_BUCKETS * log.has_units
    calendar = log.calendar if log.has_times else None

    def measure(batch: Auctions) -> Floats:
        before, earned = _totals(batch, run_baseline(batch), seller_value)
        after, earns = _totals(batch, run_policy(batch), seller_value)
        gain = earns - earned
        moments = [np.einsum("i,i", *pair) for pair in ((earned, gain), (gain, gain))]
        losses = np.count_nonzero(gain < 0)
        sums = [np.array([len(batch), batch.weight.sum(), *before, *after, *moments, losses])]
        sums.append(octave_counts(earned))
        if buckets:
            bucket = batch.part(0, "units", buckets)
            sums += [sum_by(bucket, each, buckets) for each in (batch.weight, earned, gain)]
        if calendar:
            sums.append(day_sums(calendar, batch, earned, gain).ravel())
        return np.concatenate(sums)

    plain, octaves, units, days = np.split(
        log.total(measure), np.cumsum([17, OCTAVES, 3 * buckets])
    )
    sums = [round_total(total) for total in plain]
    if abs(sums[2]) < _NOISE * math.sqrt(sums[6]):  # Under random floors, prices may cancel.
        sums[2] = 0.0
    units, days = (round_sig(each, 12).reshape(3, -1) for each in (units, days))
    auctions, before = int(sums[0]), Totals(*sums[2:8])
    return Score(
        auctions=auctions,
        weight=sums[1],
        baseline=before,
        policy=Totals(*sums[8:14]),
        moments=(sums[14], sums[15]),
        losses=int(sums[16]),
        units=units[:, units[0] > 0] if buckets else None,
        days=(days.reshape(3, len(calendar), -1),) if calendar else (),
        unseen=round_total(unseen_share(octaves, before.revenue))
        if before.is_heavy(auctions)
        else 0.0,
    )


def revenue_by_day(log: AuctionLog, seller_value: float, *policies: Policy) -> Floats:
    """The `day_sums` of what each policy earns."""
    runs, calendar = [log.replay(policy) for policy in policies], log.calendar

    def measure(batch: Auctions) -> Floats:
        earned = (run(batch).revenue(seller_value) * batch.weight for run in runs)
        return day_sums(calendar, batch, *earned)

    return log.total(measure)


def _departures(sums: Floats, of_lift: bool) -> Floats:
    """A part of the log is set against its own lift, as a fit earns more where it was fitted."""
    _, earned, gain = sums
    if of_lift and earned.sum() > 0:
        return gain - earned * gain.sum() / earned.sum()
    return gain


def _totals(batch: Auctions, outcome: Outcome, seller_value: float) -> tuple[list[float], Floats]:
    """The fields of `Totals`, and each auction's weighted revenue."""
    revenue, welfare = outcome.revenue(seller_value), outcome.welfare(seller_value)
    if batch.logged_weight is None and outcome.stands_for is None:
        sold, fallback = np.count_nonzero(outcome.sold), np.count_nonzero(outcome.fallback)
    else:
        weight = batch.weight
        revenue, welfare = revenue * weight, welfare * weight
        sold, fallback = (weight * outcome.sales).sum(), weight[outcome.fallback].sum()
    squared = revenue * revenue
    powers = [np.einsum("i,i", each, each) for each in (revenue, squared)]
    return [revenue.sum(), float(sold), welfare.sum(), float(fallback), *powers], revenue
