"""Eager reserves and their upper bound for a log that does not fit in memory.

Segments are independent, so as many as fit are searched together. A segment that does not fit by
itself is searched on a sample, and then polished and bounded on all its auctions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from reservekit.core.arrays import (
    Floats,
    Ints,
    concat,
    factorize,
    packed_runs,
    place_finder,
    round_total,
    sum_by,
)
from reservekit.core.progress import announce
from reservekit.core.reports.fitting import EagerMethods
from reservekit.core.system import map_in_order
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.solvers.eager.bound import descend, made_feasible, piece_bids
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.polish import ClearedBids, contributions
from reservekit.solvers.eager.problem import Allowed, Problem, bid_terms
from reservekit.solvers.eager.rows import TableRows
from reservekit.solvers.eager.search import MEMORY_OVERHEAD, EagerFit, EagerSearch
from reservekit.solvers.exact import tally_segments
from reservekit.solvers.options import SearchOptions
from reservekit.solvers.sweep import TOLERANCE, Terms, best_reserves, open_window
from reservekit.solvers.tiers import count_by

_MANTISSA = 52
_MOST_CELLS, _USUAL_DOUBLINGS = 2**21, 8
_BITS = (3, 10)


class PriceCells:
    """Narrow price buckets, within which revenue data is summed so that it fits in memory.

    Each doubling of the price has up to 1,024 buckets, and fewer if the table has many rows.
    """

    def __init__(self, rows: int) -> None:
        bits = int(np.clip(math.log2(_MOST_CELLS / _USUAL_DOUBLINGS / max(rows, 1)), *_BITS))
        self._shift = _MANTISSA - bits

    def _cell(self, price: Floats) -> Ints:
        """The bucket of each price, from its leading bits, which sort as the prices do."""
        return (price + 0.0).view(np.int64) >> self._shift

    def round_down(self, price: Floats) -> Floats:
        return (self._cell(price) << self._shift).view(np.float64)

    def round_up(self, price: Floats) -> Floats:
        cell = self._cell(price) + (self.round_down(price) < price)
        return (cell << self._shift).view(np.float64)

    def summed(self, parts: Sequence[Terms]) -> Terms:
        """Add up linear revenue formulas into one per row and bucket, at its lowest price seen.

        Formulas that apply only at a reserve of 0 are dropped, since they add nothing there.
        """
        terms = concat(parts)
        if not (kept := terms.price > 0).all():
            terms = terms[kept]
        cell = self._cell(terms.price)
        cell -= cell.min(initial=2**62)
        width = int(cell.max(initial=0)) + 1
        distinct, place = factorize(terms.group.astype(np.int64) * width + cell)
        lowest = np.full(len(distinct), np.inf)
        np.minimum.at(lowest, place, terms.price)
        sums = (sum_by(place, each, len(distinct)) for each in (terms.slope, terms.constant))
        return Terms(distinct // width, lowest, *sums)


_BYTES_PER_AUCTION, _BYTES_PER_BID = 64, 12
_BYTES_PER_ROW, _LEAST_ROOM = 32, 10_000
_SHARE_OF_MEMORY = 0.7
_ENOUGH_BIDS, _ENOUGH_PER_ROW = 2_000_000, 5_000
"""The sample size for the search. Polishing on every auction makes a larger one needless."""


@dataclass(frozen=True)
class _PartialResult:
    """The eager reserves of a few segments, with a bound on their gain and each baseline's gain."""

    reserves: Floats
    bound: float = 0.0
    baselines: dict[str, float] = field(default_factory=dict)


def solve_in_parts(
    log: AuctionLog, spec: FitSpec, options: SearchOptions, certify: bool, clock: Clock
) -> EagerFit:
    """Fit eager reserves a few segments at a time. It supports no LP or `--min-sell-through`."""
    pairs, bids = count_by(log, lambda batch: batch.bid_pairs)
    log.require_memory(MEMORY_OVERHEAD * (_LEAST_ROOM + _BYTES_PER_ROW * len(pairs)), "this solver")
    whole = TableRows.of(log, spec, pairs, bids, tally_segments(log))
    allowed, reserves = whole.allowed(), np.zeros(len(pairs))
    sizes = sum_by(whole.segment, bids, log.names.segment_count).astype(np.int64) * _BYTES_PER_BID
    sizes += log.segment_sizes * _BYTES_PER_AUCTION
    room = int(_SHARE_OF_MEMORY * log.memory_limit / MEMORY_OVERHEAD)
    found = []
    for first, end in packed_runs(sizes, room):
        rows = slice(*np.searchsorted(whole.segment, [first, end]))
        if rows.start == rows.stop:
            continue
        size = int(sizes[first:end].sum())
        part = _Part(
            log.where_between(lambda batch: batch.segment, first, end),
            partial(_problem, place_finder(pairs[rows]), whole.segment[rows], spec.seller_value),
            whole.only(rows),
            replace(allowed, window=allowed.window[rows]),
            math.ceil(size / room),
            options,
            certify,
        )
        solve = part.in_memory if size <= room else part.in_batches
        found.append(solve(clock.share(size / sizes[first:].sum())))
        reserves[rows] = found[-1].reserves
    table = whole.table(reserves)
    if not certify:
        return EagerFit(table, table.frame)
    unsold = spec.seller_value * float(log.total(lambda batch: batch.weight.sum()))
    names = dict.fromkeys(name for each in found for name in each.baselines)
    baselines = {
        name: round_total(sum(each.baselines[name] for each in found) + unsold) for name in names
    }
    bound = round_total(sum(each.bound for each in found) + unsold)
    methods = EagerMethods(baselines=baselines)
    return EagerFit(table, table.frame, upper_bound=bound, methods=methods)


def _problem(
    row_of: Callable[[Ints], Ints], row_segment: Ints, seller_value: float, batch: Auctions
) -> Problem:
    return Problem.of(batch, row_of(batch.bid_pairs), row_segment, seller_value)


@dataclass(frozen=True)
class _Part:
    """The eager search on a few segments. `slices` is how many memory-sized chunks they fill."""

    log: AuctionLog
    problem_of: Callable[[Auctions], Problem]
    rows: TableRows
    allowed: Allowed
    slices: int
    options: SearchOptions
    certify: bool

    def sample(self, start: float, end: float) -> Auctions:
        """Load the auctions whose seeded random number, from 0 to 1, is in `start` to `end`."""
        seed = self.rows.spec.seed
        draw = partial(Auctions.draw, seed=seed, purpose="eager-slices", by_unit=False)
        return self.log.where_between(draw, start, end).collect(1.0)

    def in_memory(self, clock: Clock) -> _PartialResult:
        search = self._search(self.log.collect(1.0), clock, self.certify)
        reserves = search.choose().reserves[0]
        if not self.certify:
            return _PartialResult(reserves)
        gains = {name: search.written_gain(each) for name, each in search.baselines.items()}
        return _PartialResult(reserves, float(search.bound().sum()), gains)

    def in_batches(self, clock: Clock) -> _PartialResult:
        """Find reserves on a sample, then improve them and bound revenue on the full data."""
        enough = max(_ENOUGH_BIDS, _ENOUGH_PER_ROW * len(self.rows.bids)) / self.rows.bids.sum()
        sample = self.sample(0.0, min(enough, 1 / self.slices))
        search = self._search(sample, clock.share(0.2 if self.certify else 0.5), False)
        simple = {name: each.reserves[0] for name, each in search.baselines.items()}
        tried = [search.choose().reserves[0]]
        if self.options.method == "auto":
            tried += simple.values()
        del search, sample
        written = [self.rows.as_written(each) for each in simple.values() if self.certify]
        distinct, place = np.unique([*tried, *written], axis=0, return_inverse=True)
        gains = self.log.total(partial(_gains, self.problem_of, distinct))[place.ravel()]
        reserves = tried[int(np.argmax([round_total(gain) for gain in gains[: len(tried)]]))]
        if self.options.polish:
            reserves = polish_in_passes(self, reserves, clock.share(0.3 if self.certify else 1.0))
        if not self.certify:
            return _PartialResult(reserves)
        baselines = dict(zip(simple, gains[len(tried) :].tolist(), strict=True))
        return _PartialResult(reserves, proven_in_slices(self, clock), baselines)

    def _search(self, auctions: Auctions, clock: Clock, certify: bool) -> EagerSearch:
        rows, problem = replace(self.rows, log=MemoryLog(auctions)), self.problem_of(auctions)
        search = EagerSearch(rows, problem, self.allowed, self.options, clock, 0.0)
        search.propose(None, certify)
        return search


def _gains(problem_of: Callable[[Auctions], Problem], vectors: Floats, batch: Auctions) -> Floats:
    problem = problem_of(batch)
    return np.array([problem.replay(reserves)[0].sum() for reserves in vectors])


_MOST_PASSES = 6
_WORTH_A_PASS = 1e-6
"""The least expected improvement, as a share of the gain so far, that earns another pass."""


def polish_in_passes(segment: _Part, start: Floats, clock: Clock) -> Floats:
    """Improve the `start` reserves of a segment too large for memory, in a few passes over it.

    A pass finds each bidder's best reserve with the others fixed, and all that would gain move at
    once. Such moves can undo each other, so if the next pass finds a loss, fewer bidders move.
    """
    cells, allowed, problem_of = PriceCells(len(start)), segment.allowed, segment.problem_of

    def measure(reserves: Floats, batch: Auctions) -> tuple[float, Floats, Terms]:
        """Return the total gain, what each row adds, and each row's revenue by reserve."""
        problem = problem_of(batch)
        own = contributions(problem, ClearedBids(problem, reserves), np.arange(problem.size))
        terms = bid_terms(problem.row, own.bid, own.weight, own.rival, own.level)
        terms = replace(terms, price=allowed.limits.round_down(terms.price))
        now = sum_by(problem.row, own.earned(reserves[problem.row]), problem.rows)
        return float(problem.replay(reserves)[0].sum()), now, cells.summed([terms])

    def merge(parts: list[tuple[float, Floats, Terms]]) -> tuple[float, Floats, Terms]:
        gains, nows, terms = zip(*parts, strict=True)
        return sum(gains), np.sum(nows, 0), cells.summed(terms)

    best, most, tried = start, -np.inf, start
    response, movers = start, np.zeros(0, np.int64)
    for done in range(_MOST_PASSES):
        if clock.stops("polish"):
            break
        announce("Polishing on every auction", done / _MOST_PASSES)
        gain, now, terms = segment.log.fold(partial(measure, tried), merge)
        if done == 0 or gain > most * (1 + TOLERANCE):
            best, most = tried, gain
            response, value = best_reserves(terms, allowed.window, allowed.limits)
            # Rounding keeps the order of the log's rows from deciding who moves.
            expected = np.round((value - now) / max(most, 1e-300), 10) * (response != best)
            movers = np.argsort(-expected, kind="stable")[: np.count_nonzero(expected > 0)]
            if expected[movers].sum() < _WORTH_A_PASS:
                break
        elif not len(movers := movers[: len(movers) // 2]):
            break
        tried = best.copy()
        tried[movers] = response[movers]
    return best


_MOST_WORKERS = 8


def proven_in_slices(segment: _Part, clock: Clock) -> float:
    """Bound what any eager reserves gain over selling nothing, in a segment too large for memory.

    Random chunks are loaded one at a time, and only their sums by price bucket are kept. Bids are
    first rounded up to the end of their bucket, which can only raise the bound.
    """
    rows, slices = len(segment.rows.bids), segment.slices
    cells, bases = PriceCells(rows), 0.0
    terms = Terms(np.zeros(0, np.int64), *np.zeros((3, 0)))
    for done in range(slices):
        announce("Tightening the bound", done / slices)
        auctions = segment.sample(done / slices, (done + 1) / slices)
        own = clock.share(1 / (slices - done))
        found = _bound_parts(segment.problem_of(auctions), cells, own, segment.log.workers)
        bases += sum(base for base, _ in found)
        terms = cells.summed([terms, *(each for _, each in found)])
        del auctions, found
    return bases + float(best_reserves(terms, open_window(rows))[1].sum())


def _bound_parts(
    problem: Problem, cells: PriceCells, clock: Clock, workers: int
) -> list[tuple[float, Terms]]:
    """Bound revenue in chunks. Each gives a constant, and formulas that depend on the reserves."""
    count = max(problem.size // piece_bids(problem.rows), 1)
    cuts = np.unique(np.linspace(0, len(problem.auctions), count + 1).astype(np.int64))
    workers = min(workers, _MOST_WORKERS)

    def prove(numbered: tuple[int, tuple[int, int]]) -> tuple[float, Terms]:
        done, (first, last) = numbered
        piece, rows = problem.part(first, last)
        own = clock.share(1 / math.ceil((len(cuts) - 1 - done) / workers))
        base, bend, bonus = made_feasible(piece, descend(piece, own)[0])
        weight, bid = piece.auctions.weight, cells.round_up(piece.price)
        terms = bid_terms(rows[piece.row], bid, weight[piece.auction], bend, bonus)
        terms = replace(terms, price=cells.round_down(terms.price))
        return float((weight * base).sum()), cells.summed([terms])

    return list(map_in_order(prove, enumerate(pairwise(cuts.tolist())), workers))
