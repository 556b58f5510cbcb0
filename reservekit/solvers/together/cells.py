"""The sweep's terms by table row, part of the log and tick cell.

With a tick or a ladder, a bid matters only through the cell that it rounds down to. The parts are
the folds on each side of the holdout, so every fit that a job needs is a sum of some of them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, order_by, packed_runs, sums_by_price
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog, check_memory
from reservekit.solvers.shared.sweep import Terms

PART_BITS = 4
"""A term's group is its row, followed by this many bits for its part."""

_BYTES_A_TERM, _PEAK_BYTES_A_TERM = 28, 130
_SHARE_OF_MEMORY = 0.35
_SUMS_HELD = 32
"""A fold over the log holds about this many partial results at once, at the most."""
_TERMS_A_PIECE = 2**16


@dataclass(frozen=True)
class Piece:
    """Some rows, and the slices of `runs` that hold their terms."""

    rows: slice
    runs: Sequence[Terms]
    first: Ints
    end: Ints

    def terms(self) -> Terms:
        """In no order, with the rows numbered from 0."""
        spans = list(map(slice, self.first.tolist(), self.end.tolist()))
        terms = _joined(self.runs, spans)
        terms.group[:] -= self.rows.start << PART_BITS
        return terms


def pieces_of(
    log: AuctionLog,
    spec: FitSpec,
    row_of: Callable[[Auctions], Ints],
    part_of: Callable[[Auctions], Ints],
    sizes: Ints,
    cells: int | None,
) -> Iterator[Piece]:
    """Every row's terms, in pieces that fit in the cache.

    `sizes` has each row's auctions, and a row has at most `cells` distinct terms, if that is known.
    Rows whose terms do not fit in memory together take several passes over the log.
    """
    terms = 2 * sizes
    summed = terms * 0 if cells is None else np.minimum(terms, cells)
    held = np.minimum(terms, _SUMS_HELD * summed)
    room = min(_SHARE_OF_MEMORY * log.memory_limit / _BYTES_A_TERM, 2**62)
    for first, end in packed_runs(held, int(room)):
        some = log if end - first == len(sizes) else log.where(partial(_inside, row_of, first, end))
        worth_summing = 2 * int(summed[first:end].sum())
        runs = some.fold(
            partial(_terms, spec, row_of, part_of, worth_summing),
            partial(_merged, worth_summing, log.memory_limit),
        )
        yield from _cut(runs, first, end)
        del runs


def _inside(row_of: Callable[[Auctions], Ints], first: int, end: int, batch: Auctions) -> Flags:
    row = row_of(batch)
    return (row >= first) & (row < end)


def _terms(
    spec: FitSpec,
    row_of: Callable[[Auctions], Ints],
    part_of: Callable[[Auctions], Ints],
    worth_summing: int,
    batch: Auctions,
) -> list[Terms]:
    """One run, sorted by row. A logged floor acts as a rival's bid."""
    row, sums = row_of(batch), 2 * len(batch) > worth_summing
    at = np.arange(len(batch)) if sums else order_by(row)
    if not (live := batch.top >= np.maximum(batch.floor, 5e-324)).all():
        at = at[live[at]]
    kind = np.int32 if row.max(initial=0) < 2 ** (31 - PART_BITS) else np.int64
    group = (row.astype(np.int64) << PART_BITS | part_of(batch)).astype(kind).take(at)
    second = batch.second if batch.logged_floor is None else np.maximum(batch.second, batch.floor)
    top, second = batch.top.take(at), second.take(at)
    weight = np.ones(len(at)) if batch.logged_weight is None else batch.logged_weight.take(at)
    terms = Terms(
        _in_turn(group, group),
        np.maximum(spec.limits.round_down(_in_turn(top, second)), 0.0),
        _in_turn(weight, -weight),
        _in_turn(-spec.seller_value * weight, weight * second),
    )
    return [_summed(terms) if sums else terms]


def _in_turn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.empty(2 * len(first), first.dtype)
    both[0::2], both[1::2] = first, second
    return both


def _merged(worth_summing: int, limit: float, parts: list[list[Terms]]) -> list[Terms]:
    """Runs are kept apart unless summing would halve them, since the sweep sorts them anyway."""
    runs = [run for part in parts for run in part]
    count = sum(len(run.price) for run in runs)
    if count <= worth_summing or len(runs) == 1:
        return runs
    check_memory(count * _PEAK_BYTES_A_TERM, limit, "counting this many distinct prices")
    return [_summed(_joined(runs, [slice(None)] * len(runs)))]


def _summed(terms: Terms) -> Terms:
    group, price, sums = sums_by_price(terms.group, terms.price, terms.slope, terms.constant)
    return Terms(group.astype(terms.group.dtype), price, *sums)


def _joined(runs: Sequence[Terms], spans: Sequence[slice]) -> Terms:
    columns: list[Floats] = [
        np.concatenate([getattr(run, name)[span] for run, span in zip(runs, spans, strict=True)])
        for name in ("price", "slope", "constant")
    ]
    groups = [run.group[span] for run, span in zip(runs, spans, strict=True)]
    return Terms(np.concatenate(groups, dtype=np.int64), *columns)


def _cut(runs: Sequence[Terms], first: int, end: int) -> Iterator[Piece]:
    """At the rows of evenly spaced terms. Rows count too, as each brings its limits."""
    step = max(_TERMS_A_PIECE // len(runs) // 4, 1)
    marks = np.sort(np.concatenate([run.group[step - 1 :: step] for run in runs])) >> PART_BITS
    by_rows = range(first, end, _TERMS_A_PIECE // 8)
    cuts = np.unique([*by_rows, *marks[:: _TERMS_A_PIECE // step], end])
    bounds = np.array([np.searchsorted(run.group >> PART_BITS, cuts) for run in runs]).T
    for at, rows in enumerate(pairwise(cuts.tolist())):
        yield Piece(slice(*rows), runs, bounds[at], bounds[at + 1])
