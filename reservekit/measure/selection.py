"""Choosing among fits on held-out data: the ranking of policies, and `--min-auctions auto`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats
from reservekit.core.progress import announce
from reservekit.market.auctions import Auctions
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
from reservekit.market.rules import as_priced
from reservekit.measure.holdout import Split
from reservekit.measure.replay.score import Score


def cross_validated(solver: Solver[AnyFit]) -> Solver[AnyFit]:
    """The solver with the `min_auctions` that earns most out of fold. Of equals, the greatest."""

    def solve(log: AuctionLog, spec: FitSpec) -> AnyFit:
        thresholds = thresholds_for(log.count)
        earned = np.zeros(len(thresholds))
        for fold in range(FOLDS):
            announce("Choosing --min-auctions", fold / FOLDS)
            training = log.where(partial(_in_fold, spec.seed, fold, False))
            if 0 < training.count < log.count:
                policies = _policies(solver, training, spec, thresholds)
                held = log.where(partial(_in_fold, spec.seed, fold, True))
                earned += _revenues(held, policies, spec.seller_value)
        chosen = best_threshold(thresholds, earned)
        fit = solver(log, replace(spec, min_auctions=chosen))
        return replace(fit, sections={**fit.sections, "fit": {"min_auctions": chosen}})

    return solve


def _in_fold(seed: int, fold: int, inside: bool, batch: Auctions) -> Flags:
    return (fold_of(seed, batch) == fold) == inside


def _policies(
    solver: Solver[AnyFit], log: AuctionLog, spec: FitSpec, thresholds: list[int]
) -> list[Policy]:
    """A table is fitted once and thinned. A model is fitted again for each threshold."""
    exact = solver(log, replace(spec, min_auctions=1)).policy
    if table := exact.table:
        return [table.with_evidence(threshold) for threshold in thresholds]
    return [
        exact,
        *(solver(log, replace(spec, min_auctions=each)).policy for each in thresholds[1:]),
    ]


def _revenues(log: AuctionLog, policies: list[Policy], seller_value: float) -> Floats:
    runs = [log.replay(policy, as_priced) for policy in policies]
    return log.total(
        lambda batch: np.array(
            [(run(batch).revenue(seller_value) * batch.weight).sum() for run in runs]
        )
    )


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
