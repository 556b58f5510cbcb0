"""The exact optimum, for a log that has nothing to pool."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from reservekit.core.arrays import Ints
from reservekit.core.errors import MemoryLimitError
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import Fit, FitSpec, Solver
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.pooling.curves import least_sales
from reservekit.solvers.shared.fallback_rows import count_by

_AMPLE = 100


def unpooled(
    log: AuctionLog,
    spec: FitSpec,
    exact: Solver[Fit[ReserveTable]],
    bidders: Callable[[Auctions], Ints] | None = None,
) -> Fit[ReserveTable] | None:
    """The exact fit of one segment, unless a row is thin or a few bids decide a reserve.

    For a table by bidder, `bidders` names each one as often as its row has evidence.
    """
    if np.count_nonzero(log.segment_sizes) > 1:
        return None
    if (
        bidders
        and len(counts := count_by(log, lambda batch: bidders(batch) - UNNAMED)[1]) > 1
        and counts.min() < _AMPLE
    ):
        return None
    with suppress(MemoryLimitError):  # Pooled sums do not grow with the distinct prices.
        fit = exact(log, spec)
        if not rests_on_a_handful(log, fit.policy):
            return fit
    return None


def rests_on_a_handful(log: AuctionLog, table: ReserveTable) -> bool:
    """Whether a row gives up nearly all its auctions for a few, as it would for a mistyped bid."""
    find, reserves = table.finder(log.names), table.reserves

    def count(batch: Auctions) -> Ints:
        live = (batch.top > 0) & (batch.top >= batch.floor)
        row = find(batch.segment, batch.winner)[live]
        return np.bincount(
            2 * row + (batch.top[live] >= reserves[row]), minlength=2 * len(reserves)
        )

    kept_back, sold = log.total(count).reshape(-1, 2).T
    return bool(((sold > 0) & (sold < least_sales(sold + kept_back))).any())
