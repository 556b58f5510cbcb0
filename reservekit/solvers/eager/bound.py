"""Proves an upper bound on what any eager reserves can earn, by the dual of the Profile-LP.

Give each auction a `base` u >= 0 and each bid a `bonus` z >= 0, with prices measured from the value
of an unsold item, so that

    u + z[i] + z[j] >= bid[j]    for each bid j and each bid i above it
    u + z[i] >= floor

A winner pays a lower cleared bid, the floor or its own reserve r, so whatever the reserves

    gain <= sum of u + sum over rows of the greatest F(r)
    F(r)  = sum, over the row's bids of at least r, of max(z, r - u)

with each auction's terms weighted. `descend` searches for good u and z. `proven_gain` does not
trust that search: it makes them feasible first, and then maximises each F exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import (
    Floats,
    Ints,
    concat,
    packed_runs,
    run_positions,
    run_starts,
    sum_by,
)
from reservekit.core.progress import announce
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.grid import NO_LOTTERY, Grid, Lottery, bid_quantiles
from reservekit.solvers.eager.problem import Problem, bid_terms
from reservekit.solvers.sweep import open_window, sweep


@dataclass(frozen=True)
class Certificate:
    """Dual variables that bound eager revenue: a `base` per auction and a `bonus` per bid.

    Any values give a valid bound, and better ones give a tighter bound.
    """

    base: Floats
    bonus: Floats

    @staticmethod
    def of_second_bids(problem: Problem) -> "Certificate":
        """Build a loose proof of a revenue bound from each auction's second bid, with no search."""
        return Certificate(problem.second - problem.unsold_value, np.zeros(problem.size))


def proven_gain(problem: Problem, certificate: Certificate) -> Floats:
    """For each segment, an upper bound on what any eager reserves gain over selling nothing."""
    if problem.size == 0:
        return np.zeros(problem.segments)
    base, bend, bonus = made_feasible(problem, certificate)
    weight = problem.auctions.weight[problem.auction]
    terms = bid_terms(problem.row, problem.price, weight, bend, bonus).sorted()
    swept = sweep(terms, open_window(problem.rows))
    peaks = np.maximum.reduceat(swept.value, swept.starts)
    return problem.by_segment(base) + sum_by(problem.row_segment, peaks, problem.segments)


def made_feasible(problem: Problem, certificate: Certificate) -> tuple[Floats, Floats, Floats]:
    """Raise dual variables to meet their constraints. Returns (base, base + bonus, bonus)."""
    base = np.fmax(certificate.base, 0.0)
    paid = (base + problem.unsold_value)[problem.auction]
    bonus = np.fmax(
        certificate.bonus, np.maximum(problem.auctions.floor[problem.auction] - paid, 0)
    )
    bonus = np.maximum(bonus, problem.price - paid - _least_above(problem, bonus))
    return base, paid + bonus, bonus


def _least_above(problem: Problem, values: Floats) -> Floats:
    """For each bid, the least value among the higher bids of its auction, or infinity if none."""
    rank = problem.rank
    least = np.where(rank > 0, np.roll(values, 1), np.inf)
    stride = 1
    while stride < rank.max():
        further = np.where(rank[stride:] > stride, least[:-stride], np.inf)
        np.minimum(least[stride:], further, out=least[stride:])
        stride *= 2
    return least


Singles = NDArray[np.float32]

_PIECE_BIDS = 120_000
_PIECE_BIDS_PER_ROW = 2_000
_PRICES = 256
_SLOTS_PER_PRICE = 6
_ROUNDS = 60
_LEAST_ROUNDS = 15
_AVERAGED = 0.3
_MOMENTUM = 0.6
_STEP = (0.07, 0.0007)
_TEMPERATURE = (0.002, 0.00005)
_TINY = 1e-30


def descend(problem: Problem, clock: Clock, whole: bool = True) -> tuple[Certificate, Lottery]:
    """Tighten the eager revenue bound by gradient descent. Also returns probabilities of reserves.

    The bound has a dual variable u for each auction, and another, z, for each bid. Each row's
    maximum over reserves is smoothed into a softmax, which gives the probabilities. The gradient in
    z is the chance of a reserve up to u + z, and raising u saves the chance of one from there to
    the bid. The steps move u and a free variable y, from which a feasible z follows:

        z[j] = max(y[j], floor - u, bid[j] - u - least z above j)

    Step and temperature shrink together, and the last rounds are averaged. Chunks of the log are
    optimised separately, which keeps the time linear. The probabilities come from each segment's
    first chunk, and unless `whole` is set the other chunks are skipped.
    """
    certificate = Certificate.of_second_bids(problem)
    pieces = [piece for piece in _pieces(problem) if whole or piece[2]]
    lotteries = [NO_LOTTERY]
    seconds, rounds_done, rounds = clock.left, 0, _ROUNDS
    for done, (first, last, is_first) in enumerate(pieces):
        announce("Tightening the bound", done / len(pieces))
        if clock.stops("dual"):
            break
        if done and np.isfinite(seconds):
            # A short descent on every piece gives a tighter bound than a full one on some.
            pace = rounds_done / max(seconds - clock.left, _TINY)
            rounds = int(np.clip(pace * clock.left / (len(pieces) - done), _LEAST_ROUNDS, _ROUNDS))
            if rounds < _ROUNDS:
                clock.record("dual")
        piece, rows = problem.part(first, last)
        found, lottery = _descend_piece(piece, rounds, clock)
        rounds_done += rounds
        certificate.base[first:last] = found.base
        certificate.bonus[problem.start[first] : problem.start[last]] = found.bonus
        if is_first:
            lotteries.append(Lottery(rows[lottery.row], lottery.price, lottery.chance))
    return certificate, concat(lotteries)


def piece_bids(rows: int) -> int:
    """How many bids one gradient descent takes at once, in a segment with this many rows."""
    return max(_PIECE_BIDS, _PIECE_BIDS_PER_ROW * rows)


def _pieces(problem: Problem) -> Iterator[tuple[int, int, bool]]:
    """Split the auctions into ranges to optimise separately, as (start, end, begins a segment).

    Small segments share a range. A large one is cut into several, which are random samples of it
    because auctions are sorted by a hash.
    """
    bounds = problem.segment_start
    bids = np.diff(problem.start[bounds])
    rows = np.bincount(problem.row_segment, minlength=problem.segments)
    for first, last in packed_runs(bids, _PIECE_BIDS):
        count = max(1, bids[first] // piece_bids(rows[first]))
        cuts = np.unique(np.linspace(bounds[first], bounds[last], count + 1).astype(np.int64))
        yield from ((int(a), int(b), a == bounds[first]) for a, b in pairwise(cuts))


def _descend_piece(problem: Problem, rounds: int, clock: Clock) -> tuple[Certificate, Lottery]:
    ranks = _Ranks.of(problem)
    curves = _Curves(problem, ranks)
    base = ranks.scaled((problem.second - problem.unsold_value)[ranks.auctions])
    proposed = np.zeros_like(ranks.bid)
    base_speed, proposed_speed = np.zeros_like(base), np.zeros_like(proposed)
    sums: list[Floats] = [np.zeros(len(each)) for each in (base, proposed, curves.grid.price)]
    settled, averaged = int(rounds * (1 - _AVERAGED)), 0
    schedule = zip(np.geomspace(*_STEP, rounds), np.geomspace(*_TEMPERATURE, rounds), strict=True)
    for done, (step, temperature) in enumerate(schedule):
        bonus, causes = ranks.feasible(base, proposed)
        chance, cost, saving = curves.slopes(ranks.spread(base), bonus, temperature)
        last = done + 1 == rounds or clock.stops("dual")
        if done >= settled or last:
            averaged += 1
            sums = [sums[0] + base, sums[1] + bonus, sums[2] + chance]
        if last:
            break
        slopes = ranks.pulled_back(causes, cost, saving)
        for value, speed, slope in zip(
            (base, proposed), (base_speed, proposed_speed), slopes, strict=True
        ):
            speed *= _MOMENTUM
            speed -= np.float32(step) * slope
            value += speed
        np.clip(base, 0, 1, out=base)
        np.clip(proposed, 0, ranks.bid, out=proposed)

    certificate = Certificate(np.empty(len(base)), np.empty(len(proposed)))
    certificate.base[ranks.auctions] = sums[0] / averaged * ranks.unit
    certificate.bonus[ranks.bids] = sums[1] / averaged * ranks.spread(ranks.unit)
    return certificate, Lottery(curves.grid.row, curves.grid.price, sums[2] / averaged)


@dataclass(frozen=True)
class _Ranks:
    """Bids rearranged for fast vector arithmetic: all top bids, then all second bids, and so on.

    `spans[k]` is the slice of bids at rank k. Auctions with most bids come first, so each slice
    covers a prefix of the auctions. Prices are divided by `unit`, their auction's top bid.
    """

    auctions: Ints
    bids: Ints
    spans: list[slice]
    unit: Floats
    bid: Singles
    floor: Singles

    @staticmethod
    def of(problem: Problem) -> "_Ranks":
        counts = np.diff(problem.start)
        auctions = np.argsort(-counts, kind="stable")
        reaching = np.cumsum(np.bincount(counts)[::-1])[::-1][1:]
        rank, place = run_positions(reaching)
        bids = problem.start[auctions[place]] + rank
        spans = [slice(*ends) for ends in pairwise([0, *np.cumsum(reaching).tolist()])]
        excess = problem.price[bids] - problem.unsold_value
        unit = np.where(excess[spans[0]] > 0, excess[spans[0]], problem.auctions.top[auctions])
        floor = (problem.auctions.floor[auctions] - problem.unsold_value) / unit
        bid = excess / unit[place]
        return _Ranks(auctions, bids, spans, unit, bid.astype(np.float32), floor.astype(np.float32))

    def scaled(self, prices: Floats) -> Singles:
        return (prices / self.unit).astype(np.float32)

    def spread(self, values: NDArray[np.floating]) -> NDArray[np.floating]:
        """Repeat each auction's value for each of its bids."""
        return np.concatenate([values[: span.stop - span.start] for span in self.spans])

    def feasible(self, base: Singles, proposed: Singles) -> tuple[Singles, NDArray[np.bool_]]:
        """Raise the `proposed` per-bid dual variables just enough to meet their constraints.

        Also returns three flags per bid: whether a higher bid forced its value, whether the floor
        did, and whether the value is less than those of all higher bids in the auction.
        """
        bonus, causes = np.empty_like(proposed), np.zeros((3, len(proposed)), bool)
        short = self.floor - base
        least = np.full(len(base), np.inf, np.float32)
        for span in self.spans:
            count = span.stop - span.start
            own = np.maximum(proposed[span], short[:count])
            needed = self.bid[span] - base[:count] - least[:count]
            np.maximum(own, needed, out=bonus[span])
            np.greater(needed, own, out=causes[0, span])
            np.greater(short[:count], proposed[span], out=causes[1, span])
            np.less(bonus[span], least[:count], out=causes[2, span])
            np.minimum(least[:count], bonus[span], out=least[:count])
        return bonus, causes

    def pulled_back(
        self, causes: NDArray[np.bool_], cost: Singles, saving: Singles
    ) -> tuple[Singles, Singles]:
        """Return the revenue bound's gradient in the per-auction and per-bid dual variables."""
        base_slope, proposed_slope = np.ones(len(self.unit), np.float32), np.empty_like(cost)
        through_least = np.zeros_like(base_slope)
        for span in reversed(self.spans):
            count = span.stop - span.start
            by_rival, by_floor, is_least = causes[:, span]
            passed = through_least[:count] * is_least
            total = cost[span] + passed
            through_least[:count] -= passed + total * by_rival
            forced = total * (by_rival | by_floor)
            base_slope[:count] -= saving[span] + forced
            proposed_slope[span] = total - forced
        return base_slope, proposed_slope


class _Curves:
    """Each table row's share of the revenue bound, as a function of its reserve on a price grid."""

    def __init__(self, problem: Problem, ranks: _Ranks) -> None:
        self.grid = grid = bid_quantiles(problem, _PRICES, skew=2.0)
        row, price = problem.row[ranks.bids], problem.price[ranks.bids]
        weight = problem.auctions.weight[problem.auction[ranks.bids]]
        scale = sum_by(row, weight * (price - problem.unsold_value), problem.rows)
        scale = np.where(scale > 0, scale, np.inf)
        unit = ranks.spread(ranks.unit).astype(np.float64, copy=False)
        self._starts = run_starts(grid.row)
        self._sizes = np.diff(self._starts, append=len(grid.row))
        self._excess = grid.price - problem.unsold_value
        # Each row has a spare cell after its prices, so that every cell belongs to one row.
        self._cell = np.arange(len(grid.row)) + grid.row
        self._cells = len(grid.row) + problem.rows
        self._past_bid = grid.past(row, price) + row
        self._slope_weight = weight / scale[row]
        self._weight = self._slope_weight * unit
        self._slope_to_bid = sum_by(self._past_bid, self._slope_weight, self._cells)
        self._spare = self._starts + self._sizes + np.arange(problem.rows)
        self._locator = _Locator(grid, self._excess, problem.unsold_value, row, unit)

    def slopes(
        self, base: NDArray[np.floating], bonus: Singles, temperature: float
    ) -> tuple[Floats, Singles, Singles]:
        """Return a softmax over each row's reserves, and the two gradient components per bid."""
        bend = base + bonus
        past_bend = np.minimum(self._locator(bend), self._past_bid)
        slope = self._slope_to_bid - sum_by(past_bend, self._slope_weight, self._cells)
        constant = sum_by(past_bend, self._weight * bend, self._cells)
        constant -= sum_by(self._past_bid, self._weight * base, self._cells)
        value = self._excess * self._above(slope) + self._above(constant)

        value = value - np.repeat(np.maximum.reduceat(value, self._starts), self._sizes)
        chance = np.exp(np.maximum(value / temperature, -50))
        chance /= np.repeat(np.add.reduceat(chance, self._starts), self._sizes)
        steps = np.zeros(self._cells + 1)
        steps[self._cell + 1] = chance
        steps[self._spare + 1] = -1
        under = np.cumsum(steps).astype(np.float32)
        cost = under.take(past_bend)
        return chance, cost, under.take(self._past_bid) - cost

    def _above(self, counts: Floats) -> Floats:
        total = np.cumsum(counts)
        return np.repeat(total[self._spare], self._sizes) - total[self._cell]


class _Locator:
    """Finds a price's grid index quickly but roughly, from a table evenly spaced in log price.

    The revenue bound is continuous at the prices looked up, so being off by one hardly matters.
    """

    def __init__(self, grid: Grid, excess: Floats, zero: float, row: Ints, unit: Floats) -> None:
        sizes = np.bincount(grid.row)
        last = np.cumsum(sizes) - 1
        high = np.log(np.maximum(excess[last], _TINY))
        low = np.log(np.maximum(excess[last - sizes + 1], np.maximum(1e-4 * excess[last], _TINY)))
        inner = _SLOTS_PER_PRICE * sizes
        density = inner / np.maximum(high - low, 1e-2)
        owner, slot = run_positions(inner + 2)
        middle = np.exp(low[owner] + (slot - 0.5) / density[owner]) + zero
        self._table = grid.past(owner, middle) + owner
        self._first = (np.cumsum(inner + 2) - inner - 2)[row]
        self._last = (inner + 1)[row].astype(np.float32)
        self._density = density[row].astype(np.float32)
        self._shift = ((np.log(unit) - low[row]) * density[row] + 1).astype(np.float32)

    def __call__(self, price: NDArray[np.floating]) -> Ints:
        slot = np.log(price + np.float32(_TINY))
        slot *= self._density
        slot += self._shift
        np.minimum(np.maximum(slot, 0, out=slot), self._last, out=slot)
        return self._table.take(slot.astype(np.int64) + self._first)
