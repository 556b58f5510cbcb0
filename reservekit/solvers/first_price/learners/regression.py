"""Small Bayesian regressions on a `History`, one for each lane.

A basis is (lanes, slots, 2, terms), and observations and weights are (lanes, slots, 2).
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.experiment import Field
from reservekit.solvers.first_price.learners.history import History

_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Prior:
    """Independent normal coefficients. Each array is (terms,) or (lanes, terms)."""

    mean: Floats
    deviation: Floats


def logistic(logit: Floats) -> Floats:
    return 1 / (1 + np.exp(-np.minimum(np.maximum(logit, -30), 30)))


def predict(basis: Floats, coefficients: Floats) -> Floats:
    lanes, terms = coefficients.shape
    return (basis.reshape(lanes, -1, terms) @ coefficients[..., None]).reshape(basis.shape[:-1])


def fit_linear(
    basis: Floats, observed: Floats, weight: Floats, prior: Prior, shared: Floats | None = None
) -> Floats:
    """The posterior mean. `weight` is one over each observation's own variance.

    `shared` is (lanes, slots): the variance of an error that both probes of a slot have in common.
    """
    lanes, terms = len(basis), basis.shape[-1]
    rows = np.concatenate([basis, observed[..., None]], axis=-1)
    weighted = rows * weight[..., None]
    moments = weighted.reshape(lanes, -1, terms + 1).mT @ rows.reshape(lanes, -1, terms + 1)
    if shared is not None:
        both = weighted[:, :, 0] + weighted[:, :, 1]
        discount = shared / (1 + shared * (weight[..., 0] + weight[..., 1]))
        moments -= (both * discount[..., None]).mT @ both
    precision = prior.deviation**-2.0
    target = moments[:, :terms, terms] + precision * prior.mean
    normal = moments[:, :terms, :terms] + precision[..., None] * np.eye(terms)
    return np.linalg.solve(normal, target[..., None])[..., 0]


def fit_sell_through(
    basis: Floats,
    history: History,
    prior: Prior,
    slack: Floats | float = 0.0,
    shared: Floats | None = None,
) -> Floats:
    """A logistic regression of sales, by Newton's method from the observed log odds.

    `slack` is a variance added to each observation's log odds.
    """
    auctions, sold = history.auctions, history.mean(Field.SOLD)
    chance = (history.sums[Field.SOLD] + 0.5) / (auctions + 1)
    logit = np.log(chance / (1 - chance))
    for _ in range(_NEWTON_STEPS):
        variance = chance * (1 - chance)
        weight = auctions * variance
        # A far step from a chance near 0 or 1 would overshoot.
        working = logit + np.minimum(np.maximum((sold - chance) / variance, -4), 4)
        coefficients = fit_linear(basis, working, weight / (1 + weight * slack), prior, shared)
        logit = predict(basis, coefficients)
        chance = logistic(logit)
    return coefficients
