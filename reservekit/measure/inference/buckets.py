"""A log of any size as a few alike and independent parts, to be resampled in its place.

Each auction's key, or its unit's, sends it to one of `BUCKETS` parts. For a statistic made of sums,
drawing parts is as good as drawing auctions, and takes one pass however many draws there are.
"""

from collections.abc import Callable, Sequence

import numpy as np

from reservekit.core.arrays import Floats, as_typed, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

BUCKETS = 1024


def bucket_sums(
    log: AuctionLog, values: Callable[[Auctions], Sequence[Floats]], seed: int
) -> Floats:
    """A column for each bucket that has weight: that weight, then each value's weighted sum."""

    def measure(batch: Auctions) -> Floats:
        bucket = batch.part(seed, "buckets", BUCKETS)
        rows = [np.ones(len(batch)), *values(batch)]
        return np.array([sum_by(bucket, row * batch.weight, BUCKETS) for row in rows])

    sums = log.total(measure)
    return np.array([as_typed(row[sums[0] > 0], 12) for row in sums])
