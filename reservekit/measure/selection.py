"""Choosing among fits on held-out data: the ranking of policies, and `--min-auctions auto`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.progress import announce
from reservekit.market.fit import (
    FOLDS,
    AnyFit,
    FitSpec,
    Solver,
    best_threshold,
    fold_of,
    thresholds_for,
)
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy
from reservekit.measure.holdout import Split
from reservekit.measure.replay import Score
from reservekit.measure.sampling import split_fold

_ERROR_RATE = 0.05


@dataclass(frozen=True)
class Standing:
    """One policy's held-out replays in a ranking: against no reserve, and against the top earner.

    `beaten_by` names the highest earner among the policies that significantly beat this one.
    """

    name: str
    held: Score
    against_best: Score
    beaten_by: str | None


@dataclass(frozen=True)
class Ranking:
    """Policies ranked by held-out revenue, the one recommended, and the confidence level used."""

    standings: list[Standing]
    recommended: Standing
    level: float


def rank(split: Split, policies: Mapping[str, Policy], seller_value: float) -> Ranking:
    """Rank policies on held-out auctions, and recommend the simplest that no other clearly beats.

    `policies` must go from the simplest up, starting with no reserve. One that earns less than no
    reserve is never recommended. Comparisons are paired, with Bonferroni's correction, so a policy
    that is as good as any is called beaten at most about 2.5% of the time.
    """
    level = 1 - _ERROR_RATE / max(len(policies) - 1, 1)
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
    unbeaten = (s for s in standings.values() if not s.beaten_by and earned[s.name] >= least)
    return Ranking([standings[name] for name in order], next(unbeaten), level)


def cross_validate(solver: Solver[AnyFit], log: AuctionLog, spec: FitSpec) -> AnyFit:
    """Choose `min_auctions` by cross-validated revenue, the largest if tied, and fit with it."""
    thresholds = thresholds_for(log.count)
    earned = np.zeros(len(thresholds))
    for fold in range(FOLDS):
        announce("Choosing --min-auctions", fold / FOLDS)
        training, held_out = split_fold(log, partial(fold_of, spec.seed), fold)
        if 0 < training.count < log.count:
            exact = solver(training, replace(spec, min_auctions=1)).policy
            if table := exact.table:  # A table can drop its thin rows, but a model is refitted.
                policies: list[Policy] = [table.with_evidence(each) for each in thresholds]
            else:
                specs = [replace(spec, min_auctions=each) for each in thresholds[1:]]
                policies = [exact, *(solver(training, each).policy for each in specs)]
            earned += _revenues(held_out, policies, spec.seller_value)
    chosen = best_threshold(thresholds, earned)
    fit = solver(log, replace(spec, min_auctions=chosen))
    return replace(fit, sections={**fit.sections, "fit": {"min_auctions": chosen}})


def _revenues(log: AuctionLog, policies: list[Policy], seller_value: float) -> Floats:
    runs = [log.replay(policy, log.rule.fitted_as) for policy in policies]
    return log.total(
        lambda b: np.array([(run(b).revenue(seller_value) * b.weight).sum() for run in runs])
    )
