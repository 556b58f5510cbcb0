"""The DC baseline as a candidate. The first fold chooses its smoothing, gamma.

Each fit starts from least squares less the best offset, and uses at most `MOST_AUCTIONS`. Its
intercept is swept again with the other methods' lines, which is where the guardrails enter.
"""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.progress import announce
from reservekit.market.policies.contextual import Pricing
from reservekit.market.policies.predictors import TrainedPredictor
from reservekit.solvers.contextual.predictors.dc import GAMMAS, fit_dc
from reservekit.solvers.contextual.predictors.training import (
    FOLDS,
    Candidate,
    LinearFits,
    Trainer,
    spread_over,
)
from reservekit.solvers.contextual.pricing import OFFSET, Market, Pricer

MOST_AUCTIONS = 16_000
_STAGE = "Fitting the DC baseline"


def dc_on_features(trainer: Trainer, linear: LinearFits) -> Candidate:
    """`linear` is the fit in prices. A category enters as one column, its effects in that fit."""
    announce(_STAGE)
    design, width = linear.design, 1 + len(linear.design.columns)
    samples = [_sample(trainer, rows) for rows in trainer.training_rows]
    numbers = [design.matrix_at(at) for at in samples]

    def fit(fold: int, gamma: float) -> TrainedPredictor:
        (weights, effects), at = linear.parts[fold], samples[fold]
        units = {n: float(np.abs(effect).max()) or 1.0 for n, effect in effects.items()}
        levels = [effects[n][design.inputs[n][at].astype(np.intp)] / units[n] for n in effects]
        matrix = np.column_stack([numbers[fold], *levels])
        found = _fit(trainer.market.take(at), matrix, np.append(weights, [*units.values()]), gamma)
        scaled = zip(effects, found[width:], strict=True)
        return design.predictor(found[:width], {n: effects[n] * by / units[n] for n, by in scaled})

    tried = {gamma: fit(0, gamma) for gamma in GAMMAS}
    held = _sample(trainer, trainer.fold == 0)
    gamma = _best(trainer, held, {each: tried[each](trainer.features[held]) for each in GAMMAS})
    models = [tried[gamma], *(fit(fold, gamma) for fold in range(1, FOLDS))]
    prediction = linear.whole.as_price(trainer.out_of_fold(models))
    return Candidate("dc", prediction, lambda: fit(FOLDS, gamma), gamma=gamma)


def dc_on_prediction(trainer: Trainer, given: Candidate) -> Candidate:
    """With the user's prediction as the only feature, the baseline chooses a line's slope."""
    announce(_STAGE)
    known = ~np.isnan(given.prediction)
    at, held = (_sample(trainer, known & rows) for rows in (trainer.fold != 0, trainer.fold == 0))
    if not given.prediction[at].any():
        return given
    part, unit = trainer.market.take(at), float(np.abs(given.prediction[at]).mean())
    matrix = np.column_stack([np.ones(len(at)), given.prediction[at] / unit])
    start = np.linalg.lstsq(matrix, part.auctions.top)[0]
    slopes = {gamma: float(_fit(part, matrix, start, gamma)[1]) / unit for gamma in GAMMAS}
    gamma = _best(trainer, held, {each: slopes[each] * given.prediction[held] for each in GAMMAS})
    return replace(given, shapes=(slopes[gamma],), gamma=gamma)


def _sample(trainer: Trainer, rows: Flags) -> Ints:
    worth_selling = trainer.market.auctions.top > trainer.market.spec.seller_value
    return spread_over(np.flatnonzero(rows & (trainer.weight > 0) & worth_selling), MOST_AUCTIONS)


def _fit(market: Market, matrix: Floats, start: Floats, gamma: float) -> Floats:
    """Prices are counted from the seller value, since that is what an unsold item earns."""
    if len(matrix) == 0:
        return start
    auctions, value = market.auctions, market.spec.seller_value
    intercept = np.arange(len(start)) == 0
    start = start + (_offset(market, matrix @ start).intercepts[0] - value) * intercept
    second = np.clip(np.maximum(auctions.second, auctions.floor), value, auctions.top)
    found = fit_dc(matrix, auctions.top - value, second - value, market.weight, start, gamma)
    return found + value * intercept


def _best(trainer: Trainer, held: Ints, reserves: dict[float, Floats]) -> float:
    if len(held) == 0:
        return GAMMAS[0]
    market = trainer.market.take(held)
    earned = {
        gamma: market.revenue(_offset(market, each), each).sum() for gamma, each in reserves.items()
    }
    return max(earned, key=earned.__getitem__)


def _offset(market: Market, prediction: Floats) -> Pricing:
    return Pricer(market, prediction).price(np.zeros(0), OFFSET, 0.0, 0.0)
