"""`--min-auctions auto`: how much evidence a row needs, by cross-validation."""

from dataclasses import replace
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
