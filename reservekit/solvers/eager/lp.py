"""The linear program that relaxes the choice of eager reserves (Derakhshan et al.'s Profile-LP).

q[b, r] is the chance that row b has reserve r. In each auction, x[b, r] is the chance that b wins
and pays its reserve r <= bid[b] (or the floor), and y[i, j] the chance that i and a lower bid j
both clear, which pays bid[j]:

    sum of x + sum of y <= 1
    x[b, r] <= q[b, r]
    sum over r of x[b, r] + sum of the y that involve b <= sum of q[b, r] over r <= bid[b]

The value bounds only reserves on the grid. The multipliers of the first and third constraints are
a certificate, which `bound.py` turns into a bound on all reserves.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints, concat, packed_runs, run_positions, sum_by
from reservekit.core.progress import announce
from reservekit.solvers.eager.bound import Certificate
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.grid import NO_LOTTERY, Grid, Lottery
from reservekit.solvers.eager.problem import Problem

_VARIABLES_PER_CALL = 4_000


@dataclass(frozen=True)
class Relaxation:
    """The eager LP's solution: its objective, a probability for each reserve, and its duals."""

    gain: float
    lottery: Lottery
    certificate: Certificate


def count_variables(problem: Problem, grid: Grid | None = None) -> Ints:
    """Count the variables in each segment's LP. Without a price `grid`, this is an undercount."""
    segment = problem.auctions.segment[problem.auction]
    if grid is None:
        return sum_by(segment, problem.rank, problem.segments).astype(np.int64)
    cleared = grid.past(problem.row, problem.price) - grid.first(problem.row)
    prices = np.bincount(problem.row_segment[grid.row], minlength=problem.segments)
    return prices + sum_by(segment, problem.rank + cleared, problem.segments).astype(np.int64)


def solve_lp(problem: Problem, grid: Grid, clock: Clock) -> Relaxation | None:
    """Solve the eager LP with HiGHS, a few segments at a time. None if it fails or times out."""
    certificate = Certificate.of_second_bids(problem)
    gain, lotteries = 0.0, [NO_LOTTERY]
    runs = packed_runs(count_variables(problem, grid), _VARIABLES_PER_CALL)
    for done, run in enumerate(runs):
        announce("Solving the LP", done / len(runs))
        first, last = problem.segment_start[list(run)]
        if first == last:
            continue
        part, rows = problem.part(first, last)
        begin = grid.first(rows)
        row, place = run_positions(grid.first(rows + 1) - begin)
        price = grid.price[begin[row] + place]
        if clock.stops("lp") or (found := _solve_part(part, Grid(row, price), clock)) is None:
            return None
        gain += found.gain
        lotteries.append(Lottery(rows[row], price, found.lottery.chance))
        certificate.base[first:last] = found.certificate.base
        certificate.bonus[problem.start[first] : problem.start[last]] = found.certificate.bonus
    return Relaxation(gain, concat(lotteries), certificate)


def _solve_part(problem: Problem, grid: Grid, clock: Clock) -> Relaxation | None:
    from scipy.optimize import linprog

    weight = problem.auctions.weight
    # HiGHS has absolute tolerances, so each segment's mean auction is made worth 1.
    worth = problem.by_segment(problem.auctions.top) / np.maximum(np.diff(problem.segment_start), 1)
    scale = weight / worth[problem.auctions.segment]
    auction, payment, constraints = _program(problem, grid)
    free = np.zeros(len(grid.price))
    options = {"time_limit": clock.left} if np.isfinite(clock.left) else {}
    found = linprog(
        np.append(free, -scale[auction] * payment), method="highs", options=options, **constraints
    )
    if found.status != 0:
        if found.status == 1:
            clock.record("lp")
        return None
    multiplier = -found.ineqlin.marginals
    base, bonus = np.split(multiplier[: len(weight) + problem.size], [len(weight)])
    return Relaxation(
        float((found.x[len(free) :] * weight[auction] * payment).sum()),
        Lottery(grid.row, grid.price, np.maximum(found.x[: len(free)], 0.0)),
        Certificate(base / scale, bonus / scale[problem.auction]),
    )


def _program(problem: Problem, grid: Grid) -> tuple[Ints, Floats, dict[str, object]]:
    """Build the eager LP. Returns each outcome's auction and gain, and `linprog`'s constraints.

    The variables are the chances of each reserve, of paying a reserve, and of paying a rival's bid.
    """
    from scipy.sparse import coo_array

    lowest = grid.first(problem.row)
    x_bid, place = run_positions(grid.past(problem.row, problem.price) - lowest)
    x_price = lowest[x_bid] + place
    lower, place = run_positions(problem.rank)
    upper = problem.start[problem.auction[lower]] + place
    auction = problem.auction[np.append(x_bid, lower)]
    paid = np.append(grid.price[x_price], problem.price[lower])

    prices, auctions = len(grid.price), len(problem.auctions)
    sale = prices + np.arange(len(auction))
    x, y = np.split(sale, [len(x_bid)])
    own = auctions + problem.size + np.arange(len(x))
    entries = [
        (auction, sale, 1.0),
        (auctions + x_bid, x, 1.0),
        (auctions + lower, y, 1.0),
        (auctions + upper, y, 1.0),
        (auctions + x_bid, x_price, -1.0),
        (own, x, 1.0),
        (own, x_price, -1.0),
    ]
    values = np.concatenate([np.full(len(rows), value) for rows, _, value in entries])
    where = tuple(np.concatenate([entry[axis] for entry in entries]) for axis in (0, 1))
    height, width = auctions + problem.size + len(x), prices + len(sale)
    constraints = {
        "A_ub": coo_array((values, where), (height, width)),
        "b_ub": (np.arange(height) < auctions).astype(float),
        "A_eq": coo_array((np.ones(prices), (grid.row, np.arange(prices))), (problem.rows, width)),
        "b_eq": np.ones(problem.rows),
    }
    payment = np.maximum(paid, problem.auctions.floor[auction]) - problem.unsold_value
    return auction, payment, constraints
