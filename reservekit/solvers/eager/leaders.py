"""The three best cleared bids of each auction, which are all that one bid's reserve can affect.

They are held as positions among the bids, in a row for each auction.
"""

import numpy as np

from reservekit.core.arrays import Flags, Ints, places, run_lengths, run_starts


def seat_leaders(leaders: Ints, auction: Ints, cleared: Ints) -> None:
    """Write in the first three of each auction's `cleared` bids. `auction` has every bid's."""
    auction = auction[cleared]
    _, place = places(run_lengths(run_starts(auction), len(auction)))
    leading = place < 3
    leaders[auction[leading], place[leading]] = cleared[leading]


def leaders_without(leaders: Ints, bids: Ints, auction: Ints) -> tuple[Ints, Ints]:
    """The winner and the runner-up of each bid's auction, were that bid not there."""
    best = leaders.take(auction, axis=0)
    first, second, third = best[:, 0], best[:, 1], best[:, 2]
    leads: Flags = first == bids
    return np.where(leads, second, first), np.where(leads | (second == bids), third, second)
