"""Fits a reserve that is linear in the features, by the difference-of-convex (DC) method.

For top bids h >= s and reserve r, Mohri and Muñoz Medina (2014) smooth lost revenue into u - v:

    u = max(-r, (r - (1 + gamma) h) / gamma)
    v = max(s - r, 0, (r - (1 + gamma) h) / gamma)

Both are convex. Each step replaces v by its tangent and minimises the rest, which is a quantile
regression with two slopes per auction. A fit starts from least squares less the best offset, and
the first fold chooses gamma. The intercept is then fitted again within the guardrails.
"""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.progress import announce
from reservekit.market.policies.contextual import Pricing
from reservekit.market.policies.predictors import TrainedPredictor
from reservekit.solvers.contextual.pricing import OFFSET, Market, Pricer
from reservekit.solvers.contextual.training import (
    FOLDS,
    Candidate,
    LinearFits,
    Trainer,
    even_sample,
)

MOST_AUCTIONS = 16_000
_DC_STAGE = "Fitting the DC baseline"


def dc_on_features(trainer: Trainer, linear: LinearFits) -> Candidate:
    """Fit a reserve linear in the features. Categories are encoded by their `linear` effects."""
    announce(_DC_STAGE)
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
    """Fit the slope of a reserve linear in the user's prediction, on a smoothed revenue loss."""
    announce(_DC_STAGE)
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
    return even_sample(np.flatnonzero(rows & (trainer.weight > 0) & worth_selling), MOST_AUCTIONS)


def _fit(market: Market, matrix: Floats, start: Floats, gamma: float) -> Floats:
    """Fit the coefficients of a linear reserve, with prices measured from the seller value."""
    if len(matrix) == 0:
        return start
    auctions, value = market.auctions, market.spec.seller_value
    intercept = np.arange(len(start)) == 0
    start = start + (_offset(market, matrix @ start).intercepts[0] - value) * intercept
    second = np.clip(auctions.rival, value, auctions.top)
    found = fit_dc(matrix, auctions.top - value, second - value, market.weight, start, gamma)
    return found + value * intercept


def _best(trainer: Trainer, held: Ints, reserves: dict[float, Floats]) -> float:
    """Pick the smoothing (gamma) whose reserves, plus the best constant, earn most on `held`."""
    if len(held) == 0:
        return GAMMAS[0]
    market = trainer.market.take(held)
    earned = {
        gamma: market.revenue(_offset(market, each), each).sum() for gamma, each in reserves.items()
    }
    return max(earned, key=earned.__getitem__)


def _offset(market: Market, prediction: Floats) -> Pricing:
    return Pricer(market, prediction).price(np.zeros(0), OFFSET, 0.0, 0.0)


GAMMAS = (0.001, 0.01, 0.1, 1.0)
_MOST_STEPS = 12
_MOST_NEWTON_STEPS = 60
_PULL = 1e-6


def dc_loss(reserve: Floats, top: Floats, second: Floats, gamma: float) -> Floats:
    """Each auction's smoothed loss at its reserve, which is roughly its negative revenue."""
    ramp = (reserve - (1 + gamma) * top) / gamma
    return np.where(reserve <= top, -np.maximum(reserve, second), np.minimum(ramp, 0.0))


def fit_dc(
    matrix: Floats, top: Floats, second: Floats, weight: Floats, start: Floats, gamma: float
) -> Floats:
    """Find linear reserve coefficients that locally maximise smoothed revenue, from `start`."""
    if len(top) == 0:
        return start
    unit, weight = float(top.mean()), weight / weight.mean()
    top, second, weights = top / unit, second / unit, start / unit
    loss = float(weight @ dc_loss(matrix @ weights, top, second, gamma))
    for _ in range(_MOST_STEPS):
        reserve = matrix @ weights
        tangent = (reserve > (1 + gamma) * top) / gamma - ((reserve < second) & (second > 0))
        below, above = weight * (-1 - tangent), weight * (1 / gamma - tangent)
        moved = weights + two_slope_regression(matrix, top - reserve, below, above)
        gain = loss - float(weight @ dc_loss(matrix @ moved, top, second, gamma))
        if gain > 0:
            weights, loss = moved, loss - gain
        if not gain > 2e-4 * abs(loss):
            break
    return weights * unit


def two_slope_regression(matrix: Floats, target: Floats, below: Floats, above: Floats) -> Floats:
    """The w that minimises the sum of max(below * e, above * e), for e = matrix @ w - target.

    It is a linear program, solved by a primal-dual interior point method (Frisch-Newton) whose
    steps each solve one system as small as w. A faint pull toward 0 makes the answer unique.
    """
    count, width = matrix.shape
    weights, pull = np.zeros(width), _PULL * count
    room = above - below
    start = np.clip(-below / room, 1e-3, 1 - 1e-3)
    # The dual variable lies `from_below` over its lower limit and `to_above` under its upper one.
    from_below, to_above = room * start, room * (1 - start)
    slack = float(np.abs(target).mean()) + 1e-6
    over = np.maximum(-target, 0) + slack / np.maximum(to_above, 1)
    under = np.maximum(target, 0) + slack / np.maximum(from_below, 1)
    centring = 0.2
    for _ in range(_MOST_NEWTON_STEPS):
        gap = float(over @ to_above + under @ from_below) / count
        if gap < 1e-6:
            break
        goal = centring * gap / 2
        push_down, push_up = goal / to_above, goal / from_below
        stiffness = 1 / (over / to_above + under / from_below)
        error = matrix @ weights - target - push_down + push_up
        gram = (matrix.T * stiffness) @ matrix + pull * np.eye(width)
        slope = (below + from_below + stiffness * error) @ matrix + pull * weights
        step = np.linalg.lstsq(gram, -slope, rcond=1e-15)[0]
        dual = stiffness * (matrix @ step + error)
        d_over = push_down + over * (dual / to_above - 1)
        d_under = push_up - under * (dual / from_below + 1)
        primal_size = _step_size((over, d_over), (under, d_under))
        dual_size = _step_size((from_below, dual), (to_above, -dual))
        weights = weights + primal_size * step
        over, under = over + primal_size * d_over, under + primal_size * d_under
        from_below, to_above = from_below + dual_size * dual, to_above - dual_size * dual
        centring = 0.05 if min(primal_size, dual_size) > 0.5 else 0.3
    return weights


def _step_size(*moves: tuple[Floats, Floats]) -> float:
    """Return nearly the longest step, up to 1, that keeps every `value + step * change` > 0."""
    steepest = max(float((-change / value).max()) for value, change in moves)
    return 0.99 / max(steepest, 0.99)
