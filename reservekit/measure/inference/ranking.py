"""Which of several policies to ship: the simplest that no other clearly beats.

All are replayed on the same held-out auctions, and each difference has a paired interval. The best
of many rivals looks better than it is, so with k policies each interval is widened to the level
1 - 0.05 / (k - 1) (Bonferroni). A policy that is truly as good as any is then called beaten at
most about 2.5% of the time, however many are tried.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from reservekit.market.policies.policy import Policy
from reservekit.measure.inference.holdout import Split
from reservekit.measure.replay.score import Score

ERROR_RATE = 0.05


@dataclass(frozen=True)
class Standing:
    """`held` is the policy against no reserve, and `against_best` against the one that earns most.

    `beaten_by` is the highest earner of those that clearly beat it.
    """

    name: str
    held: Score
    against_best: Score
    beaten_by: str | None


@dataclass(frozen=True)
class Ranking:
    """`standings` begin with the highest earner. `level` is that of the test for `beaten_by`."""

    standings: list[Standing]
    recommended: Standing
    level: float


def rank(split: Split, policies: Mapping[str, Policy], seller_value: float) -> Ranking:
    """`policies` are given from the simplest up, and the first of them is no reserve.

    A policy that earns less than the first is never recommended, even if its results vary so much
    that nothing clearly beats it.
    """
    level = 1 - ERROR_RATE / max(len(policies) - 1, 1)
    held = {name: split.score(policy, seller_value) for name, policy in policies.items()}
    earned = {name: each.policy.revenue for name, each in held.items()}
    order = sorted(policies, key=lambda name: -earned[name])

    def standing(name: str) -> Standing:
        own = policies[name]
        against_best = split.score(own, seller_value, policies[order[0]])
        for rival in order[: order.index(name)]:
            if split.score(policies[rival], seller_value, own).gain_interval(level)[0] > 0:
                return Standing(name, held[name], against_best, rival)
        return Standing(name, held[name], against_best, None)

    standings = {name: standing(name) for name in policies}
    least = next(iter(earned.values()))
    recommended = next(
        each for each in standings.values() if not each.beaten_by and earned[each.name] >= least
    )
    return Ranking([standings[name] for name in order], recommended, level)
