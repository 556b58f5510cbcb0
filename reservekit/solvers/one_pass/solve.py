"""Fits single or lazy reserves to the whole log, the training set and all their folds at once.

The tables equal those that `solve_single` and `solve_lazy` give one at a time, and `min_auctions`
is what cross-validating those solvers would choose.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
from reservekit.core.reports.fitting import FitSections
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import FOLDS, Fit, FitSpec, best_threshold, fold_of, thresholds_for
from reservekit.market.log import AuctionLog, with_overall_lowest
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.one_pass.sweep import best_for_each
from reservekit.solvers.one_pass.terms import PART_BITS, map_terms
from reservekit.solvers.sweep import Terms
from reservekit.solvers.tiers import TierRows, count_by, table_of

_BYTES_PER_ROW_AND_FIT = 50


def solve_in_one_pass(
    log: AuctionLog,
    spec: FitSpec,
    mechanism: str,
    is_held: Callable[[Auctions], Flags] | None,
    cross_validate: bool,
) -> list[Fit[ReserveTable]]:
    """Fit one table on the whole log and, given `is_held`, a second without the holdout it marks.

    With `cross_validate`, each table gets the `min_auctions` that earns most out of fold.
    """
    parts = _Parts(spec.seed, FOLDS if cross_validate else 1, is_held)
    tiers, cells = [], None
    for tier in _tiers(log, parts, by_bidder=mechanism == "lazy"):
        announce("Fitting")
        reserves, prices = _reserves(log, spec, parts, tier, cells)
        tiers.append(replace(tier, reserves=reserves))
        cells = cells or prices * parts.count  # No row has more prices than the whole log.
    sides = [fit for fit, (_, fold) in enumerate(parts.fits) if fold is None]
    least = [spec.min_auctions] * len(sides)
    if cross_validate:
        least = _best_min_auctions(log, spec, parts, tiers, sides)
    fits = []
    for fit, own in zip(sides, least, strict=True):
        rows = [replace(tier.rows, auctions=tier.auctions[fit]) for tier in tiers]
        best = [tier.reserves[fit] for tier in tiers]
        table = table_of(log.names, replace(spec, min_auctions=own), mechanism, rows, best)
        sections: FitSections = {"fit": {"min_auctions": own}} if cross_validate else {}
        fits.append(Fit(table, table.frame, sections))
    return fits


@dataclass(frozen=True)
class _Parts:
    """Numbers each auction by its cross-validation fold and by whether it is in the holdout."""

    seed: int
    folds: int
    is_held: Callable[[Auctions], Flags] | None

    @property
    def count(self) -> int:
        return self.folds * (1 if self.is_held is None else 2)

    @property
    def fits(self) -> list[tuple[bool, int | None]]:
        """List the fits to run. Each is (whether it omits the holdout, omitted fold or None)."""
        folds = [None, *range(self.folds)] if self.folds > 1 else [None]
        return [
            (training, fold)
            for training in (False, True)[: self.count // self.folds]
            for fold in folds
        ]

    @property
    def fit_parts(self) -> Flags:
        """A mask of which folds of the training set and holdout (columns) each fit (row) uses."""
        held, own = np.divmod(np.arange(self.count), self.folds)
        return np.array([(own != fold) & (held * training == 0) for training, fold in self.fits])

    def __call__(self, batch: Auctions) -> Ints:
        part = fold_of(self.seed, batch) if self.folds > 1 else np.zeros(len(batch), np.int64)
        return part if self.is_held is None else part + self.folds * self.is_held(batch)


@dataclass(frozen=True)
class _TierFits:
    """The table rows at one level of detail, with counts, floors and reserves for every fit."""

    rows: TierRows
    row_of: Callable[[Auctions], Ints]
    auctions: Ints
    floors: Floats
    reserves: Floats


def _tiers(log: AuctionLog, parts: _Parts, by_bidder: bool) -> list[_TierFits]:
    """Lay out the table's rows: the whole log, any segments and, if `by_bidder`, top bidders."""
    names, fit_parts = log.names, parts.fit_parts

    def cell(batch: Auctions) -> Ints:
        finest = batch.winner_pairs if by_bidder else batch.segment
        return finest.astype(np.int64) << PART_BITS | parts(batch)

    codes, counts = count_by(log, cell)
    code, part = codes >> PART_BITS, codes & (2**PART_BITS - 1)
    distinct = code[starts := run_starts(code)]
    most_rows = max(len(distinct), names.segment_count)
    log.require_memory(
        _BYTES_PER_ROW_AND_FIT * len(fit_parts) * most_rows, "fitting this many rows"
    )
    floors = _lowest_floors(log, parts)

    def tier(
        segment: Ints, bidder: Ints, eligible: Flags, row: Ints, row_of: Callable[[Auctions], Ints]
    ) -> _TierFits:
        by_part = sum_by(part * len(segment) + row, counts, parts.count * len(segment))
        auctions = (fit_parts @ by_part.reshape(parts.count, -1)).astype(np.int64)
        rows = TierRows(segment, bidder, auctions[0], np.maximum(segment, 0), eligible)
        return _TierFits(rows, row_of, auctions, floors, np.zeros(0))

    nobody, always = np.array([UNNAMED]), np.ones(1, bool)
    tiers = [tier(nobody, nobody, always, code * 0, lambda b: np.zeros(len(b), np.int32))]
    if names.by:
        segment, row = np.arange(names.segment_count), names.unpair(code)[0] if by_bidder else code
        eligible = names.may_have_row(segment)
        tiers.append(tier(segment, segment * 0 + UNNAMED, eligible, row, lambda b: b.segment))
    if by_bidder:
        pairs, row = names.unpair(distinct), run_numbers(starts, len(code))
        place, eligible = place_finder(distinct), names.may_have_row(*pairs)
        tiers.append(tier(*pairs, eligible, row, lambda b: place(b.winner_pairs)))
    return tiers


def _lowest_floors(log: AuctionLog, parts: _Parts) -> Floats:
    """Return a row per fit, with each segment's lowest logged floor and then the overall lowest."""
    count = log.names.segment_count
    if not log.has_floors:
        return np.zeros((len(parts.fit_parts), count + 1))
    by_part = log.lowest_by(
        lambda b: parts(b) * count + b.segment, parts.count * count, lambda b: b.floor
    ).reshape(parts.count, count)
    return np.array([with_overall_lowest(by_part[own].min(axis=0)) for own in parts.fit_parts])


def _reserves(
    log: AuctionLog, spec: FitSpec, parts: _Parts, tier: _TierFits, cells: int | None
) -> tuple[Floats, int]:
    """Return every fit's final reserves for these table rows, and how many prices were searched."""
    rows, fit_parts = tier.rows, parts.fit_parts
    keys = log.names.keys(rows.segment, rows.bidder) if spec.limits.depend_on_keys else []
    distinct = {floors.tobytes(): floors for floors in tier.floors}
    windows = [spec.window_for(log, keys, floors[rows.segment]) for floors in distinct.values()]
    own = [list(distinct).index(floors.tobytes()) for floors in tier.floors]

    def solve(some: slice, terms: Terms) -> tuple[slice, Floats, int]:
        here = [each[some] for each in windows]
        return some, *best_for_each(terms, fit_parts, [here[at] for at in own])

    reserves, prices = np.empty(tier.auctions.shape), 0
    for some, best, count in map_terms(solve, log, spec, tier.row_of, parts, rows.auctions, cells):
        reserves[:, some], prices = best, prices + count
    shrunk = [spec.limits.shrunk(each, windows[at]) for each, at in zip(reserves, own, strict=True)]
    return np.array(shrunk), prices


def _best_min_auctions(
    log: AuctionLog, spec: FitSpec, parts: _Parts, tiers: Sequence[_TierFits], sides: Sequence[int]
) -> list[int]:
    """Choose `--min-auctions` by cross-validation, for the final fit and for the holdout's fit.

    One replay serves every candidate value. It measures how much more each table row earns than the
    broader row that would replace it, and a candidate scores the sum over the rows that it keeps.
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
                outcome = SECOND_PRICE.lazy(batch, reserves.take(place))
                earned = outcome.revenue(seller_value) * weight
                sums += sum_by(ranks.take(place), earned - before, width)
                before = earned
        return by_rank

    over_rank = np.cumsum(log.total(gains)[:, :0:-1], axis=1)[:, ::-1]
    return [
        best_threshold(own, earned[: len(own)])
        for own, earned in zip(tried, over_rank, strict=True)
    ]
