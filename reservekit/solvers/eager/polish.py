"""Improves eager reserves by coordinate ascent: each row in turn takes its exact best response.

Start from an auction's outcome without the bidder. If its bid is above every other that clears,
clearing changes the price to the greater of its reserve and the best other bid. If not, it lifts
the price to its own bid where that is higher. Both are terms of the sweep, so one sort finds the
best of all prices. Rows that share no auction are updated together.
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
from reservekit.solvers.eager.problem import Allowed, Problem, hinge_terms
from reservekit.solvers.sweep import TOLERANCE, best_with_sales, sweep

_MOST_ROUNDS = 100
_SHARED_TURNS = 62


@dataclass(frozen=True)
class RowBatch:
    """Rows that share no auction, and their bids. `owner` is each bid's place in `rows`."""

    rows: Ints
    bids: Ints
    owner: Ints

    def only(self, keep: Flags) -> "RowBatch":
        if keep.all():
            return self
        kept = keep[self.owner]
        return RowBatch(self.rows[keep], self.bids[kept], (np.cumsum(keep) - 1)[self.owner[kept]])


def polish(problem: Problem, allowed: Allowed, start: Floats, clock: Clock) -> Floats:
    """Reserves that earn at least what `start` does, and that no change of one row improves.

    Of equal responses a row takes the lowest. If sales are required, `start` must make them.
    """
    reserves = start.copy()
    turns = _batches(problem, allowed.window.low < allowed.window.high)
    leaders = ClearedBids(problem, reserves)
    changed_at = np.zeros(problem.segments, np.int64)
    answered_at = np.full(problem.rows, -1)
    tick = 0
    for _ in range(_MOST_ROUNDS):
        announce("Polishing")
        before = tick
        for whole in turns:
            stale = answered_at[whole.rows] < changed_at[problem.row_segment[whole.rows]]
            if not stale.any():
                continue
            if clock.stops("polish"):
                return reserves
            turn = whole.only(stale)
            response = _respond(problem, allowed, leaders, turn, reserves[turn.rows])
            moved = turn.rows[response != reserves[turn.rows]]
            if len(moved):
                tick += 1
                reserves[turn.rows] = response
                leaders.update(turn.bids, response[turn.owner])
                # Required sales tie the segments together.
                changed = slice(None) if allowed.required_sales else problem.row_segment[moved]
                changed_at[changed] = tick
            answered_at[turn.rows] = tick
        if tick == before:
            break
    return reserves


class ClearedBids:
    """The three best cleared bids of each auction, as positions; one past the end for none."""

    def __init__(self, problem: Problem, reserves: Floats) -> None:
        self._problem = problem
        self.price = np.append(problem.price, 0.0)
        self.cleared = problem.price >= reserves[problem.row]
        self.hurdle = np.append(reserves[problem.row], 0.0)
        self.best = np.full((len(problem.auctions), 3), problem.size)
        fill_top_three(self.best, problem.auction, np.flatnonzero(self.cleared))

    def update(self, bids: Ints, reserves: Floats) -> None:
        problem = self._problem
        self.hurdle[bids] = reserves
        flipped = bids[(problem.price[bids] >= reserves) != self.cleared[bids]]
        self.cleared[flipped] ^= True
        auctions = problem.auction[flipped]
        self.best[auctions] = problem.size
        _, affected = expand_ranges(problem.start[auctions], problem.start[auctions + 1])
        fill_top_three(self.best, problem.auction, affected[self.cleared[affected]])


@dataclass(frozen=True)
class Contributions:
    """What each of some bids adds by clearing, with the others' reserves as they are.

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


def contributions(problem: Problem, leaders: ClearedBids, bids: Ints) -> Contributions:
    auction, bid = problem.auction[bids], problem.price[bids]
    floor, weight = problem.auctions.floor[auction], problem.auctions.weight[auction]
    winner, runner_up = top_two_without(leaders.best, bids, auction)
    unsold = winner == problem.size
    price = np.maximum(np.maximum(leaders.hurdle[winner], leaders.price[runner_up]), floor)
    price[unsold] = problem.unsold_value
    rival = np.maximum(leaders.price[winner], floor)
    return Contributions(
        bid, weight, rival, np.maximum(np.minimum(bid, rival) - price, 0.0), unsold
    )


def _respond(
    problem: Problem, allowed: Allowed, leaders: ClearedBids, turn: RowBatch, now: Floats
) -> Floats:
    own, window = contributions(problem, leaders, turn.bids), allowed.window[turn.rows]
    reach = np.minimum(allowed.limits.round_down(own.bid), window.high[turn.owner])
    sales = own.weight * own.unsold if allowed.required_sales else None
    terms = hinge_terms(turn.owner, reach, own.weight, own.rival, own.level, sales)
    swept = sweep(terms, window, allowed.limits)
    if sales is None:
        return swept.reserve[swept.best()]

    def earned(reserves: Floats) -> float:
        return float(own.earned(reserves[turn.owner]).sum())

    sold = problem.auctions.weight[leaders.best[:, 0] < problem.size].sum()
    spare = sold - allowed.required_sales * (1 - TOLERANCE / 2)
    found = best_with_sales(swept, sales[leaders.cleared[turn.bids]].sum() - spare)
    if found is None:
        return now
    # The knapsack search is not exact, so its answer may be worse than what stands.
    response, to_beat = swept.reserve[found[0]], earned(now)
    margin = -TOLERANCE if (response <= now).all() else TOLERANCE
    return response if earned(response) >= to_beat * (1 + margin) else now


def _batches(problem: Problem, free: Flags) -> list[RowBatch]:
    """The free rows in as few turns as a greedy colouring finds, the busiest rows first."""
    counts = np.bincount(problem.row, minlength=problem.rows)
    by_size = order_by(problem.row_segment, counts.max(initial=0) - counts)
    seat = np.empty(problem.rows, np.int64)
    seat[by_size] = run_positions(np.bincount(problem.row_segment))[1]
    colour = seat + _SHARED_TURNS
    taken = np.zeros(len(problem.auctions), np.int64)
    for turn in _grouped(problem, free & (counts > 0), seat):
        auction = problem.auction[turn.bids]
        used = np.bitwise_or.reduceat(taken[auction], run_starts(turn.owner))
        lowest_unused = ~used & (used + 1) & (2**_SHARED_TURNS - 1)
        taken[auction] |= lowest_unused[turn.owner]
        shares = lowest_unused > 0
        colour[turn.rows[shares]] = np.bitwise_count(lowest_unused[shares] - 1)
    # A row with no bid that can clear still has to come down to its lowest reserve.
    colour[counts == 0] = 0
    return _grouped(problem, free, colour)


def _grouped(problem: Problem, chosen: Flags, label: Ints) -> list[RowBatch]:
    """A turn for each label among the chosen rows, with its bids sorted by row."""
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


def fill_top_three(leaders: Ints, auction: Ints, cleared: Ints) -> None:
    """Write in the first three of each auction's `cleared` bids. `auction` has every bid's."""
    auction = auction[cleared]
    _, place = run_positions(run_lengths(run_starts(auction), len(auction)))
    leading = place < 3
    leaders[auction[leading], place[leading]] = cleared[leading]


def top_two_without(leaders: Ints, bids: Ints, auction: Ints) -> tuple[Ints, Ints]:
    """The winner and the runner-up of each bid's auction, were that bid not there."""
    best = leaders.take(auction, axis=0)
    first, second, third = best[:, 0], best[:, 1], best[:, 2]
    leads: Flags = first == bids
    return np.where(leads, second, first), np.where(leads | (second == bids), third, second)
