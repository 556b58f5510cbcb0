"""How far a fitted single reserve can fall short of the best one (Coey et al., Theorem 4).

For top bids of at most `max_value` and a fit on J auctions, with probability at least 1 - delta
the expected revenue of an auction is within epsilon of the best, whatever the bids' distribution.
"""

import math
from bisect import bisect_left

MOST_AUCTIONS = 2**62


def shortfall_bound(auctions: int, delta: float, max_value: float) -> float:
    """Epsilon, in the units of `max_value`."""
    return max_value * (
        8 * math.sqrt(math.log(2)) / auctions
        + 4 * math.sqrt((2 + 2 * math.log(auctions)) / auctions)
        + 6 * math.sqrt((math.log(4) - math.log(delta)) / (2 * auctions))
    )


def auctions_needed(epsilon: float, delta: float, max_value: float) -> int | None:
    """The least count whose bound is at most epsilon. None if it is beyond `MOST_AUCTIONS`."""
    counts = range(1, MOST_AUCTIONS + 1)
    place = bisect_left(counts, True, key=lambda n: shortfall_bound(n, delta, max_value) <= epsilon)
    return counts[place] if place < len(counts) else None
