"""The proof of `bounds.certificate` for a large segment, a slice of its auctions at a time.

Each piece of a slice gets its bases and bonuses from a descent of its own, and only their sums are
kept. Every bid is first rounded up to the end of its cell, which can only raise a row's F. So the
greatest F at the ends of the cells is at least the greatest at any real price.
"""

import math
from itertools import pairwise

import numpy as np

from reservekit.core.progress import announce
from reservekit.core.workers import map_in_order
from reservekit.solvers.eager.bounds.certificate import made_feasible
from reservekit.solvers.eager.bounds.dual import descend, piece_bids
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.hinges import unsorted_hinges
from reservekit.solvers.eager.large.cells import PriceCells
from reservekit.solvers.eager.large.segment import SegmentLog
from reservekit.solvers.eager.problem import Problem
from reservekit.solvers.shared.sweep import Terms, best_reserves, open_window

_MOST_WORKERS = 8


def proven_in_slices(segment: SegmentLog, clock: Clock) -> float:
    """A gain that no reserves can pass."""
    cells, bases = PriceCells(segment.rows), 0.0
    terms = Terms(np.zeros(0, np.int64), *np.zeros((3, 0)))
    for done, auctions in enumerate(segment.each_slice()):
        announce("Tightening the bound", done / segment.slices)
        own = clock.share(1 / (segment.slices - done))
        found = _descended(segment.pose(auctions), cells, own, segment.log.workers)
        bases += sum(base for base, _ in found)
        terms = cells.summed([terms, *(each for _, each in found)])
        del auctions, found
    return bases + float(best_reserves(terms, open_window(segment.rows))[1].sum())


def _descended(
    problem: Problem, cells: PriceCells, clock: Clock, workers: int
) -> list[tuple[float, Terms]]:
    """Each piece's sum of bases, and its terms of F."""
    count = max(problem.size // piece_bids(problem.rows), 1)
    cuts = np.unique(np.linspace(0, len(problem.auctions), count + 1).astype(np.int64))
    workers = min(workers, _MOST_WORKERS)

    def prove(numbered: tuple[int, tuple[int, int]]) -> tuple[float, Terms]:
        done, (first, last) = numbered
        piece, rows = problem.part(first, last)
        own = clock.share(1 / math.ceil((len(cuts) - 1 - done) / workers))
        base, bend, bonus = made_feasible(piece, descend(piece, own)[0])
        weight = piece.auctions.weight
        terms = unsorted_hinges(
            rows[piece.row], cells.round_up(piece.price), weight[piece.auction], bend, bonus
        )
        terms = Terms(terms.group, cells.round_down(terms.price), terms.slope, terms.constant)
        return float((weight * base).sum()), cells.summed([terms])

    return list(map_in_order(prove, enumerate(pairwise(cuts.tolist())), workers))
