"""The entry point of the eager solver, which finds good eager reserves and bounds the best ones.

Finding the best is NP-hard (Paes Leme et al., Proposition 5.2). Each method proposes reserves,
best responses polish them, and the bound says how much could still be missing. The effort that
goes to each step depends on the log's size alone, so without a time limit the answer is repeatable.
"""

import numpy as np

from reservekit.core.arrays import Ints
from reservekit.core.errors import MemoryLimitError, UsageError
from reservekit.market.fit import GUARDRAILS, Capabilities, FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import EVERY_BID
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.grid import Grid, price_grid
from reservekit.solvers.eager.lp import count_variables
from reservekit.solvers.eager.out_of_core import solve_in_parts
from reservekit.solvers.eager.problem import Allowed, Problem
from reservekit.solvers.eager.rows import build_problem
from reservekit.solvers.eager.search import MEMORY_OVERHEAD, EagerFit, EagerSearch
from reservekit.solvers.options import SearchOptions

_DEFAULTS = SearchOptions()
_LP_BYTES_PER_VARIABLE = 3_000

# The LP's limits are in variables: for one segment, and for all of them.
_LP_MOST = (250_000, 2_000_000)
_LP_MOST_IN_AUTO = (20_000, 60_000)


@Capabilities("eager", (SECOND_PRICE,), GUARDRAILS | {"--random-floors"}, EVERY_BID)
def solve_eager(
    log: AuctionLog,
    spec: FitSpec,
    options: SearchOptions = _DEFAULTS,
    *,
    certify: bool = True,
    clock: Clock | None = None,
) -> EagerFit:
    """Fit an eager reserve for each bidder in each segment. `auctions` counts its bids.

    Without `certify` the table is the same, and the bound and the report's sections are left out.
    A `clock` replaces `options.time_limit`.
    """
    clock = clock or Clock.after(options.time_limit)
    try:
        auctions = log.collect(MEMORY_OVERHEAD)
    except MemoryLimitError:
        # The LP and a share of sales each need every segment at once.
        if options.method == "lp" or spec.limits.min_sell_through > 0:
            raise
        return solve_in_parts(log, spec, options, certify, clock)
    worth_unsold = spec.seller_value * float(auctions.weight.sum())
    rows, problem, allowed = build_problem(auctions, spec)
    grid = _lp_grid(log, problem, allowed, options)
    search = EagerSearch(rows, problem, allowed, options, clock, worth_unsold)
    search.propose(grid, certify)
    best = search.choose()
    table = rows.table(best.reserves[0])
    return search.certified(table, best) if certify else EagerFit(table, table.frame)


def _lp_grid(
    log: AuctionLog, problem: Problem, allowed: Allowed, options: SearchOptions
) -> Grid | None:
    """Return the LP's price grid, or None to skip it. Raises if a requested LP is too big."""
    if options.method not in ("lp", "auto"):
        return None
    most = _LP_MOST if options.method == "lp" else _LP_MOST_IN_AUTO

    def fits(variables: Ints) -> bool:
        return bool(variables.max(initial=0) <= most[0] and variables.sum() <= most[1])

    variables = count_variables(problem)
    if options.grid_spacing == "even":
        variables += options.grid * np.bincount(problem.row_segment, minlength=problem.segments)
    if fits(variables):
        grid = price_grid(problem, allowed, options.grid, options.grid_spacing)
        if fits(variables := count_variables(problem, grid)):
            log.require_memory(_LP_BYTES_PER_VARIABLE * variables.max(initial=0), "the LP")
            return grid
    if options.method == "auto":
        return None
    raise UsageError(
        f"the LP would have at least {variables.sum():,} variables, {variables.max():,} of them in "
        f"one segment, and the limits are {most[1]:,} and {most[0]:,}",
        "Use --method auto or --method dual, which bound the optimum at any size.",
    )
