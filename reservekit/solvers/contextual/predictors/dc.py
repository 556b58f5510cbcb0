"""The DC baseline (Mohri and Muñoz Medina, 2014): a reserve that is linear in the features.

With top bid h, second bid s and reserve r, lost revenue is smoothed into the loss u - v, with

    u = max(-r, (r - (1 + gamma) h) / gamma)
    v = max(s - r, 0, (r - (1 + gamma) h) / gamma)

Both are convex. Each step replaces v by its tangent and minimises what is left, which is a
quantile regression with its own two slopes for each auction, and never raises the loss.
"""

import numpy as np

from reservekit.core.arrays import Floats

GAMMAS = (0.001, 0.01, 0.1, 1.0)
_MOST_STEPS = 12
_MOST_NEWTON_STEPS = 60
_PULL = 1e-6


def dc_loss(reserve: Floats, top: Floats, second: Floats, gamma: float) -> Floats:
    """Each auction's u - v."""
    ramp = (reserve - (1 + gamma) * top) / gamma
    return np.where(reserve <= top, -np.maximum(reserve, second), np.minimum(ramp, 0.0))


def fit_dc(
    matrix: Floats, top: Floats, second: Floats, weight: Floats, start: Floats, gamma: float
) -> Floats:
    """The weights of the columns at a local minimum of the loss, reached from `start`."""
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
    """The longest step, up to 1, that keeps every value positive."""
    steepest = max(float((-change / value).max()) for value, change in moves)
    return 0.99 / max(steepest, 0.99)
