"""Clusters the predicted top bids, and cross-validates the predictor, method and cluster count.

Each fold gets reserves that were fitted on the other folds. The clusters depend only on
predictions, never on the bids that they are judged on, so all folds share them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, Ints, order_of, run_lengths, run_starts
from reservekit.core.system import map_in_order
from reservekit.market.policies.contextual import Pricing
from reservekit.solvers.contextual.pricing import (
    FLAT,
    LINES,
    Market,
    Pricer,
    Shape,
    single_pricing,
)
from reservekit.solvers.contextual.training import FOLDS, Candidate, even_sample

CLUSTER_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
LEAST_IN_CLUSTER = 30
MOST_VALIDATED = 100_000
_PATIENCE = 3
_STANDARD_ERRORS = 3.0


@dataclass(frozen=True, eq=False)
class Trial:
    """The validation revenue of one combination of method, predictor and number of clusters.

    `gain_error` is the standard error of its gain over a single reserve.
    """

    method: str
    candidate: Candidate
    clusters: int
    revenue: float
    gain_error: float
    shapes: Sequence[Shape]


@dataclass(frozen=True, eq=False)
class Validation:
    """Cross-validates ways to set reserves, on a sample of auctions whose indices are `rows`."""

    market: Market
    fold: Ints
    rows: Ints
    clusters: int | None
    workers: int

    @staticmethod
    def of(market: Market, fold: Ints, clusters: int | None, workers: int) -> "Validation":
        rows = even_sample(np.arange(len(fold)), MOST_VALIDATED)
        return Validation(market.take(rows), fold[rows], rows, clusters, workers)

    @property
    def least_in_cluster(self) -> int:
        """The smallest cluster allowed: `--min-auctions`, or more if the count is automatic."""
        least = self.market.spec.min_auctions
        return least if self.clusters else max(least, LEAST_IN_CLUSTER)

    def single(self, candidate: Candidate) -> Trial:
        return Trial("single", candidate, 1, float(self._single_revenue.sum()), 0.0, FLAT)

    def trials(self, candidate: Candidate, methods: Sequence[str]) -> Iterator[Trial]:
        """Validate each method on a predictor, adding clusters until they stop helping."""
        pricer = Pricer(self.market, candidate.prediction[self.rows])
        clustered = any(method in ("ric", "lines") for method in methods)
        most = (self.clusters or CLUSTER_COUNTS[-1]) if clustered else 1
        partitions = best_partitions(
            pricer.prediction, self.market.weight, most, self.least_in_cluster
        )
        counts = [self.clusters] if self.clusters else CLUSTER_COUNTS
        counts = sorted({min(count, len(partitions)) for count in counts})
        for method in methods:
            shapes = {"ric": FLAT, "lines": LINES}.get(method, candidate.shapes)
            revenues: list[float] = []
            for count in counts if method in ("ric", "lines") else [1]:
                earned = self._earned(pricer, partitions[count - 1], shapes)
                revenues.append(float(earned.sum()))
                error = self._gain_error(earned)
                yield Trial(method, candidate, count, revenues[-1], error, shapes)
                if len(revenues) - 1 - np.argmax(revenues) >= _PATIENCE:
                    break

    @cached_property
    def _singles(self) -> list[Pricing]:
        share = self.market.spec.limits.min_sell_through
        return [single_pricing(self.market, share, self.fold != fold) for fold in range(FOLDS)]

    @cached_property
    def _single_revenue(self) -> Floats:
        return self._replay(self._singles, np.zeros(len(self.fold)))

    @cached_property
    def _parts(self) -> list[tuple[Ints, Market]]:
        folds = (np.flatnonzero(self.fold == fold) for fold in range(FOLDS))
        return [(rows, self.market.take(rows)) for rows in folds]

    def _gain_error(self, earned: Floats) -> float:
        """Return the standard error of the gain over one reserve, padded by one auction's worth."""
        variance = (earned - self._single_revenue).var() * len(earned)
        return float(np.sqrt(variance + self._single_revenue.mean() ** 2))

    def _earned(self, pricer: Pricer, edges: Floats, shapes: Sequence[Shape]) -> Floats:
        share = self.market.spec.limits.min_sell_through
        singles = self._singles

        def price(fold: int) -> Pricing:
            return pricer.price(edges, shapes, singles[fold].fallback, share, self.fold != fold)

        pricings = list(map_in_order(price, range(FOLDS), self.workers))
        return self._replay(pricings, pricer.prediction)

    def _replay(self, pricings: list[Pricing], prediction: Floats) -> Floats:
        earned = np.zeros(len(self.fold))
        for (rows, part), pricing in zip(self._parts, pricings, strict=True):
            earned[rows] = part.revenue(pricing, prediction[rows])
        return earned


def best_trial(trials: Sequence[Trial]) -> Trial:
    """The trial that earns most. Ties go to the first, since simpler ones are tried first."""
    most = max(trial.revenue for trial in trials)
    return next(trial for trial in trials if trial.revenue >= most * (1 - 1e-9))


def clearly_better(trial: Trial, single: Trial) -> bool:
    """Whether a method's validation revenue beats a single reserve's by 3 standard errors."""
    lead = trial.revenue - single.revenue
    return lead > _STANDARD_ERRORS * trial.gain_error and lead > 1e-9 * single.revenue


def beats_the_mean(market: Market, prediction: Floats) -> bool:
    """Whether predictions of the top bid beat its mean, by squared error in prices or in logs."""
    rows = (market.auctions.top > 0) & (market.weight > 0)
    top, prediction, weight = market.auctions.top[rows], prediction[rows], market.weight[rows]
    if not rows.any() or np.ptp(top) == 0:
        return False
    scales = [(top, prediction), (np.log(top), np.log(np.maximum(prediction, top.min())))]
    return any(
        weight @ (bid - guess) ** 2 < weight @ (bid - np.average(bid, weights=weight)) ** 2
        for bid, guess in scales
    )


BUCKETS = 1_000


def best_partitions(prediction: Floats, weight: Floats, most: int, least: int = 1) -> list[Floats]:
    """The best split of the predictions into 1, 2, ... `most` intervals, as their upper edges.

    A dynamic program (Muñoz Medina and Vassilvitskii, Lemma 5) minimises the sum of size times
    standard deviation. Each cluster has at least `least` auctions, and the list ends early if no
    more can be made. With over `BUCKETS` distinct predictions, cuts fall between buckets.
    """
    counted = np.flatnonzero((weight > 0) & ~np.isnan(prediction))
    order = counted[order_of(prediction[counted])]
    values, weight = prediction[order], weight[order]
    partitions = [np.zeros(0)]
    if most == 1 or len(values) < 2 * least:
        return partitions
    starts = _bucket_starts(values)
    cost = _interval_costs(values, weight, starts, least)
    below, above = values[starts[1:] - 1], values[starts[1:]]
    middle = (below + above) / 2
    edge_after = np.where(middle < above, middle, below)

    best, ends_before, later = cost[0], [], np.ascontiguousarray(cost[1:].T)
    for _ in range(1, min(most, len(starts))):
        totals = later + best[:-1]
        ends_before.append(totals.argmin(axis=1))
        best = totals[np.arange(len(starts)), ends_before[-1]]
        if np.isinf(best[-1]):
            break
        ends = [len(starts) - 1]
        for step in reversed(ends_before):
            ends.append(step[ends[-1]])
        partitions.append(edge_after[ends[:0:-1]])
    return partitions


def _bucket_starts(values: Floats) -> Ints:
    """Return where to cut sorted values. Half the cuts are even in rank, and half in value."""
    distinct = run_starts(values)
    if len(distinct) <= BUCKETS:
        return distinct
    by_rank = values[np.linspace(0, len(values), BUCKETS // 2, endpoint=False).astype(np.int64)]
    by_value = np.linspace(values[0], values[-1], BUCKETS // 2)
    return np.unique(np.searchsorted(values, np.concatenate([by_rank, by_value])))


def _interval_costs(values: Floats, weight: Floats, starts: Ints, least: int) -> Floats:
    """Return size times standard deviation for each cluster of buckets i to j, as a matrix.

    Too small a cluster costs infinity. Values are measured from bucket i, to keep their precision.
    """
    sizes = run_lengths(starts, len(values))
    mass = np.add.reduceat(weight, starts)
    offsets = values - np.repeat(values[starts], sizes)
    shift = np.add.reduceat(weight * offsets, starts) / mass
    inner = np.add.reduceat(weight * (offsets - np.repeat(shift, sizes)) ** 2, starts)
    mean = values[starts] + shift

    inside = np.triu(np.ones((len(starts), len(starts))))
    distance = (mean - mean[:, None]) * inside
    total = np.cumsum(mass * inside, axis=1)
    first = np.cumsum(mass * distance, axis=1)
    second = np.cumsum(mass * distance**2 + inner * inside, axis=1)
    cost = np.sqrt(np.maximum(total * second - first**2, 0.0))
    return np.where((starts + sizes) - starts[:, None] >= least, cost, np.inf)
