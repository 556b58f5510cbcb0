"""Splitting a log into training and held-out auctions, and replaying on the held-out ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from reservekit.core.arrays import Digests, Flags, Floats, round_sig, run_starts
from reservekit.core.reports.shared import Holdout
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import FlatReserve, Policy
from reservekit.market.tally import with_random_floors
from reservekit.measure.replay import Score, revenue_by_day, score
from reservekit.measure.sampling import count_units, sorted_sample

LEAST_AUCTIONS = 10
_UNIT_BITS = 22
_OTHER_BITS = np.uint64(64 - _UNIT_BITS)

Chooser = Callable[[Auctions], Flags]


@dataclass(frozen=True)
class Split:
    """A log divided into training auctions and held-out ones. `rule` is "random" or "latest".

    `units` counts the held-out users or pages, if known. `is_held` flags held-out auctions.
    """

    training: AuctionLog
    held_out: AuctionLog
    rule: str
    units: int | None = None
    is_held: Chooser | None = None
    _scores: dict[tuple[Policy, Policy, float], Score] = field(default_factory=dict)
    _by_day: dict[tuple[Policy, float], Floats] = field(default_factory=dict)

    def score(self, policy: Policy, seller_value: float, baseline: Policy | None = None) -> Score:
        """Replay the held-out auctions under a policy and a baseline. Results are cached."""
        baseline = baseline or FlatReserve(seller_value)
        if (key := (policy, baseline, seller_value)) not in self._scores:
            held = score(self.held_out, policy, seller_value, baseline)
            if held.days:  # Too few days are held out to show how days differ, so add the others.
                (weight, before), (_, after) = self._training_days(seller_value, baseline, policy)
                held = replace(held, days=(*held.days, np.array([weight, before, after - before])))
            self._scores[key] = held
        return self._scores[key]

    def _training_days(self, seller_value: float, *policies: Policy) -> list[Floats]:
        """Return each policy's daily weight and revenue on the training auctions, cached."""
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
    """Hold out a share of a log: the latest auctions if it has times, or else random ones.

    A user's auctions stay together. Return None if `share` is 0 or either set would be too small.
    """
    if share == 0:
        return None

    def at_random(batch: Auctions) -> Flags:
        return batch.draw(seed, "holdout") < share

    is_held = _latest(log, share, seed) if log.has_times else at_random
    if log.has_times and log.has_units:
        is_held = _by_whole_units(log, is_held, seed)
    training, held_out = log.where(lambda batch: ~is_held(batch)), log.where(is_held)
    if min(training.count, log.count - training.count) < LEAST_AUCTIONS:
        return None
    units = count_units(held_out) if log.has_units else None
    if units is not None and min(units, count_units(training, LEAST_AUCTIONS)) < LEAST_AUCTIONS:
        return None
    if log.has_times and log.random_floors:  # The floors on offer change from day to day.
        training, held_out = with_random_floors(training), with_random_floors(held_out)
    return Split(training, held_out, "latest" if log.has_times else "random", units, is_held)


def _latest(log: AuctionLog, share: float, seed: int) -> Chooser:
    """Return a function that flags the latest `share` of the auctions. Ties are broken randomly."""
    times = sorted_sample(log, lambda batch: batch.all_times)
    wanted = max(round(share * len(times)), 1)
    cut = float(times[len(times) - wanted])
    share_at_cut = float((wanted - (times > cut).sum()) / (times == cut).sum())

    def is_held(batch: Auctions) -> Flags:
        later, tied = batch.all_times > cut, batch.all_times == cut
        return later | tied & (batch.draw(seed, "holdout") < share_at_cut) if tied.any() else later

    return is_held


def _by_whole_units(log: AuctionLog, is_held: Chooser, seed: int) -> Chooser:
    """Adjust a holdout so that a user is wholly in or out, as one random auction of theirs was.

    A short session thus stays where it was, and a daily visitor is held out with the same chance as
    any auction. To bound memory, users are told apart only by the first bits of their hashes.
    """

    def first_of_each_unit(parts: list[Digests]) -> Digests:
        words = np.sort(np.concatenate(parts))
        return words[run_starts(words >> _OTHER_BITS)]

    def measure(batch: Auctions) -> Digests:
        draw = (batch.draw(seed, "unit", by_unit=False) * 2.0**40).astype(np.uint64)
        unit = batch.unit_or_own >> _OTHER_BITS << _OTHER_BITS
        return first_of_each_unit([unit | draw << np.uint64(1) | is_held(batch)])

    words, flags = log.fold(measure, first_of_each_unit), np.zeros(2**_UNIT_BITS, bool)
    flags[words >> _OTHER_BITS] = words & np.uint64(1)
    return lambda batch: flags[batch.unit_or_own >> _OTHER_BITS]
