"""Replaying a log under a policy and a baseline, with intervals for the difference in revenue."""

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np

from reservekit.core.arrays import Floats, round_sig, round_total, sum_by
from reservekit.core.reports.shared import Lift, Replay
from reservekit.market.auction_rule import Outcome
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.measure.day_effects import day_margin, day_sums
from reservekit.measure.estimate import ratio_from_totals, ratio_of_sums

_UNIT_BUCKETS = 4096
_NOISE = 1e-9
FEW_AUCTIONS, _GROWTH = 10, 0.33  # A heavy tail's variance rests on under n ** 0.33 auctions.
_LEAST_TIMES_THE_MEAN = 15
_OCTAVES = 2048
_LEAST_IN_TAIL = 20
_TAIL_ERRORS, _MOST_ALLOWANCE = 1.5, 4.0


@dataclass(frozen=True)
class Totals:
    """One policy's weighted totals in a replay. `squares` and `fourths` sum powers of revenue."""

    revenue: float
    sold: float
    welfare: float
    fallback: float
    squares: float
    fourths: float

    def is_heavy(self, auctions: int) -> bool:
        """Whether revenue has a heavy tail: a few auctions far above the mean set its variance."""
        if self.revenue <= 0 or self.fourths <= 0:
            return False
        size = (self.fourths / self.squares) ** 0.5
        is_far = size > _LEAST_TIMES_THE_MEAN * self.revenue / auctions
        return is_far and self.squares / size**2 < max(FEW_AUCTIONS, auctions**_GROWTH)


@dataclass(frozen=True)
class Score:
    """The result of replaying the same auctions under a policy and under a baseline.

    With b an auction's weighted baseline revenue and g its gain, `moments` holds the sums of b * g
    and g * g, and `losses` counts the auctions where g is negative.

    `units` sums the weight, b and g by hash bucket of users. `days` sums them by day, first for
    these auctions and then for any others, such as the training ones. `tail_allowance` is the share
    by which rare huge prices, missing from this log, may raise the baseline revenue.
    """

    auctions: int
    weight: float
    baseline: Totals
    policy: Totals
    moments: tuple[float, float]
    losses: int
    units: Floats | None = field(default=None, compare=False)
    days: tuple[Floats, ...] = field(default=(), compare=False)
    tail_allowance: float = 0.0
    final_fit: "tuple[Score, Score] | None" = field(default=None, compare=False)

    @property
    def gain(self) -> float:
        return round_total(self.policy.revenue - self.baseline.revenue)

    @property
    def lift(self) -> float | None:
        return self.gain / self.baseline.revenue if self.baseline.revenue > 0 else None

    def gain_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval for the total revenue gained over the baseline."""
        margin = self._margin(False, level)
        return self.gain - margin, self.gain + margin

    def lift_interval(self, level: float = 0.95) -> tuple[float, float] | None:
        """Return the confidence interval for the lift, or None if the baseline earns nothing."""
        if (lift := self.lift) is None:
            return None
        margin = self._margin(True, level) / self.baseline.revenue
        low, high, most = max(lift - margin, -1.0), lift + margin, 1 + self.tail_allowance
        return min(low, low / most), max(high, high / most)

    def shows_lift(self, least: float = 0.0) -> bool:
        """Whether lift is significantly over `least`, or gain over 0 if the baseline earns 0."""
        interval = self.lift_interval()
        return self.gain_interval()[0] > 0 if interval is None else interval[0] > least

    def sampling_only(self) -> "Score":
        """Return a copy whose confidence intervals cover only the noise of sampling auctions."""
        return replace(self, days=(), tail_allowance=0.0, final_fit=None)

    def for_final_fit(self, fitted: "Score", against_tested: "Score") -> "Score":
        """Widen a holdout's intervals so that they hold for the policy refitted on the whole log.

        `fitted` replays that policy on the whole log, and so shows rare losses that a holdout may
        lack. `against_tested` compares it with the policy fitted without the holdout.
        """
        allowance = max(self.tail_allowance, fitted.tail_allowance)
        return replace(self, final_fit=(fitted, against_tested), tail_allowance=allowance)

    def _margin(self, of_lift: bool, level: float) -> float:
        """Return the margin of error from all sources, in money, for the lift or for the gain."""
        margin = self._sampling_margin(of_lift, level)
        if self.final_fit:
            fitted, against_tested = self.final_fit
            share = self.auctions / fitted.auctions
            if of_lift and fitted.baseline.revenue > 0:
                scale = self.baseline.revenue / fitted.baseline.revenue
            else:
                scale = self.weight / (fitted.weight or 1)
            margin = max(margin, fitted._sampling_margin(of_lift, level) * scale / math.sqrt(share))
            apart = against_tested._sampling_margin(False, level) * scale / (1 - share)
            margin = math.hypot(margin, apart)
        if self.days:
            parts = [(sums[0], _day_residuals(sums, of_lift)) for sums in self.days]
            prices = [(sums[0], sums[1]) for sums in self.days]
            margin = math.hypot(margin, day_margin(parts, level, prices))
        return margin

    def _sampling_margin(self, of_lift: bool, level: float) -> float:
        """Return the margin of error in money from sampling auctions, or users if wider."""
        count, (crossed, squares) = max(self.auctions, 2), self.moments
        if self.losses == 0 and squares > 0:
            # Reserves gain a little often and lose a whole sale rarely. A sample that happens to
            # hold no loss would understate the variance, so it is charged one.
            squares += (self.baseline.revenue / count) ** 2
        if per_baseline := of_lift and self.lift is not None:
            total, products = self.baseline.revenue, (crossed, self.baseline.squares)
        else:
            total, products = max(self.auctions, 1), (self.gain, max(self.auctions, 1))
        by_auction = ratio_from_totals(count, self.gain, total, squares, *products)
        margin = total * by_auction.margin(level)
        if self.units is not None:
            weight, earned, gain = self.units
            base = earned if per_baseline else weight
            margin = np.fmax(margin, base.sum() * ratio_of_sums(gain, base).margin(level))
        return float(margin)

    def lift_section(self) -> Lift:
        return {"lift": self.lift, "lift_ci95": self.lift_interval()}

    def sections(self) -> Replay:
        before, after = self.baseline, self.policy
        sold = self.share(before.sold), self.share(after.sold)
        return {
            "revenue": {"baseline": before.revenue, "optimized": after.revenue, "lift": self.lift},
            "sell_through": {"baseline": sold[0], "optimized": sold[1]},
            "welfare": {"baseline": before.welfare, "optimized": after.welfare},
        }

    def share(self, weight: float) -> float:
        return min(round_total(weight / self.weight), 1.0) if self.weight > 0 else 0.0


def score(
    log: AuctionLog, policy: Policy, seller_value: float, baseline: Policy | None = None
) -> Score:
    """Replay a log under a policy and a baseline, which defaults to having no reserve."""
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
        sums = [np.array([len(batch), batch.weight.sum(), *moments, losses, *before, *after])]
        binary_exponent = earned.view(np.int64) >> 52 & (_OCTAVES - 1)
        sums.append(np.bincount(binary_exponent, minlength=_OCTAVES))
        if buckets:
            bucket = batch.part(0, "units", buckets)
            sums += [sum_by(bucket, each, buckets) for each in (batch.weight, earned, gain)]
        if calendar:
            sums.append(day_sums(calendar, batch, earned, gain).ravel())
        return np.concatenate(sums)

    ends = np.cumsum([5, 2 * len(fields(Totals)), _OCTAVES, 3 * buckets])
    shared, totals, octaves, units, days = np.split(log.total(measure), ends)
    count, weight, crossed, squares, losses = map(round_total, shared)
    before, after = (Totals(*map(round_total, each)) for each in totals.reshape(2, -1))
    if abs(before.revenue) < _NOISE * math.sqrt(before.squares):
        before = replace(before, revenue=0.0)  # Under random floors, prices may cancel.
    units, days = (round_sig(each, 12).reshape(3, -1) for each in (units, days))
    allowance = _tail_allowance(octaves, before.revenue) if before.is_heavy(int(count)) else 0.0
    return Score(
        auctions=int(count),
        weight=weight,
        baseline=before,
        policy=after,
        moments=(crossed, squares),
        losses=int(losses),
        units=units[:, units[0] > 0] if buckets else None,
        days=(days.reshape(3, len(calendar), -1),) if calendar else (),
        tail_allowance=round_total(allowance),
    )


def revenue_by_day(log: AuctionLog, seller_value: float, *policies: Policy) -> Floats:
    """Sum the weight, then each policy's revenue, as (1 + policies, days, groups of users)."""
    runs, calendar = [log.replay(policy) for policy in policies], log.calendar

    def measure(batch: Auctions) -> Floats:
        earned = (run(batch).revenue(seller_value) * batch.weight for run in runs)
        return day_sums(calendar, batch, *earned)

    return log.total(measure)


def _day_residuals(sums: Floats, of_lift: bool) -> Floats:
    """Return each day's gain. If `of_lift`, subtract the gain that the overall lift predicts."""
    _, earned, gain = sums
    if of_lift and earned.sum() > 0:
        return gain - earned * gain.sum() / earned.sum()
    return gain


def _totals(batch: Auctions, outcome: Outcome, seller_value: float) -> tuple[list[float], Floats]:
    """Sum a batch's revenue, sales and welfare for `Totals`. Also return revenue per auction."""
    revenue, welfare = outcome.revenue(seller_value), outcome.welfare(seller_value)
    if batch.logged_weight is None and outcome.sale_weight is None:
        sold, fallback = np.count_nonzero(outcome.sold), np.count_nonzero(outcome.fallback)
    else:
        weight = batch.weight
        revenue, welfare = revenue * weight, welfare * weight
        sold, fallback = (weight * outcome.sales).sum(), weight[outcome.fallback].sum()
    squared = revenue * revenue
    powers = [np.einsum("i,i", each, each) for each in (revenue, squared)]
    return [revenue.sum(), float(sold), welfare.sum(), float(fallback), *powers], revenue


def _tail_allowance(counts: Floats, revenue: float) -> float:
    """Return the share by which expected revenue may exceed `revenue`, given a heavy tail.

    A Pareto mean rests on prices so rare that most logs hold none. No reserve raises those prices,
    so a lift measured without them is exaggerated. `counts` is a histogram of revenue by power of
    two. The Pareto index is Hill's estimate on the top 2 sqrt(n) auctions, lowered for caution.
    """
    from_top = np.cumsum(counts[:0:-1])
    wanted = max(2 * math.sqrt(from_top[-1]), _LEAST_IN_TAIL)
    if from_top[-1] < wanted:
        return 0.0
    first = _OCTAVES - 1 - int(np.searchsorted(from_top, wanted))
    tail = np.trim_zeros(counts[first:], "b")
    count, steps = float(tail.sum()), float(tail @ np.arange(len(tail)))
    if steps == 0:
        return 0.0
    index = math.log2(1 + count / steps) * (1 - _TAIL_ERRORS / math.sqrt(count))
    if index <= 1:
        return _MOST_ALLOWANCE
    starts = np.ldexp(1.0, np.arange(len(tail)) + first - 1023)
    expected, seen = count * starts[0] * index / (index - 1), math.sqrt(2) * (tail @ starts)
    return min(max(expected - seen, 0.0) / revenue, _MOST_ALLOWANCE)
