"""A proof that no reserves, at any real prices, gain more than a given sum.

Give each auction a `base` u >= 0 and each bid a `bonus` z >= 0, with prices measured from the
value of an unsold item, so that

    u + z[i] + z[j] >= bid[j]    for each bid j and each bid i above it
    u + z[i] >= floor

A winner pays a lower cleared bid, the floor or its own reserve r, so whatever the reserves

    gain <= sum of u + sum over rows of the greatest F(r)
    F(r)  = sum, over the row's bids of at least r, of max(z, r - u)

with each auction's terms weighted. This is the dual of the Profile-LP on every price at once.
Nothing here trusts the search that proposed u and z: they are made feasible first, and each F is
then maximised exactly, on every auction.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, sum_by
from reservekit.solvers.eager.hinges import hinge_terms
from reservekit.solvers.eager.problem import Problem
from reservekit.solvers.shared.sweep import open_window, sweep


@dataclass(frozen=True)
class Certificate:
    """`base` has one entry an auction and `bonus` one a bid. Any values give a valid bound."""

    base: Floats
    bonus: Floats

    @staticmethod
    def of_second_bids(problem: Problem) -> "Certificate":
        """The one that needs no search: zero reserves plus the most that greedy ones can add."""
        return Certificate(problem.second - problem.unsold_value, np.zeros(problem.size))


def proven_gain(problem: Problem, certificate: Certificate) -> Floats:
    """For each segment, a gain that no reserves can pass."""
    if problem.size == 0:
        return np.zeros(problem.segments)
    base, bend, bonus = made_feasible(problem, certificate)
    weight = problem.auctions.weight[problem.auction]
    terms = hinge_terms(problem.row, problem.price, weight, bend, bonus)
    swept = sweep(terms, open_window(problem.rows))
    peaks = np.maximum.reduceat(swept.value, swept.starts)
    return problem.by_segment(base) + sum_by(problem.row_segment, peaks, problem.segments)


def made_feasible(problem: Problem, certificate: Certificate) -> tuple[Floats, Floats, Floats]:
    """Each auction's base, and for each bid the reserve at which its F bends, and its bonus."""
    base = np.fmax(certificate.base, 0.0)
    paid = (base + problem.unsold_value)[problem.auction]
    bonus = np.fmax(
        certificate.bonus, np.maximum(problem.auctions.floor[problem.auction] - paid, 0)
    )
    bonus = np.maximum(bonus, problem.price - paid - _least_above(problem, bonus))
    return base, paid + bonus, bonus


def _least_above(problem: Problem, values: Floats) -> Floats:
    """For each bid, the least value among the bids above it; infinity for a top bid."""
    rank = problem.rank
    least = np.where(rank > 0, np.roll(values, 1), np.inf)
    reach = 1
    while reach < rank.max():
        further = np.where(rank[reach:] > reach, least[:-reach], np.inf)
        np.minimum(least[reach:], further, out=least[reach:])
        reach *= 2
    return least
