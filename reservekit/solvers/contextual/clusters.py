"""RIC-h's clusters: the intervals of predictions with the least sum of size times deviation.

This is the dynamic program of the paper's Lemma 5. The cost of an interval is the square root of
its weight times its sum of squares, which is not the k-means cost. With up to `BUCKETS` distinct
predictions every cut is tried. With more, the program is exact over the cuts between buckets.
"""

import numpy as np

from reservekit.core.arrays import Floats, Ints, order_of, run_lengths, run_starts

BUCKETS = 1_000


def best_partitions(prediction: Floats, weight: Floats, most: int, least: int = 1) -> list[Floats]:
    """The edges of the best partition in 1, 2, ... `most` clusters of `least` auctions or more.

    The list ends early where no more clusters can be made. An edge is its cluster's upper limit.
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
    """Half of the cuts are even by rank and half by value, so that a skewed tail has its share."""
    distinct = run_starts(values)
    if len(distinct) <= BUCKETS:
        return distinct
    by_rank = values[np.linspace(0, len(values), BUCKETS // 2, endpoint=False).astype(np.int64)]
    by_value = np.linspace(values[0], values[-1], BUCKETS // 2)
    return np.unique(np.searchsorted(values, np.concatenate([by_rank, by_value])))


def _interval_costs(values: Floats, weight: Floats, starts: Ints, least: int) -> Floats:
    """`cost[i, j]` for buckets i to j, infinite where they are not a cluster.

    Each row is measured from its own first bucket, so cents keep their precision beside billions.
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
