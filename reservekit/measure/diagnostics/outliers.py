"""The `outlier` warning: a reserve that a handful of auctions decide."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Ints
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.policies.policy import Policy

HANDFUL = 5
_MOST_SOLD = 0.1


@dataclass(frozen=True)
class Handful:
    """A few sales that decide reserves, and together pay `at_most` this.

    `rest` is the log without them. A `--trim` of `trim` would leave out the dearest.
    """

    notice: Notice
    at_most: float
    rest: AuctionLog
    trim: float


def outlier_notice(log: AuctionLog, policy: Policy) -> Notice | None:
    handful = find_handful(log, policy)
    return handful.notice if handful else None


def find_handful(log: AuctionLog, policy: Policy) -> Handful | None:
    """The sales of reserves that sell at most five auctions, and at most a tenth of theirs."""
    run = log.replay(policy)
    group, groups = _grouping(log, policy)

    def count(batch: Auctions) -> Ints:
        state = 3 * group(batch) + (batch.top >= np.maximum(batch.floor, 5e-324)) + run(batch).sold
        return np.bincount(state, minlength=3 * groups)

    _, kept_back, sold = log.total(count).reshape(groups, 3).T
    suspect: Flags = (sold > 0) & (sold <= HANDFUL) & (sold <= _MOST_SOLD * (sold + kept_back))
    if not suspect.any():
        return None

    def dearest(batch: Auctions) -> tuple[float, str, int, int]:
        outcome, own = run(batch), group(batch)
        price = np.where(outcome.sold & suspect[own], outcome.price, -1.0)
        if len(batch) == 0 or price.max() < 0:
            return -1.0, "", 0, 0
        return max(
            (float(price[at]), batch.label(int(at)), int(own[at]), int(batch.segment[at]))
            for at in np.flatnonzero(price == price.max())
        )

    price, label, worst, segment = log.fold(dearest, lambda parts: max(parts))
    needed = sold[worst] / log.segment_sizes[segment]
    share = min(10.0 ** math.ceil(math.log10(needed) - 1e-9), 0.1)
    others = f" {suspect.sum() - 1:,} more reserves are like it." if suspect.sum() > 1 else ""
    notice = Notice(
        Code.OUTLIER,
        f"A handful of auctions decide a reserve{log.names.place(segment)}: it sells "
        f"{sold[worst]} of {sold[worst] + kept_back[worst]:,}, and {label} pays {price:,.14g}."
        f"{others} If such bids are mistakes or will not recur, leave them out with "
        f"--trim {share:g} or --where.",
    )
    rest = log.where(lambda batch: ~(run(batch).sold & suspect[group(batch)]))
    return Handful(notice, price * float(sold[suspect].sum()), rest, share)


def _grouping(log: AuctionLog, policy: Policy) -> tuple[Callable[[Auctions], Ints], int]:
    """The table row that each auction meets or, where no one row decides, its segment."""
    if (table := policy.table) and not table.needs.all_bids:
        find = table.finder(log.names)
        return lambda batch: find(batch.segment, batch.winner) + 1, table.frame.height + 1
    return lambda batch: batch.segment, log.names.segment_count
