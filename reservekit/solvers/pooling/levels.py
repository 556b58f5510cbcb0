"""Each row's price level: the mean logarithm of its top bids, shrunk by how little shows it.

A level needs far fewer auctions than a best reserve does. It is a sum of one effect for each key,
one for each run of leading keys and one for the segment itself, and then of one for the bidder and
one for the pair. Each kind of effect has its own variance, which is estimated with them.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints, factorize, sum_by
from reservekit.solvers.pooling.family import Family, Generation
from reservekit.solvers.pooling.grid import PriceGrid
from reservekit.solvers.pooling.steps import TOPS, Steps

_ROUNDS = 8
_MOST_DEVIATIONS, _LEAST_MISTYPED = 4, 10
_MOST_VALUES = 0.8
"""A key with this many values for each segment says nothing that the segment does not."""


@dataclass(frozen=True)
class PriceLevels:
    """In cells of the grid. `by_depth` has each segment's level as its first keys alone tell it.

    `bidder` and `own` are what each pair adds.
    """

    by_depth: list[Floats]
    bidder: Floats
    own: Floats

    def of(self, rows: Generation) -> Ints:
        level = self.by_depth[rows.depth][rows.segment]
        if rows.by_bidder:
            added = np.zeros(len(rows))
            added[rows.of_pair] = self.bidder + self.own * (rows.depth == len(self.by_depth) - 1)
            level = level + added
        return np.rint(np.round(level, 6)).astype(np.int64)


def price_levels(family: Family, steps: Steps, grid: PriceGrid) -> PriceLevels:
    """`steps` are numbered by the family's pairs."""
    by_pair, keys = _moments(steps, grid, len(family.pairs)), len(family.values)
    by_segment = [sum_by(family.segment, each, len(family.prefixes[0])) for each in by_pair]
    count, total, _ = by_segment
    known = [*enumerate(family.values, 1), *enumerate(family.prefixes[2:-1], 2)]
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
    if not family.by_bidder:
        return PriceLevels(by_depth, np.zeros(0), np.zeros(0))
    count, total, _ = by_pair
    left = total - count * by_depth[-1][family.segment]
    mean, (bidder,), own = _effects(count, left, _noise(*by_pair), [family.bidder + 1])
    return PriceLevels(by_depth, mean + bidder, own)


def _moments(steps: Steps, grid: PriceGrid, pairs: int) -> list[Floats]:
    """Each pair's count, sum and squares of top bids. A mistyped one is first brought nearer."""
    tops = np.flatnonzero(steps.sums[TOPS])
    row, count, cell = steps.row[tops], steps.sums[TOPS, tops], grid.middles[steps.cell[tops]]
    for _ in range(_ROUNDS):
        sums = [sum_by(row, count * cell**n, pairs) for n in range(3)]
        reach = max(_MOST_DEVIATIONS * _noise(*sums) ** 0.5, np.log(_LEAST_MISTYPED) / grid.step)
        most = (sums[1] / np.maximum(sums[0], 1) + reach)[row]
        if (cell <= most + 1).all():
            break
        cell = np.minimum(cell, most)
    return sums


def _noise(count: Floats, total: Floats, squares: Floats) -> float:
    """The variance of one bid about its group's mean. It is at least that of a cell's width."""
    freedom = count.sum() - np.count_nonzero(count)
    if freedom < 1:
        count, total, freedom = count.sum(keepdims=True), total.sum(keepdims=True), count.sum()
    within = squares.sum() - (total**2 / np.maximum(count, 1)).sum()
    return max(float(within / max(freedom, 1)), 0.1)


def _effects(
    count: Floats, total: Floats, noise: float, factors: list[Ints]
) -> tuple[float, list[Floats], Floats]:
    """The mean, each factor's effect on each group, and each group's own, by backfitting.

    The variances follow Schall's fixed point: the squares of the effects over their shrinkages.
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
