"""The hierarchy of rows in a pooled table, and an estimate of each row's typical bid.

With the keys `site` and `slot`, the rows are `*,*`, each `site,*` and each `site,slot`. A table by
bidder has each of those again for each bidder.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, factorize, sum_by, without_name
from reservekit.market.auctions import ANY, UNNAMED, Names
from reservekit.solvers.pooling.sums import TOPS, CellSums, PriceGrid

_COMMON_SHARE = 0.02


@dataclass(frozen=True)
class RowLayer:
    """The rows of a pooled table that name the first `depth` keys, and have `*` for the rest.

    `of_pair` maps each (segment, bidder) pair to its row. `segment` is one example segment per row.
    `parents` lists groupings of the rows, from the broadest to the narrowest.
    """

    depth: int
    by_bidder: bool
    of_pair: Ints
    segment: Ints
    bidder: Ints
    parents: list[Ints]

    def __len__(self) -> int:
        return len(self.segment)

    def keys(self, names: Names, with_bidder: bool) -> list[pl.Series]:
        keys = names.keys(self.segment, self.bidder if with_bidder else None)
        for at in range(self.depth, len(names.by)):
            keys[at] = pl.repeat(ANY, len(self), eager=True).alias(keys[at].name)
        return keys

    def eligible(self, keys: list[pl.Series]) -> Flags:
        """Mark the rows that can be written: those with a real name in each key they specify."""
        exact = [*keys[: self.depth], *keys[-1:] * self.by_bidder]
        return np.all([np.ones(len(self), bool), *((k != ANY).to_numpy() for k in exact)], axis=0)


@dataclass(frozen=True)
class RowHierarchy:
    """The sorted (segment, bidder) pairs of a log, and how they nest into broader table rows.

    `values[k]` numbers each segment by its key `k`, and `prefixes[d]` by its first `d` keys.
    """

    pairs: Ints
    segment: Ints
    bidder: Ints
    values: list[Ints]
    prefixes: list[Ints]
    by_bidder: bool

    @staticmethod
    def of(
        names: Names, segments: Ints, seen: Ints, counts: Floats, by_bidder: bool
    ) -> "RowHierarchy":
        """Build from the (segment, bidder) codes `seen`, adding common bidders to all segments."""
        bidder = names.unpair(seen)[1] + 1
        totals = sum_by(bidder, counts, names.bidder_count + 1)
        common = np.flatnonzero(totals >= max(_COMMON_SHARE * totals.sum(), 1)) - 1
        bidders = np.union1d(common, [UNNAMED])
        everywhere = names.pair(segments[:, None], bidders).ravel()
        pairs = factorize(np.concatenate([seen, everywhere]))[0]
        values = [
            without_name(key).rank("dense").to_numpy().astype(np.int64) - 1
            for key in names.segments
        ]
        prefixes: list[Ints] = [np.zeros(names.segment_count, np.int64)]
        for value in values:
            prefixes.append(factorize(prefixes[-1].astype(np.int64) * len(value) + value)[1])
        return RowHierarchy(pairs, *names.unpair(pairs), values, prefixes, by_bidder)

    def only(self, kept: Ints) -> "RowHierarchy":
        pairs, segment, bidder = (each[kept] for each in (self.pairs, self.segment, self.bidder))
        return replace(self, pairs=pairs, segment=segment, bidder=bidder)

    def layers(self) -> list[RowLayer]:
        """Group the table's rows by how many keys they name, from broadest to most specific."""
        kinds = (False, True) if self.by_bidder else (False,)
        return [self._layer(at, kind) for kind in kinds for at in range(len(self.prefixes))]

    def _layer(self, depth: int, by_bidder: bool) -> RowLayer:
        width = int(self.bidder.max()) + 2

        def grouped(keys: int, segment: Ints, bidder: Ints) -> Ints:
            return factorize(self.prefixes[keys][segment].astype(np.int64) * width + bidder + 1)[1]

        bidder = self.bidder if by_bidder else np.full(len(self.pairs), UNNAMED)
        of_pair = grouped(depth, self.segment, bidder)
        first = np.unique(of_pair, return_index=True)[1]
        segment, bidder = self.segment[first], bidder[first]
        parents = [np.zeros(len(first), np.int64)] * by_bidder
        parents += [grouped(keys, segment, bidder) for keys in range(depth)]
        return RowLayer(depth, by_bidder, of_pair, segment, bidder, parents)


_ROUNDS = 8
_MOST_DEVIATIONS, _LEAST_MISTYPED = 4, 10
_MOST_VALUES = 0.8
"""A key with more distinct values per segment than this adds nothing to the segment's effect."""


@dataclass(frozen=True)
class PriceLevels:
    """Estimates of the typical top bid, as positions on the logarithmic price grid.

    `by_depth[d]` estimates it for each segment from the first `d` keys. A table by bidder adds two
    corrections: `bidder` for the bidder everywhere, and `own` for that bidder in that segment.
    """

    by_depth: list[Floats]
    bidder: Floats
    own: Floats

    def of(self, rows: RowLayer) -> Ints:
        level = self.by_depth[rows.depth][rows.segment]
        if rows.by_bidder:
            added = np.zeros(len(rows))
            added[rows.of_pair] = self.bidder + self.own * (rows.depth == len(self.by_depth) - 1)
            level = level + added
        return np.rint(np.round(level, 6)).astype(np.int64)


def price_levels(hierarchy: RowHierarchy, cells: CellSums, grid: PriceGrid) -> PriceLevels:
    """Estimate each row's mean log top bid by a random-effects model, which shrinks small rows.

    This needs far fewer auctions than a best reserve does. The model adds effects for each key,
    each prefix of the keys, the segment, the bidder, and the bidder within the segment. The
    variance of each kind of effect is estimated too.
    """
    by_pair, keys = _moments(cells, grid, len(hierarchy.pairs)), len(hierarchy.values)
    by_segment = [sum_by(hierarchy.segment, each, len(hierarchy.prefixes[0])) for each in by_pair]
    count, total, _ = by_segment
    known = [*enumerate(hierarchy.values, 1), *enumerate(hierarchy.prefixes[2:-1], 2)]
    most = _MOST_VALUES * np.count_nonzero(count)
    known = [(depth, code) for depth, code in known if len(factorize(code[count > 0])[0]) <= most]
    mean, effects, own = _effects(count, total, _noise(*by_segment), [code for _, code in known])
    by_depth = [
        sum(
            (each for (at, _), each in zip(known, effects, strict=True) if at <= depth),
            mean + own * (depth == keys),
        )
        for depth in range(keys + 1)
    ]
    if not hierarchy.by_bidder:
        return PriceLevels(by_depth, np.zeros(0), np.zeros(0))
    count, total, _ = by_pair
    left = total - count * by_depth[-1][hierarchy.segment]
    mean, (bidder,), own = _effects(count, left, _noise(*by_pair), [hierarchy.bidder + 1])
    return PriceLevels(by_depth, mean + bidder, own)


def _moments(cells: CellSums, grid: PriceGrid, pairs: int) -> list[Floats]:
    """Count, sum and sum the squares of log top bids by segment and bidder, clipping outliers."""
    tops = np.flatnonzero(cells.sums[TOPS])
    row, count, cell = cells.row[tops], cells.sums[TOPS, tops], grid.middles[cells.cell[tops]]
    for _ in range(_ROUNDS):
        sums = [sum_by(row, count * cell**n, pairs) for n in range(3)]
        margin = max(_MOST_DEVIATIONS * _noise(*sums) ** 0.5, np.log(_LEAST_MISTYPED) / grid.step)
        most = (sums[1] / np.maximum(sums[0], 1) + margin)[row]
        if (cell <= most + 1).all():
            break
        cell = np.minimum(cell, most)
    return sums


def _noise(count: Floats, total: Floats, squares: Floats) -> float:
    """Estimate the within-group variance of log bids, in grid steps. It is never under 0.1."""
    degrees = count.sum() - np.count_nonzero(count)
    if degrees < 1:
        count, total, degrees = count.sum(keepdims=True), total.sum(keepdims=True), count.sum()
    within = squares.sum() - (total**2 / np.maximum(count, 1)).sum()
    return max(float(within / max(degrees, 1)), 0.1)


def _effects(
    count: Floats, total: Floats, noise: float, factors: list[Ints]
) -> tuple[float, list[Floats], Floats]:
    """Fit a random-effects model to group means. Returns mean, factor effects and group effects.

    It uses backfitting, and estimates the variances by Schall's fixed-point iteration.
    """
    seen = np.flatnonzero(count > 0)
    if not len(seen):
        return 0.0, [count * 0 for _ in factors], count * 0
    left, error = total[seen] / count[seen], noise / count[seen]
    variances = np.full(len(factors) + 1, max(float(left.var()), noise) / (len(factors) + 1))
    mean, effects = 0.0, [np.zeros(int(code.max()) + 1) for code in factors]
    codes = [code[seen] for code in factors]
    for _ in range(_ROUNDS):
        weight = 1 / (error + variances[-1])
        moved = float(weight @ left / weight.sum())
        mean, left = mean + moved, left - moved
        for at, code in enumerate(codes):
            left = left + effects[at][code]
            evidence = variances[at] * sum_by(code, weight, len(effects[at]))
            effects[at] = (
                variances[at] * sum_by(code, weight * left, len(evidence)) / (1 + evidence)
            )
            left = left - effects[at][code]
            variances[at] = _variance(effects[at], evidence / (1 + evidence))
        shrinkage = variances[-1] * weight
        variances[-1] = _variance(shrinkage * left, shrinkage)
    own = np.zeros(len(count))
    own[seen] = left * variances[-1] / (error + variances[-1])
    return mean, [each[code] for each, code in zip(effects, factors, strict=True)], own


def _variance(effects: Floats, shrinkage: Floats) -> float:
    return max(float(effects @ effects / max(shrinkage.sum(), 1e-12)), 1e-6)
