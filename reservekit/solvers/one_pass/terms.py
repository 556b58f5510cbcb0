"""The sweep's terms by table row, part of the log and tick cell.

With a tick or a ladder, a bid matters only through the cell that it rounds down to. The parts are
the folds on each side of the holdout, so every fit that a job needs is a sum of some of them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import TypeVar

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, order_by, packed_runs, sums_by_price
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog, check_memory
from reservekit.solvers.sweep import Terms

PART_BITS = 4
"""A term's group is its row, followed by this many bits for its part."""

_BYTES_A_SALE, _BYTES_A_TERM, _PEAK_BYTES_A_TERM = 28, 32, 130
_SHARE_OF_MEMORY = 0.4
_SUMS_HELD = 32
"""A fold over the log holds about this many partial results at once, at the most."""
_SALES_A_CELL = 4
"""With fewer, the auctions take less room than their sums, and less time."""
_ENTRIES_A_PIECE = 2**15
_ENTRIES_A_SLICE = 400


@dataclass(frozen=True)
class _Sales:
    """Auctions that can sell. A logged floor acts as a rival's bid."""

    group: Ints
    top: Floats
    second: Floats
    weight: Floats | None

    @staticmethod
    def of(row: Ints, part: Ints, at: Ints, batch: Auctions) -> "_Sales":
        """Of the auctions `at` these positions."""
        if not (live := batch.can_sell).all():
            at = at.compress(live.take(at))
        group: Ints = row.astype(np.int64) << PART_BITS | part
        group = group.astype(np.int32) if group.max(initial=0) < 2**31 else group
        weight = None if batch.logged_weight is None else batch.logged_weight.take(at)
        return _Sales(group.take(at), batch.top.take(at), batch.rival.take(at), weight)

    def terms(self, spec: FitSpec) -> Terms:
        """In no order."""
        weight = np.ones(len(self.top)) if self.weight is None else self.weight
        price = spec.limits.round_down(np.concatenate([self.top, self.second]))
        return Terms(
            np.concatenate([self.group, self.group], dtype=np.int64),
            np.maximum(price, 0.0) if spec.limits.ladder else price,
            np.concatenate([weight, -weight]),
            np.concatenate([-spec.seller_value * weight, weight * self.second]),
        )


Run = TypeVar("Run", _Sales, Terms)
"""Sorted by row."""


@dataclass(frozen=True)
class TermsPiece:
    """Some rows, and the function that gives their terms: in no order, and numbered from row 0."""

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
    """Every row's terms, in pieces that fit in the cache. Each list takes one pass over the log.

    `sizes` has each row's auctions, and a row has at most `cells` distinct terms, if that is known.
    There are several passes only if the terms do not fit in memory together.
    """
    most = np.minimum(2 * sizes, cells or 0)
    sums = sizes.sum() > _SALES_A_CELL * most.sum()
    held = (
        np.minimum(2 * sizes, _SUMS_HELD * most) * _BYTES_A_TERM if sums else sizes * _BYTES_A_SALE
    )
    for first, end in packed_runs(held, int(min(_SHARE_OF_MEMORY * log.memory_limit, 2**62))):
        some = log if end - first == len(sizes) else log.where(partial(_inside, row_of, first, end))
        if sums:
            summed = partial(_summed, spec, row_of, part_of), partial(_merged, log.memory_limit)
            yield _cut([some.fold(*summed)], first, end, lambda terms: terms)
        else:
            ordered = partial(_ordered, row_of, part_of), lambda parts: list(chain(*parts))
            yield _cut(some.fold(*ordered), first, end, partial(_Sales.terms, spec=spec))


def _inside(row_of: Callable[[Auctions], Ints], first: int, end: int, batch: Auctions) -> Flags:
    row = row_of(batch)
    return (row >= first) & (row < end)


def _ordered(
    row_of: Callable[[Auctions], Ints], part_of: Callable[[Auctions], Ints], batch: Auctions
) -> list[_Sales]:
    row = row_of(batch)
    return [_Sales.of(row, part_of(batch), order_by(row), batch)]


def _summed(
    spec: FitSpec,
    row_of: Callable[[Auctions], Ints],
    part_of: Callable[[Auctions], Ints],
    batch: Auctions,
) -> Terms:
    sales = _Sales.of(row_of(batch), part_of(batch), np.arange(len(batch)), batch)
    return _by_cell(sales.terms(spec))


def _merged(limit: float, parts: list[Terms]) -> Terms:
    count = sum(len(part.price) for part in parts)
    check_memory(count * _PEAK_BYTES_A_TERM, limit, "counting this many distinct prices")
    return parts[0] if len(parts) == 1 else _by_cell(_joined(parts, [slice(None)] * len(parts)))


def _by_cell(terms: Terms) -> Terms:
    group, price, sums = sums_by_price(terms.group, terms.price, terms.slope, terms.constant)
    return Terms(group, price, *sums)


def _joined(runs: Sequence[Run], spans: Sequence[slice]) -> Run:
    """These slices of each run, one after another."""
    columns = {
        name: np.concatenate([getattr(run, name)[at] for run, at in zip(runs, spans, strict=True)])
        for name, column in vars(runs[0]).items()
        if column is not None
    }
    return replace(runs[0], **columns)


def _cut(
    runs: Sequence[Run], first: int, end: int, terms_of: Callable[[Run], Terms]
) -> list[TermsPiece]:
    """At the rows of evenly spaced entries. Rows count too, as each brings its limits."""
    entries: int = min(max(_ENTRIES_A_PIECE, _ENTRIES_A_SLICE * len(runs)), 8 * _ENTRIES_A_PIECE)
    step: int = max(entries // len(runs) // 4, 1)
    marks: Ints = (
        np.sort(np.concatenate([run.group[step - 1 :: step] for run in runs])) >> PART_BITS
    )
    by_rows: range = range(first, end, _ENTRIES_A_PIECE // 4)
    cuts: list[int] = np.unique([*by_rows, *marks[:: entries // step], end]).tolist()
    bounds = np.array([np.searchsorted(run.group >> PART_BITS, cuts) for run in runs]).T

    def terms(at: int) -> Terms:
        found = terms_of(_joined(runs, list(map(slice, *bounds[at : at + 2].tolist()))))
        return replace(found, group=found.group - (cuts[at] << PART_BITS))

    return [TermsPiece(slice(*rows), partial(terms, at)) for at, rows in enumerate(pairwise(cuts))]
