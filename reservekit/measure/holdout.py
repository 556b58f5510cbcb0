"""What a policy earns on auctions that its fit never saw."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, round_sig
from reservekit.core.reports.shared import Holdout
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.tally import with_random_floors
from reservekit.measure.replay.score import Score, revenue_by_day, score
from reservekit.measure.sampling import count_units, sorted_sample, whole_units

LEAST_AUCTIONS = 10


@dataclass(frozen=True)
class Split:
    """`rule` is `random` or `latest`. `units` counts the held-out ones, where the log has units.

    `is_held` tells the two sides apart in a batch of the whole log.
    """

    training: AuctionLog
    held_out: AuctionLog
    rule: str
    units: int | None = None
    is_held: Callable[[Auctions], Flags] | None = None
    _scores: dict[tuple[Policy, Policy, float], Score] = field(default_factory=dict)
    _by_day: dict[tuple[Policy, float], Floats] = field(default_factory=dict)

    def score(self, policy: Policy, seller_value: float, baseline: Policy | None = None) -> Score:
        """The held-out replay. It is kept, since rankings ask for the same pair again."""
        key = (policy, baseline or FlatReserve(seller_value), seller_value)
        if key not in self._scores:
            self._scores[key] = self._score(*key)
        return self._scores[key]

    def _score(self, policy: Policy, baseline: Policy, seller_value: float) -> Score:
        """The few held-out days cannot show how days differ, so all the others do."""
        held = score(self.held_out, policy, seller_value, baseline)
        if not held.days:
            return held
        (weight, before), (_, after) = self._training_days(seller_value, baseline, policy)
        return replace(held, days=(*held.days, np.array([weight, before, after - before])))

    def _training_days(self, seller_value: float, *policies: Policy) -> list[Floats]:
        """A policy is replayed once, however many it meets."""
        if new := [each for each in policies if (each, seller_value) not in self._by_day]:
            sums = revenue_by_day(self.training, seller_value, *new)
            sums = round_sig(sums.ravel(), 12).reshape(sums.shape)
            for at, each in enumerate(new, 1):
                self._by_day[each, seller_value] = sums[[0, at]]
        return [self._by_day[each, seller_value] for each in policies]

    def section(self, held: Score, against_previous: Score | None = None) -> Holdout:
        replay = held.sections()
        section: Holdout = {
            "auctions": held.auctions,
            "units": self.units,
            "baseline": held.baseline.revenue,
            "optimized": held.policy.revenue,
            "lift": held.lift,
            "lift_ci95": held.lift_interval(),
            "gain_ci95": held.gain_interval(),
            "sell_through": replay["sell_through"],
            "welfare": replay["welfare"],
            "fallback_share": held.share(held.policy.fallback),
            "split": self.rule,
        }
        if paired := against_previous:
            earned = paired.baseline.revenue
            section["against_previous"] = {"previous": earned, **paired.lift_section()}
        return section


def split_log(log: AuctionLog, share: float, seed: int) -> Split | None:
    """Hold out whole auctions, or whole units. None when turned off, or if a side is too small."""
    if share == 0:
        return None
    held: Callable[[Auctions], Flags] = partial(_drawn, seed, share)
    if log.has_times:
        held = partial(_latest, seed, *_time_cut(log, share))
        held = whole_units(log, held, seed) if log.has_units else held
    sides = [log.where(lambda batch: ~held(batch)), log.where(held)]
    sizes = [count := sides[0].count, log.count - count]
    if log.has_units and min(sizes) >= LEAST_AUCTIONS:
        sizes = [count_units(sides[0], LEAST_AUCTIONS), count_units(sides[1])]
    if min(sizes) < LEAST_AUCTIONS:
        return None
    if log.has_times and log.random_floors:  # The floors on offer change from day to day.
        sides = [with_random_floors(side) for side in sides]
    rule = "latest" if log.has_times else "random"
    return Split(sides[0], sides[1], rule, sizes[1] if log.has_units else None, held)


def _drawn(seed: int, share: float, batch: Auctions) -> Flags:
    return batch.draw(seed, "holdout") < share


def _latest(seed: int, cut: float, share_at_cut: float, batch: Auctions) -> Flags:
    time = batch.all_times
    later, at_cut = time > cut, time == cut
    return later | (at_cut & _drawn(seed, share_at_cut, batch)) if at_cut.any() else later


def _time_cut(log: AuctionLog, share: float) -> tuple[float, float]:
    """The time from which auctions are held out, and the share of those at that very time.

    Coarse times, such as days, tie in great numbers. The keys then decide within the tie.
    """
    times = sorted_sample(log, lambda batch: batch.all_times)
    wanted = max(round(share * len(times)), 1)
    cut = times[len(times) - wanted]
    first, after = np.searchsorted(times, cut), np.searchsorted(times, cut, side="right")
    return float(cut), float((wanted - (len(times) - after)) / (after - first))
