"""Collects revenue terms from a log by table row, part of the log and price step.

With a tick or a ladder, a bid matters only through the step that it rounds down to. The parts are
the folds on each side of the holdout, so every fit that a job needs is a sum of some parts.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import TypeVar

import numpy as np

from reservekit.core.arrays import Floats, Ints, order_by, packed_runs, sums_by_price
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog, check_memory
from reservekit.solvers.sweep import Terms

PART_BITS = 4
"""A term's group is its table row, followed by this many bits for its part of the log."""

_BYTES_PER_SALE, _BYTES_PER_TERM, _PEAK_BYTES_PER_TERM = 28, 32, 130
_SHARE_OF_MEMORY = 0.4
_SUMS_HELD = 32
"""A fold over the log holds about this many partial results at once, at the most."""
_SALES_PER_CELL = 4
"""With fewer auctions per cell, keeping the auctions is smaller and faster than summing them."""
_ENTRIES_PER_PIECE = 2**15
_ENTRIES_PER_SLICE = 400


@dataclass(frozen=True)
class _Sales:
    """The auctions that can sell, by group. `second` includes any logged floor."""

    group: Ints
    top: Floats
    second: Floats
    weight: Floats | None

    @staticmethod
    def of(row: Ints, part: Ints, at: Ints, batch: Auctions) -> "_Sales":
        """Take the auctions at positions `at` that can sell, grouped by table row and part."""
        if not (live := batch.can_sell).all():
            at = at.compress(live.take(at))
        group: Ints = row.astype(np.int64) << PART_BITS | part
        group = group.astype(np.int32) if group.max(initial=0) < 2**31 else group
        weight = None if batch.logged_weight is None else batch.logged_weight.take(at)
        return _Sales(group.take(at), batch.top.take(at), batch.rival.take(at), weight)

    def terms(self, spec: FitSpec) -> Terms:
        """The unsorted revenue terms of these auctions, with prices rounded down to the tick."""
        weight = np.ones(len(self.top)) if self.weight is None else self.weight
        price = spec.limits.round_down(np.concatenate([self.top, self.second]))
        return Terms(
            np.concatenate([self.group, self.group], dtype=np.int64),
            np.maximum(price, 0.0) if spec.limits.ladder else price,
            np.concatenate([weight, -weight]),
            np.concatenate([-spec.seller_value * weight, weight * self.second]),
        )


Run = TypeVar("Run", _Sales, Terms)
"""Auctions or terms that are sorted by table row."""


@dataclass(frozen=True)
class TermsPiece:
    """A range of table rows, and a function that gives their unsorted terms, numbered from 0."""

    rows: slice
    terms: Callable[[], Terms]


def passes_over(
    log: AuctionLog,
    spec: FitSpec,
    row_of: Callable[[Auctions], Ints],
    part_of: Callable[[Auctions], Ints],
    sizes: Ints,
    cells: int | None,
) -> Iterator[list[TermsPiece]]:
    """Yield every table row's terms in cache-sized pieces, one list for each pass over the log.

    `sizes` has each row's auctions, and a row has at most `cells` distinct terms, if that is known.
    There is more than one pass only if the terms do not fit in memory together.
    """
    most, limit = np.minimum(2 * sizes, cells or 0), log.memory_limit
    sums = sizes.sum() > _SALES_PER_CELL * most.sum()
    held = (
        np.minimum(2 * sizes, _SUMS_HELD * most) * _BYTES_PER_TERM
        if sums
        else sizes * _BYTES_PER_SALE
    )

    def ordered(batch: Auctions) -> list[_Sales]:
        row = row_of(batch)
        return [_Sales.of(row, part_of(batch), order_by(row), batch)]

    def summed(batch: Auctions) -> Terms:
        sales = _Sales.of(row_of(batch), part_of(batch), np.arange(len(batch)), batch)
        return _by_cell(sales.terms(spec))

    def merged(parts: list[Terms]) -> Terms:
        count = sum(len(part.price) for part in parts)
        check_memory(count * _PEAK_BYTES_PER_TERM, limit, "counting this many distinct prices")
        return parts[0] if len(parts) == 1 else _by_cell(_joined(parts, [slice(None)] * len(parts)))

    for first, end in packed_runs(held, int(min(_SHARE_OF_MEMORY * limit, 2**62))):
        some = log if end - first == len(sizes) else log.where_between(row_of, first, end)
        if sums:
            yield _cut([some.fold(summed, merged)], first, end, lambda terms: terms)
        else:
            terms_of = partial(_Sales.terms, spec=spec)
            yield _cut(some.fold(ordered, lambda parts: list(chain(*parts))), first, end, terms_of)


def _by_cell(terms: Terms) -> Terms:
    group, price, sums = sums_by_price(terms.group, terms.price, terms.slope, terms.constant)
    return Terms(group, price, *sums)


def _joined(runs: Sequence[Run], spans: Sequence[slice]) -> Run:
    """Concatenate one slice from each of the runs, field by field."""
    columns = {
        name: np.concatenate([getattr(run, name)[at] for run, at in zip(runs, spans, strict=True)])
        for name, column in vars(runs[0]).items()
        if column is not None
    }
    return replace(runs[0], **columns)


def _cut(
    runs: Sequence[Run], first: int, end: int, terms_of: Callable[[Run], Terms]
) -> list[TermsPiece]:
    """Split table rows `first:end` into pieces with similar numbers of entries and few rows."""
    entries: int = min(
        max(_ENTRIES_PER_PIECE, _ENTRIES_PER_SLICE * len(runs)), 8 * _ENTRIES_PER_PIECE
    )
    step: int = max(entries // len(runs) // 4, 1)
    sampled: Ints = (
        np.sort(np.concatenate([run.group[step - 1 :: step] for run in runs])) >> PART_BITS
    )
    by_rows: range = range(first, end, _ENTRIES_PER_PIECE // 4)
    cuts: list[int] = np.unique([*by_rows, *sampled[:: entries // step], end]).tolist()
    bounds = np.array([np.searchsorted(run.group >> PART_BITS, cuts) for run in runs]).T

    def terms(at: int) -> Terms:
        found = terms_of(_joined(runs, list(map(slice, *bounds[at : at + 2].tolist()))))
        return replace(found, group=found.group - (cuts[at] << PART_BITS))

    return [TermsPiece(slice(*rows), partial(terms, at)) for at, rows in enumerate(pairwise(cuts))]
