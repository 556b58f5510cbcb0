"""How much a row should borrow from its parent, by cross-validation."""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, factorize, sum_by
from reservekit.core.progress import announce
from reservekit.market.limits import Window
from reservekit.solvers.pooling.levels import price_levels
from reservekit.solvers.pooling.pool import PooledLog
from reservekit.solvers.pooling.steps import CONSTANT, SALES, SLOPE

_STRENGTHS = (10_000, 1_000, 300, 100, 30, 5)
_LEAST_ON_TRUST = 100
_ROWS_JUDGED = 60_000


@dataclass(frozen=True)
class Borrowing:
    """Each row takes `strength` auctions' worth of its parent's curve, at its own level or not."""

    strength: int
    scaled: bool


_TRIED = [Borrowing(each, scaled) for each in _STRENGTHS for scaled in (True, False)]


def best_borrowing(pool: PooledLog) -> Borrowing:
    """What earns most out of fold. Of equals, the one that borrows most.

    Borrowing little is the risky choice, so it must lead by a standard error.
    """
    if not len(pool.steps.row) or len((pool := pool.without_empty_rows()).generations[-1]) == 1:
        return _TRIED[0]
    rows = pool.generations[-1]
    window, unsold = pool.window(rows), pool.unsold(rows)
    folds, earned = min(pool.folds, max(_ROWS_JUDGED // len(rows), 1)), []
    for fold in range(folds):
        announce("Choosing how much to pool", fold / folds)
        earned.append(_earned(pool, fold, window, unsold))
    by_row = np.hstack(earned)
    total, is_safe = by_row.sum(axis=1), np.array([e.strength >= _LEAST_ON_TRUST for e in _TRIED])
    safest = int(np.argmax(np.where(is_safe, total, -np.inf)))
    total -= ~is_safe * np.sqrt(by_row.shape[1] * _variances(by_row - by_row[safest]))
    return _TRIED[int(np.argmax(total >= total.max() - 1e-9 * abs(total.max())))]


def _variances(rows: Floats) -> Floats:
    return rows.var(axis=1) if rows.shape[1] else np.zeros(len(rows))


def _earned(pool: PooledLog, fold: int, window: Window, unsold: Floats) -> Floats:
    """What each of `_TRIED`, fitted without the fold, earns in each row that the fold has."""
    rows = pool.generations[-1]
    training, held = (pool.steps.where((pool.steps.fold == fold) == inside) for inside in (0, 1))
    levels = price_levels(pool.family, training, pool.grid)
    judged, place = factorize(rows.of_pair[held.row])
    constant = held.sums[CONSTANT] - held.sums[SALES] * unsold[judged][place]
    earned = np.zeros((len(_TRIED), len(judged)))
    for scaled in (True, False):
        curves = pool.curves_from(rows, training, levels, scaled, bool(unsold.any()))
        for at, each in enumerate(_TRIED):
            if each.scaled == scaled:
                price = curves.peaks(each.strength, unsold, window, judged)
                counts = held.cell >= pool.grid.cell(price)[place]
                gain = (held.sums[SLOPE] * price[place] + constant) * counts
                earned[at] = sum_by(place, gain, len(judged))
    return earned
