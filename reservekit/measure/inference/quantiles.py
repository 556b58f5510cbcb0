"""Quantiles of a log of any size."""

from collections.abc import Callable

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

MOST_SAMPLED = 1_000_000


def sampled(log: AuctionLog, values: Callable[[Auctions], Floats]) -> Floats:
    """The values of every auction, or of about a million that their keys choose, in order."""
    share = MOST_SAMPLED / max(log.count, 1)
    if share < 1:
        log = log.where(lambda batch: batch.draw(0, "quantiles", by_unit=False) < share)
    return np.sort(log.fold(values, np.concatenate))
