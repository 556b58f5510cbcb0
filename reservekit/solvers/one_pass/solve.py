"""Single or lazy reserves for the whole log, the training side and each fold of both, at once.

The tables are those that `solve_single` and `solve_lazy` give one at a time, and `min_auctions` is
the one that `cross_validated` chooses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    place_finder,
    run_numbers,
    run_starts,
    sum_by,
)
from reservekit.core.progress import announce
from reservekit.core.workers import map_in_order
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import FOLDS, Fit, FitSpec, best_threshold, fold_of, thresholds_for
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules import SECOND_PRICE
from reservekit.solvers.one_pass.sweep import best_for_each
from reservekit.solvers.one_pass.terms import PART_BITS, TermsPiece, passes_over
from reservekit.solvers.tiers import TierRows, count_by, table_of

_BYTES_A_ROW_AND_FIT = 50


def can_solve_together(log: AuctionLog, spec: FitSpec) -> bool:
    """Whether a row's reserve depends on nothing but sums over its own auctions."""
    limits = spec.limits
    by_sums = log.random_floors is None and not log.has_values
    return by_sums and limits.min_sell_through == 0


def solve_in_one_pass(
    log: AuctionLog,
    spec: FitSpec,
    mechanism: str,
    is_held: Callable[[Auctions], Flags] | None,
    choose: bool,
) -> list[Fit[ReserveTable]]:
    """The fit on the whole log and, with `is_held`, then the fit on the other auctions.

    With `choose`, each gets the `min_auctions` that earns most out of fold.
    """
    parts = _Parts(spec.seed, FOLDS if choose else 1, is_held)
    tiers, cells = [], None
    for tier in _tiers(log, parts, by_bidder=mechanism == "lazy"):
        announce("Fitting")
        reserves, prices = _reserves(log, spec, parts, tier, cells)
        tiers.append(replace(tier, reserves=reserves))
        cells = cells or prices * parts.count  # No row has more prices than the whole log.
    sides = [fit for fit, (_, fold) in enumerate(parts.fits) if fold is None]
    least = _chosen(log, spec, parts, tiers, sides) if choose else [spec.min_auctions] * len(sides)
    fits = []
    for fit, own in zip(sides, least, strict=True):
        rows = [replace(tier.rows, auctions=tier.auctions[fit]) for tier in tiers]
        best = [tier.reserves[fit] for tier in tiers]
        table = table_of(log.names, replace(spec, min_auctions=own), mechanism, rows, best)
        fits.append(Fit(table, table.frame, {"fit": {"min_auctions": own}} if choose else {}))
    return fits


@dataclass(frozen=True)
class _Parts:
    """The folds of the training side, and then those of the held-out side."""

    seed: int
    folds: int
    is_held: Callable[[Auctions], Flags] | None

    @property
    def count(self) -> int:
        return self.folds * (1 if self.is_held is None else 2)

    @property
    def fits(self) -> list[tuple[bool, int | None]]:
        """Whether each fit leaves out the held-out side, and which fold it leaves out."""
        folds = [None, *range(self.folds)] if self.folds > 1 else [None]
        return [
            (blind, fold) for blind in (False, True)[: self.count // self.folds] for fold in folds
        ]

    @property
    def takes(self) -> Flags:
        """For each fit, the parts that it is made of."""
        held, own = np.divmod(np.arange(self.count), self.folds)
        return np.array([(own != fold) & (held * blind == 0) for blind, fold in self.fits])

    def __call__(self, batch: Auctions) -> Ints:
        part = fold_of(self.seed, batch) if self.folds > 1 else np.zeros(len(batch), np.int64)
        return part if self.is_held is None else part + self.folds * self.is_held(batch)


@dataclass(frozen=True)
class _Level:
    """A tier's rows, and which of them an auction has. The arrays have a row for each fit."""

    rows: TierRows
    row_of: Callable[[Auctions], Ints]
    auctions: Ints
    floors: Floats
    reserves: Floats


def _tiers(log: AuctionLog, parts: _Parts, by_bidder: bool) -> list[_Level]:
    """The whole log, the segments if there are any, and perhaps the winners in each segment."""
    names, takes = log.names, parts.takes
    finest = _pair if by_bidder else _segment
    codes, counts = count_by(log, lambda b: finest(b).astype(np.int64) << PART_BITS | parts(b))
    code, part = codes >> PART_BITS, codes & (2**PART_BITS - 1)
    distinct = code[starts := run_starts(code)]
    most_rows = max(len(distinct), names.segment_count)
    log.require_memory(_BYTES_A_ROW_AND_FIT * len(takes) * most_rows, "fitting this many rows")
    floors = _lowest_floors(log, parts)

    def level(
        segment: Ints, bidder: Ints, eligible: Flags, row: Ints, row_of: Callable[[Auctions], Ints]
    ) -> _Level:
        by_part = sum_by(part * len(segment) + row, counts, parts.count * len(segment))
        auctions = (takes @ by_part.reshape(parts.count, -1)).astype(np.int64)
        rows = TierRows(segment, bidder, auctions[0], np.maximum(segment, 0), eligible)
        return _Level(rows, row_of, auctions, floors, np.zeros(0))

    nobody = np.array([UNNAMED])
    tiers = [level(nobody, nobody, np.ones(1, bool), code * 0, _nothing)]
    if names.by:
        segment, own = np.arange(names.segment_count), names.unpair(code)[0] if by_bidder else code
        tiers.append(
            level(segment, segment * 0 + UNNAMED, names.may_have_row(segment), own, _segment)
        )
    if by_bidder:
        pairs, row = names.unpair(distinct), run_numbers(starts, len(code))
        row_of = partial(_placed, place_finder(distinct))
        tiers.append(level(*pairs, names.may_have_row(*pairs), row, row_of))
    return tiers


def _nothing(batch: Auctions) -> Ints:
    return np.zeros(len(batch), np.int32)


def _segment(batch: Auctions) -> Ints:
    return batch.segment


def _pair(batch: Auctions) -> Ints:
    return batch.names.pair(batch.segment, batch.winner)


def _placed(place: Callable[[Ints], Ints], batch: Auctions) -> Ints:
    return place(_pair(batch))


def _lowest_floors(log: AuctionLog, parts: _Parts) -> Floats:
    """For each fit, what `AuctionLog.lowest_floors` is on its auctions."""
    count = log.names.segment_count
    if not log.has_floors:
        return np.zeros((len(parts.takes), count + 1))

    def by_part(batch: Auctions) -> Floats:
        lowest = np.full(parts.count * count, np.inf)
        np.minimum.at(lowest, parts(batch) * count + batch.segment, batch.floor)
        return lowest.reshape(parts.count, count)

    found = log.fold(by_part, np.minimum.reduce)
    lowest = np.array([found[taken].min(axis=0) for taken in parts.takes])
    lowest = np.column_stack([lowest, lowest.min(axis=1)])
    return np.where(np.isfinite(lowest), lowest, 0.0)


def _reserves(
    log: AuctionLog, spec: FitSpec, parts: _Parts, tier: _Level, cells: int | None
) -> tuple[Floats, int]:
    """Each fit's reserves after `--shrink`, and how many distinct prices the rows have."""
    rows, takes = tier.rows, parts.takes
    keys = log.names.keys(rows.segment, rows.bidder) if spec.limits.go_by_key else []
    distinct = {floors.tobytes(): floors for floors in tier.floors}
    windows = [spec.window_for(log, keys, floors[rows.segment]) for floors in distinct.values()]
    own = [list(distinct).index(floors.tobytes()) for floors in tier.floors]

    def solve(piece: TermsPiece) -> tuple[slice, Floats, int]:
        here = [each[piece.rows] for each in windows]
        return piece.rows, *best_for_each(piece.terms(), takes, [here[at] for at in own])

    reserves, prices = np.empty(tier.auctions.shape), 0
    for pieces in passes_over(log, spec, tier.row_of, parts, rows.auctions, cells):
        for some, best, count in map_in_order(solve, pieces, log.workers):
            reserves[:, some], prices = best, prices + count
        del pieces  # The next pass needs its room.
    shrunk = [spec.limits.shrunk(each, windows[at]) for each, at in zip(reserves, own, strict=True)]
    return np.array(shrunk), prices


def _chosen(
    log: AuctionLog, spec: FitSpec, parts: _Parts, tiers: Sequence[_Level], sides: Sequence[int]
) -> list[int]:
    """Each side's `min_auctions`, from one replay of every auction under the fit without its fold.

    A row stands at the thresholds under its `rank`, and there adds its gain over its fallback.
    """
    announce("Choosing --min-auctions")
    tried = [thresholds_for(int(tiers[0].auctions[side, 0])) for side in sides]
    width, seller_value = 1 + max(map(len, tried)), spec.seller_value
    tables = []
    for side, own in zip(sides, tried, strict=True):
        folds = slice(side + 1, side + 1 + FOLDS)
        ranks = [np.searchsorted(own, t.auctions[folds], "right") * t.rows.eligible for t in tiers]
        ranks[0] = ranks[0] * 0 + len(own)
        tables.append(
            [(t.reserves[folds], r.astype(np.int8)) for t, r in zip(tiers, ranks, strict=True)]
        )
    finders = [(tier.row_of, len(tier.rows.segment)) for tier in tiers]

    def gains(batch: Auctions) -> Floats:
        part = parts(batch)
        is_training = part < FOLDS
        fold = np.where(is_training, part, part - FOLDS)
        places = [fold * rows + row_of(batch) for row_of, rows in finders]
        by_rank = np.zeros((len(tables), width))
        weights = (batch.weight, batch.weight * is_training)
        for sums, table, weight in zip(by_rank, tables, weights, strict=False):
            before: Floats | float = 0.0
            for place, (reserves, ranks) in zip(places, table, strict=True):
                earned = (
                    SECOND_PRICE.lazy(batch, reserves.take(place)).revenue(seller_value) * weight
                )
                sums += sum_by(ranks.take(place), earned - before, width)
                before = earned
        return by_rank

    over_rank = np.cumsum(log.total(gains)[:, :0:-1], axis=1)[:, ::-1]
    return [
        best_threshold(own, earned[: len(own)])
        for own, earned in zip(tried, over_rank, strict=True)
    ]
