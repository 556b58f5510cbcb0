"""The simple reserves that the papers compare with, all applied eagerly.

Greedy is the algorithm of Roughgarden and Wang, as Derakhshan et al. use it: each bidder gets the
reserve that adds most to the second bids of the auctions it tops, and the result stands only
where it beats zero reserves.
"""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.core.errors import GuardrailError
from reservekit.market.fit import Fit, Solver
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.eager.hinges import hinge_terms
from reservekit.solvers.eager.problem import Allowed, Candidates, Problem
from reservekit.solvers.eager.rows import TableRows
from reservekit.solvers.lazy import solve_lazy, solve_monopoly
from reservekit.solvers.shared.sweep import best_reserves


def baselines(rows: TableRows, problem: Problem, allowed: Allowed) -> dict[str, Candidates]:
    """Each baseline within the guardrails. `zero` is the lowest reserves that they allow."""
    zero = Candidates.of(problem, allowed.window.low)

    def or_zero(candidate: Candidates) -> Candidates:
        return Candidates.join(zero, candidate).best(problem, allowed.required_sales)

    def guarded(reserves: Floats) -> Candidates:
        candidate = Candidates.of(problem, allowed.nearest(reserves))
        return candidate if allowed.sells_enough(candidate.sales) else or_zero(candidate)

    return {
        "zero": zero,
        "single": guarded(rows.read(rows.singles.fitted)),
        "monopoly": guarded(_fitted(rows, solve_monopoly)),
        "lazy": guarded(_fitted(rows, solve_lazy)),
        "greedy": or_zero(Candidates.of(problem, _greedy(problem, allowed))),
    }


def _fitted(rows: TableRows, solver: Solver[Fit[ReserveTable]]) -> Floats:
    spec = replace(rows.spec, limits=replace(rows.spec.limits, shrink=1.0))
    try:
        return rows.read(ReserveTable(solver(rows.log, spec).table, "eager"))
    except GuardrailError:
        # Lazy reserves cannot pass an item to the second bidder, so they may sell too little.
        return rows.window.low


def _greedy(problem: Problem, allowed: Allowed) -> Floats:
    top, second, weight = problem.start[:-1], problem.second, problem.auctions.weight
    terms = hinge_terms(problem.row[top], problem.price[top], weight, second, np.zeros(len(top)))
    return best_reserves(terms, allowed.window, allowed.limits)[0]
