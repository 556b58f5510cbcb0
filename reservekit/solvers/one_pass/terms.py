"""Reads a log into linear formulas ("terms") that add up to revenue at any reserve.

They are kept by table row, price (rounded down to any tick or ladder) and part of the log. A part
is one fold of the training set or of the holdout, so every fit needed is a sum of some parts.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from reservekit.core.arrays import (
    Columns,
    Floats,
    Ints,
    aligned_pieces,
    concat,
    order_by,
    packed_runs,
    sums_by_price,
)
from reservekit.core.system import map_in_order
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog, check_memory
from reservekit.solvers.sweep import Terms

T = TypeVar("T")

PART_BITS = 4
"""A term's group is its table row, followed by this many bits for its part of the log."""

_BYTES_PER_SALE, _BYTES_PER_TERM, _PEAK_BYTES_PER_TERM = 28, 32, 130
_SHARE_OF_MEMORY = 0.4
_SUMS_HELD = 32
"""`AuctionLog.fold` holds at most about this many partial results at once."""
_SALES_PER_CELL = 4
"""With fewer auctions per distinct term, keeping them is smaller and faster than summing."""
_ENTRIES_PER_PIECE, _MOST_ENTRIES = 2**15, 2**18
_ENTRIES_PER_SLICE = 400
"""A piece takes a slice of every batch, so with many batches it grows to keep slices long."""


@dataclass(frozen=True)
class _Sales(Columns):
    """The top two bids of the auctions that can sell. `second` is raised to any logged floor."""

    group: Ints
    top: Floats
    second: Floats
    weight: Floats | None

    @staticmethod
    def of(row: Ints, part: Ints, at: Ints, batch: Auctions) -> "_Sales":
        """Take the auctions at positions `at` that can sell, labelled by table row and fold."""
        if not (live := batch.can_sell).all():
            at = at.compress(live.take(at))
        group: Ints = row.astype(np.int64) << PART_BITS | part
        group = group.astype(np.int32) if group.max(initial=0) < 2**31 else group
        weight = None if batch.logged_weight is None else batch.logged_weight.take(at)
        return _Sales(group.take(at), batch.top.take(at), batch.rival.take(at), weight)

    def terms(self, spec: FitSpec) -> Terms:
        """Express revenue as unsorted linear formulas in the reserve, at prices on the tick."""
        weight = np.ones(len(self.top)) if self.weight is None else self.weight
        price = spec.limits.round_down(np.concatenate([self.top, self.second]))
        return Terms(
            np.concatenate([self.group, self.group], dtype=np.int64),
            np.maximum(price, 0.0) if spec.limits.ladder else price,
            np.concatenate([weight, -weight]),
            np.concatenate([-spec.seller_value * weight, weight * self.second]),
        )


def map_terms(
    work: Callable[[slice, Terms], T],
    log: AuctionLog,
    spec: FitSpec,
    row_of: Callable[[Auctions], Ints],
    part_of: Callable[[Auctions], Ints],
    sizes: Ints,
    cells: int | None,
) -> Iterator[T]:
    """Yield `work(rows, terms)` for each range of table rows small enough for the CPU cache.

    `terms` are their unsorted revenue formulas, with rows renumbered from 0. `sizes` counts a row's
    auctions, and `cells` caps its distinct formulas. The log is reread if memory is short.
    """
    most, limit = np.minimum(2 * sizes, cells or 0), log.memory_limit
    sums = sizes.sum() > _SALES_PER_CELL * most.sum()
    most_held = np.minimum(2 * sizes, _SUMS_HELD * most)
    held = most_held * _BYTES_PER_TERM if sums else sizes * _BYTES_PER_SALE

    def ordered(batch: Auctions) -> list[_Sales]:
        row = row_of(batch)
        return [_Sales.of(row, part_of(batch), order_by(row), batch)]

    def summed(batch: Auctions) -> Terms:
        sales = _Sales.of(row_of(batch), part_of(batch), np.arange(len(batch)), batch)
        return _by_cell(sales.terms(spec))

    def merged(parts: list[Terms]) -> Terms:
        count = sum(len(part.price) for part in parts)
        check_memory(count * _PEAK_BYTES_PER_TERM, limit, "counting this many distinct prices")
        return parts[0] if len(parts) == 1 else _by_cell(concat(parts))

    def one_pass(first: int, end: int) -> Iterator[T]:
        some = log if end - first == len(sizes) else log.where_between(row_of, first, end)
        if sums:
            runs: Sequence[_Sales | Terms] = [some.fold(summed, merged)]
        else:
            runs = some.fold(ordered, lambda parts: list(chain(*parts)))

        def on_piece(piece: tuple[slice, list[slice]]) -> T:
            rows, spans = piece
            joined = concat(runs, spans)
            terms = joined.terms(spec) if isinstance(joined, _Sales) else joined
            return work(rows, replace(terms, group=terms.group - (rows.start << PART_BITS)))

        entries = min(max(_ENTRIES_PER_SLICE * len(runs), _ENTRIES_PER_PIECE), _MOST_ENTRIES)
        cuts = [*range(first, end, _ENTRIES_PER_PIECE // 4), end]
        pieces = aligned_pieces([run.group >> PART_BITS for run in runs], entries, cuts)
        return map_in_order(on_piece, pieces, log.workers)

    for first, end in packed_runs(held, int(min(_SHARE_OF_MEMORY * limit, 2**62))):
        yield from one_pass(first, end)


def _by_cell(terms: Terms) -> Terms:
    group, price, sums = sums_by_price(terms.group, terms.price, terms.slope, terms.constant)
    return Terms(group, price, *sums)
