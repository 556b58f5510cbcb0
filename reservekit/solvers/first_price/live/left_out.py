"""The auctions of a log that are in no arm, and whether the rest can be trusted without them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Floats, sum_by
from reservekit.core.errors import InputError
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.solvers.first_price.live.placement import Placement

STRAYS = 0.01
"""The share of a log that may be out of place without a word."""

_ERRORS = 4


@dataclass(frozen=True)
class LeftOut:
    """`unmatched` auctions had a floor or label that is no arm's, such as the `example`.

    `has_unsold` says whether any of them went unsold. `unnamed_rounds` is the share of the log
    whose floors show another round than it was taken for.
    """

    no_floor: int
    unmatched: int
    example: str
    unnamed_rounds: float
    has_unsold: bool = False

    @property
    def mixes_rounds(self) -> bool:
        return self.unnamed_rounds > STRAYS


def require_no_bias(
    log: AuctionLog, is_blank: Callable[[Auctions], Flags], placement: Placement
) -> None:
    """Refuse a log whose blank auctions are mostly those that drew no bid.

    Traffic that really had no floor draws as many bids as the rest of its segment, or more.
    """

    def count(batch: Auctions) -> Floats:
        kinds = (is_blank(batch) & (batch.weight > 0), placement.cells(batch) >= 0)
        each = [flags & also for flags in kinds for also in (True, batch.top == 0)]
        return np.array([sum_by(batch.segment, flags, batch.names.segment_count) for flags in each])

    if found := mostly_bidless(*log.total(count)):
        raise InputError(
            f"{found} They seem to be the arms' unsold auctions, and without them the higher floor "
            "would always look the better",
            "No step was taken. Log the floor of every auction, or its arm for --arm-col. If these "
            "really ran with no floor, leave them out with --where.",
        )


def mostly_bidless(
    blank: Floats, blank_bidless: Floats, placed: Floats, placed_bidless: Floats
) -> str | None:
    """A sentence, if by these counts for each segment the blank auctions draw far fewer bids."""
    both = np.maximum(blank + placed, 2)
    share = (blank_bidless + placed_bidless) / both
    # The test of Cochran, Mantel and Haenszel, with the segments as strata.
    excess = (blank_bidless - blank * share).sum()
    variance = (blank * placed * share * (1 - share) / (both - 1)).sum()
    missing = (blank_bidless - blank * placed_bidless / np.maximum(placed, 1))[placed > 0].sum()
    if not (excess > _ERRORS * variance**0.5 and missing > STRAYS * placed.sum()):
        return None
    return (
        f"{int(blank.sum()):,} auctions have no floor and no arm, and "
        f"{blank_bidless.sum() / blank.sum():.0%} of them drew no bid, against "
        f"{placed_bidless.sum() / placed.sum():.0%} of the rest."
    )
