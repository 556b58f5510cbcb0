"""Converts between eager reserve tables and vectors of reserves, and fits the simple baselines.

The `*` rows hold single reserves and are not searched. They apply to unnamed bidders, and to
bidders with fewer than `min_auctions` bids.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, concat, factorize
from reservekit.core.errors import GuardrailError
from reservekit.market.auctions import Auctions
from reservekit.market.fit import Fit, FitSpec, Solver
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.solvers.eager.problem import Allowed, Candidates, Problem, bid_terms
from reservekit.solvers.exact import solve_lazy, solve_monopoly, tally_segments
from reservekit.solvers.guardrails import held_to_minimums
from reservekit.solvers.sweep import best_reserves
from reservekit.solvers.tiers import cannot_sell, segment_tiers, solve_tiers


@dataclass(frozen=True, eq=False)
class TableRows:
    """The (segment, bidder) pairs of an eager search. `own` marks those that get a table row.

    The others fall back on the single reserves in `singles`. `shrunk_singles` has those reserves
    after `--shrink`.
    """

    log: AuctionLog
    spec: FitSpec
    segment: Ints
    bidder: Ints
    bids: Ints
    own: Flags
    window: Window
    singles: ReserveTable
    shrunk_singles: ReserveTable

    @staticmethod
    def of(log: AuctionLog, spec: FitSpec, pairs: Ints, bids: Ints, tally: Tally) -> "TableRows":
        """Build from (segment, bidder) codes, the `bids` each made, and a `tally` by segment."""
        segment, bidder = log.names.unpair(pairs)
        own = log.names.may_have_row(segment, bidder) & (bids >= spec.min_auctions)
        window = spec.window(log, segment, bidder)
        singles = _singles(log, _unshrunk(spec), tally)
        shrunk = singles if spec.limits.shrink == 1 else _singles(log, spec, tally)
        return TableRows(log, spec, segment, bidder, bids, own, window, singles, shrunk)

    def only(self, rows: slice) -> "TableRows":
        per_row = ("segment", "bidder", "bids", "own", "window")
        return replace(self, **{name: getattr(self, name)[rows] for name in per_row})

    def read(self, table: ReserveTable) -> Floats:
        """The reserve that a table gives each of these rows, directly or by a fallback."""
        return table.reserves[table.finder(self.log.names)(self.segment, self.bidder)]

    def as_written(self, reserves: Floats) -> Floats:
        """The reserve that each row would really get, after `--shrink` and fallbacks."""
        if self.spec.limits.shrink == 1:
            return reserves
        shrunk = self.spec.limits.shrunk(reserves, self.window)
        return np.where(self.own, shrunk, self.read(self.shrunk_singles))

    def allowed(self, required_sales: float = 0.0) -> Allowed:
        fixed = self.read(self.singles)
        low, high = (np.where(self.own, end, fixed) for end in (self.window.low, self.window.high))
        return Allowed(Window(low, high), self.spec.limits, required_sales)

    def table(self, reserves: Floats) -> ReserveTable:
        """Build the eager table from a vector of reserves, after `--shrink`."""
        shrunk = self.spec.limits.shrunk(reserves, self.window)
        segment, bidder, bids = (each[self.own] for each in (self.segment, self.bidder, self.bids))
        reserve = shrunk[self.own]
        own = ReserveTable.from_codes(self.log.names, "eager", segment, bidder, reserve, bids)
        others = self.shrunk_singles.frame.join(own.key_frame, on=own.keys, how="anti")
        table = replace(own, frame=pl.concat([own.frame, others])).sorted()
        return held_to_minimums(table, self.spec.limits.minimums)


def _singles(log: AuctionLog, spec: FitSpec, tally: Tally) -> ReserveTable:
    if len(tally.price) == 0:
        spec = replace(spec, limits=replace(spec.limits, min_sell_through=0.0))
    return solve_tiers(log, spec, segment_tiers(log, tally), "eager").policy


def _unshrunk(spec: FitSpec) -> FitSpec:
    return replace(spec, limits=replace(spec.limits, shrink=1.0))


def build_problem(auctions: Auctions, spec: FitSpec) -> tuple[TableRows, Problem, Allowed]:
    """Set up the rows, bids and limits of an eager search. `auctions` must be in canonical order.

    If the fallback (`*`) reserves block too many sales, they drop to their lower limits.
    """
    pairs, row = factorize(auctions.bid_pairs)
    log, bids = MemoryLog(auctions), np.bincount(row, minlength=len(pairs))
    problem = Problem.of(auctions, row, log.names.unpair(pairs)[0], spec.seller_value)
    required = spec.limits.min_sell_through * float(auctions.weight.sum())
    tally = tally_segments(log)
    for for_singles in (tally, tally[:0]):
        try:
            rows = TableRows.of(log, spec, pairs, bids, for_singles)
        except GuardrailError:
            continue
        allowed = rows.allowed(required)
        if not required or allowed.sells_enough(Candidates.of(problem, allowed.window.low).sales):
            return rows, problem, allowed
    raise cannot_sell(spec.limits.min_sell_through)


def baselines(rows: TableRows, problem: Problem, allowed: Allowed) -> dict[str, Candidates]:
    """The simple reserves that the papers compare with, applied eagerly within the guardrails.

    `zero` is the lowest reserves allowed. `greedy` is Roughgarden and Wang's: each bidder gets the
    reserve that adds most to the second bids of the auctions it tops, unless `zero` earns more.
    """
    zero = Candidates.of(problem, allowed.window.low)

    def or_zero(candidate: Candidates) -> Candidates:
        return concat([zero, candidate]).best(problem, allowed.required_sales)

    def guarded(reserves: Floats) -> Candidates:
        candidate = Candidates.of(problem, allowed.nearest(reserves))
        return candidate if allowed.sells_enough(candidate.sales) else or_zero(candidate)

    return {
        "zero": zero,
        "single": guarded(rows.read(rows.singles)),
        "monopoly": guarded(_fitted(rows, solve_monopoly)),
        "lazy": guarded(_fitted(rows, solve_lazy)),
        "greedy": or_zero(Candidates.of(problem, _greedy(problem, allowed))),
    }


def _fitted(rows: TableRows, solver: Solver[Fit[ReserveTable]]) -> Floats:
    try:
        return rows.read(solver(rows.log, _unshrunk(rows.spec)).policy)
    except GuardrailError:
        # Lazy reserves cannot pass an item to the second bidder, so they may sell too little.
        return rows.window.low


def _greedy(problem: Problem, allowed: Allowed) -> Floats:
    top, second, weight = problem.start[:-1], problem.second, problem.auctions.weight
    terms = bid_terms(problem.row[top], problem.price[top], weight, second, np.zeros(len(top)))
    return best_reserves(terms.sorted(), allowed.window, allowed.limits)[0]
