"""Improves eager reserves by coordinate ascent: each bidder's is optimised with the others fixed.

Start from an auction's outcome without the bidder. If its bid is above every other that clears,
clearing changes the price to the greater of its reserve and the best other bid. If not, it lifts
the price to its own bid where that is higher. Both are piecewise linear in the reserve, so one sort
finds the best of all prices. Bidders that share no auction are updated together.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    expand_ranges,
    order_by,
    run_lengths,
    run_positions,
    run_starts,
)
from reservekit.core.progress import announce
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.problem import Allowed, Problem, bid_terms
from reservekit.solvers.sweep import TOLERANCE, best_with_sales, sweep

_MOST_ROUNDS = 100
_SHARED_BATCHES = 62


@dataclass(frozen=True)
class RowBatch:
    """Table rows that share no auction, with their bids. `owner` is each bid's index in `rows`."""

    rows: Ints
    bids: Ints
    owner: Ints

    def only(self, keep: Flags) -> "RowBatch":
        if keep.all():
            return self
        kept = keep[self.owner]
        return RowBatch(self.rows[keep], self.bids[kept], (np.cumsum(keep) - 1)[self.owner[kept]])


def polish(problem: Problem, allowed: Allowed, start: Floats, clock: Clock) -> Floats:
    """Improve the `start` reserves until no change to one of them earns more.

    Ties go to the lowest reserve. If a minimum of sales is required, `start` must already meet it.
    """
    reserves = start.copy()
    batches = _batches(problem, allowed.window.low < allowed.window.high)
    ranked = ClearedBids(problem, reserves)
    changed_at = np.zeros(problem.segments, np.int64)
    updated_at = np.full(problem.rows, -1)
    moves = 0
    for _ in range(_MOST_ROUNDS):
        announce("Polishing")
        before = moves
        for whole in batches:
            stale = updated_at[whole.rows] < changed_at[problem.row_segment[whole.rows]]
            if not stale.any():
                continue
            if clock.stops("polish"):
                return reserves
            batch = whole.only(stale)
            response = _respond(problem, allowed, ranked, batch, reserves[batch.rows])
            moved = batch.rows[response != reserves[batch.rows]]
            if len(moved):
                moves += 1
                reserves[batch.rows] = response
                ranked.update(batch.bids, response[batch.owner])
                # Required sales tie the segments together.
                changed = slice(None) if allowed.required_sales else problem.row_segment[moved]
                changed_at[changed] = moves
            updated_at[batch.rows] = moves
        if moves == before:
            break
    return reserves


class ClearedBids:
    """Tracks which bids meet their reserves, and the three highest of those in each auction.

    `best` holds their indices, and an index past the last bid means none. Three are enough to find
    the winner and the price after any one bid is removed.
    """

    def __init__(self, problem: Problem, reserves: Floats) -> None:
        self._problem = problem
        self.price = np.append(problem.price, 0.0)
        self.cleared = problem.price >= reserves[problem.row]
        self.reserve = np.append(reserves[problem.row], 0.0)
        self.best = np.full((len(problem.auctions), 3), problem.size)
        fill_top_three(self.best, problem.auction, np.flatnonzero(self.cleared))

    def update(self, bids: Ints, reserves: Floats) -> None:
        problem = self._problem
        self.reserve[bids] = reserves
        flipped = bids[(problem.price[bids] >= reserves) != self.cleared[bids]]
        self.cleared[flipped] ^= True
        auctions = problem.auction[flipped]
        self.best[auctions] = problem.size
        _, affected = expand_ranges(problem.start[auctions], problem.start[auctions + 1])
        fill_top_three(self.best, problem.auction, affected[self.cleared[affected]])


@dataclass(frozen=True)
class Contributions:
    """What each bid adds to revenue by meeting its reserve, with the other reserves fixed.

    At a reserve r up to the `bid`, that is `weight * (level + max(0, r - rival))`. An `unsold`
    auction has no other bid that clears.
    """

    bid: Floats
    weight: Floats
    rival: Floats
    level: Floats
    unsold: Flags

    def earned(self, reserve: Floats) -> Floats:
        added = self.weight * (self.level + np.maximum(reserve - self.rival, 0))
        return np.where(self.bid >= reserve, added, 0.0)


def contributions(problem: Problem, ranked: ClearedBids, bids: Ints) -> Contributions:
    auction, bid = problem.auction[bids], problem.price[bids]
    floor, weight = problem.auctions.floor[auction], problem.auctions.weight[auction]
    winner, runner_up = top_two_without(ranked.best, bids, auction)
    unsold = winner == problem.size
    price = np.maximum(np.maximum(ranked.reserve[winner], ranked.price[runner_up]), floor)
    price[unsold] = problem.unsold_value
    rival = np.maximum(ranked.price[winner], floor)
    return Contributions(
        bid, weight, rival, np.maximum(np.minimum(bid, rival) - price, 0.0), unsold
    )


def _respond(
    problem: Problem, allowed: Allowed, ranked: ClearedBids, batch: RowBatch, now: Floats
) -> Floats:
    """The best reserve for each row of the batch, with every other row's reserve fixed."""
    own, window = contributions(problem, ranked, batch.bids), allowed.window[batch.rows]
    highest = np.minimum(allowed.limits.round_down(own.bid), window.high[batch.owner])
    sales = own.weight * own.unsold if allowed.required_sales else None
    terms = bid_terms(batch.owner, highest, own.weight, own.rival, own.level, sales).sorted()
    swept = sweep(terms, window, allowed.limits)
    if sales is None:
        return swept.reserve[swept.best()]

    def earned(reserves: Floats) -> float:
        return float(own.earned(reserves[batch.owner]).sum())

    sold = problem.auctions.weight[ranked.best[:, 0] < problem.size].sum()
    spare = sold - allowed.required_sales * (1 - TOLERANCE / 2)
    found = best_with_sales(swept, sales[ranked.cleared[batch.bids]].sum() - spare)
    if found is None:
        return now
    # The knapsack search is not exact, so its answer may be worse than what stands.
    response, to_beat = swept.reserve[found[0]], earned(now)
    margin = -TOLERANCE if (response <= now).all() else TOLERANCE
    return response if earned(response) >= to_beat * (1 + margin) else now


def _batches(problem: Problem, free: Flags) -> list[RowBatch]:
    """Split the rows marked `free` into a few batches, within which no two share an auction."""
    counts = np.bincount(problem.row, minlength=problem.rows)
    by_size = order_by(problem.row_segment, counts.max(initial=0) - counts)
    size_rank = np.empty(problem.rows, np.int64)
    size_rank[by_size] = run_positions(np.bincount(problem.row_segment))[1]
    colour = size_rank + _SHARED_BATCHES
    taken = np.zeros(len(problem.auctions), np.int64)
    for batch in _grouped(problem, free & (counts > 0), size_rank):
        auction = problem.auction[batch.bids]
        used = np.bitwise_or.reduceat(taken[auction], run_starts(batch.owner))
        lowest_unused = ~used & (used + 1) & (2**_SHARED_BATCHES - 1)
        taken[auction] |= lowest_unused[batch.owner]
        shares = lowest_unused > 0
        colour[batch.rows[shares]] = np.bitwise_count(lowest_unused[shares] - 1)
    # A row with no bid that can clear still has to come down to its lowest reserve.
    colour[counts == 0] = 0
    return _grouped(problem, free, colour)


def _grouped(problem: Problem, chosen: Flags, label: Ints) -> list[RowBatch]:
    """Split the `chosen` table rows into one batch per `label`, each with its rows' bids."""
    rows = np.flatnonzero(chosen)
    rows = rows[order_by(label[rows])]
    place = np.full(problem.rows, len(rows))
    place[rows] = np.arange(len(rows))
    bids = order_by(place[problem.row])
    owner = place[problem.row[bids]]
    cuts = np.append(run_starts(label[rows]), len(rows))
    ends = np.searchsorted(owner, cuts)
    return [
        RowBatch(rows[first:last], bids[begin:end], owner[begin:end] - first)
        for first, last, begin, end in zip(cuts, cuts[1:], ends, ends[1:], strict=False)
    ]


def fill_top_three(ranked: Ints, auction: Ints, cleared: Ints) -> None:
    """Write the indices of each auction's three highest `cleared` bids into `ranked`, in place."""
    auction = auction[cleared]
    _, place = run_positions(run_lengths(run_starts(auction), len(auction)))
    leading = place < 3
    ranked[auction[leading], place[leading]] = cleared[leading]


def top_two_without(ranked: Ints, bids: Ints, auction: Ints) -> tuple[Ints, Ints]:
    """For each bid, the winner and the runner-up of its auction if that bid were removed."""
    best = ranked.take(auction, axis=0)
    first, second, third = best[:, 0], best[:, 1], best[:, 2]
    is_first: Flags = first == bids
    return np.where(is_first, second, first), np.where(is_first | (second == bids), third, second)
