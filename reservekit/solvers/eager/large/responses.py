"""Best responses on every auction of a large segment, in a few passes over the log.

A pass gives each row's curve with the others held still, and all rows that would gain move at
once. Such moves can undo each other, so the next pass checks them, and fewer move if it finds a
loss.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.core.progress import announce
from reservekit.market.auctions import Auctions
from reservekit.market.limits import Limits
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.hinges import unsorted_hinges
from reservekit.solvers.eager.large.cells import PriceCells
from reservekit.solvers.eager.large.segment import SegmentLog
from reservekit.solvers.eager.polish import Leaders, stakes
from reservekit.solvers.eager.problem import Allowed, Problem
from reservekit.solvers.shared.sweep import TOLERANCE, Terms, best_reserves

_MOST_PASSES = 6
_WORTH_A_PASS = 1e-6
"""Of the gain so far."""


@dataclass(frozen=True)
class _Standing:
    """What some reserves gain, each row's curve, and the curve's value at the row's reserve."""

    gain: float
    terms: Terms
    now: Floats


def polish_in_passes(segment: SegmentLog, allowed: Allowed, start: Floats, clock: Clock) -> Floats:
    """Reserves that earn at least what `start` does."""
    cells = PriceCells(segment.rows)
    best, most, tried = start, -np.inf, start
    response, movers = start, np.zeros(0, np.int64)
    for done in range(_MOST_PASSES):
        if clock.stops("polish"):
            break
        announce("Polishing on every auction", done / _MOST_PASSES)
        measure = partial(_standing, segment.pose, allowed.limits, cells, tried)
        found = segment.log.fold(measure, partial(_summed, cells))
        if done == 0 or found.gain > most * (1 + TOLERANCE):
            best, most = tried, found.gain
            response, value = best_reserves(found.terms, allowed.window, allowed.limits)
            # Rounding keeps the order of the log's rows from deciding who moves.
            hope = np.round((value - found.now) / max(most, 1e-300), 10) * (response != best)
            movers = np.argsort(-hope, kind="stable")[: np.count_nonzero(hope > 0)]
            if hope[movers].sum() < _WORTH_A_PASS:
                break
        elif not len(movers := movers[: len(movers) // 2]):
            break
        tried = best.copy()
        tried[movers] = response[movers]
    return best


def _standing(
    pose: Callable[[Auctions], Problem],
    limits: Limits,
    cells: PriceCells,
    reserves: Floats,
    batch: Auctions,
) -> _Standing:
    problem = pose(batch)
    own = stakes(problem, Leaders(problem, reserves), np.arange(problem.size))
    terms = unsorted_hinges(problem.row, own.bid, own.weight, own.rival, own.level)
    terms = replace(terms, price=limits.round_down(terms.price))
    now = sum_by(problem.row, own.earned(reserves[problem.row]), problem.rows)
    return _Standing(float(problem.replay(reserves)[0].sum()), cells.summed([terms]), now)


def _summed(cells: PriceCells, parts: list[_Standing]) -> _Standing:
    terms = cells.summed([part.terms for part in parts])
    return _Standing(sum(part.gain for part in parts), terms, np.sum([p.now for p in parts], 0))
