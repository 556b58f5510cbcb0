"""Between reserve tables and vectors of reserves.

The `*` rows hold single reserves and take no part in the search. Unnamed bidders, and bidders
with fewer than `min_auctions` bids, meet them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, factorize
from reservekit.core.errors import GuardrailError
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Window
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally
from reservekit.solvers.eager.problem import Allowed, Candidates, Problem
from reservekit.solvers.shared.fallback_rows import cannot_sell, segment_tiers, solve_tiers
from reservekit.solvers.shared.minimums import held_to_minimums
from reservekit.solvers.single import tally_segments


@dataclass(frozen=True, eq=False)
class TableRows:
    """Each bidder in each segment. `own` marks those that the table gives a row."""

    log: AuctionLog
    spec: FitSpec
    segment: Ints
    bidder: Ints
    bids: Ints
    own: Flags
    window: Window
    singles: Tally

    def read(self, table: ReserveTable) -> Floats:
        """The reserve that each row meets under a table."""
        return table.reserves[table.finder(self.log.names)(self.segment, self.bidder)]

    @cached_property
    def fallbacks(self) -> ReserveTable:
        """The `*` rows, and those that `--max-change` keeps from the previous table."""
        return self._fallbacks(1.0)

    @cached_property
    def written_fallbacks(self) -> ReserveTable:
        """The same after `--shrink`."""
        shrink = self.spec.limits.shrink
        return self.fallbacks if shrink == 1 else self._fallbacks(shrink)

    def _fallbacks(self, shrink: float) -> ReserveTable:
        limits = replace(self.spec.limits, shrink=shrink)
        if len(self.singles.price) == 0:
            limits = replace(limits, min_sell_through=0.0)
        tiers = segment_tiers(self.log, self.singles)
        fit = solve_tiers(self.log, replace(self.spec, limits=limits), tiers, "eager")
        return ReserveTable(fit.table, "eager")

    def allowed(self, required_sales: float) -> Allowed:
        fixed = self.read(self.fallbacks)
        low, high = (np.where(self.own, end, fixed) for end in (self.window.low, self.window.high))
        return Allowed(Window(low, high), self.spec.limits, required_sales)

    def table(self, reserves: Floats) -> ReserveTable:
        """The table of these reserves, after `--shrink`."""
        shrunk = self.spec.limits.shrunk(reserves, self.window)
        segment, bidder, bids = (each[self.own] for each in (self.segment, self.bidder, self.bids))
        reserve = shrunk[self.own]
        own = ReserveTable.from_codes(self.log.names, "eager", segment, bidder, reserve, bids)
        others = self.written_fallbacks.frame.join(own.key_frame, on=own.keys, how="anti")
        table = replace(own, frame=pl.concat([own.frame, others])).sorted()
        return held_to_minimums(table, self.spec.limits.minimums)


def pose(auctions: Auctions, spec: FitSpec) -> tuple[TableRows, Problem, Allowed]:
    """The problem that auctions in canonical order set, and what the guardrails allow.

    If the single reserves leave too little to sell, the `*` rows drop to their lower limits.
    """
    log, bids, names = MemoryLog(auctions), auctions.all_bids, auctions.names
    pairs, row = factorize(names.pair(auctions.segment[bids.auction], bids.bidder))
    segment, bidder = names.unpair(pairs)
    counts = np.bincount(row, minlength=len(pairs))
    own = names.may_have_row(segment, bidder) & (counts >= spec.min_auctions)
    window = spec.window(log, segment, bidder)
    problem = Problem.of(auctions, row, segment, spec.seller_value)
    required = spec.limits.min_sell_through * float(auctions.weight.sum())
    no_bids = Tally(np.zeros(0, np.int64), *np.zeros((3, 0)))
    for singles in (tally_segments(log), no_bids):
        rows = TableRows(log, spec, segment, bidder, counts, own, window, singles)
        try:
            allowed = rows.allowed(required)
        except GuardrailError:
            continue
        if not required or allowed.sells_enough(Candidates.of(problem, allowed.window.low).sales):
            return rows, problem, allowed
    raise cannot_sell(spec.limits.min_sell_through)
