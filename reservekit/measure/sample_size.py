"""How many auctions a single reserve needs: learning curves, and a worst-case bound.

Both follow Coey et al. (section 4 and Theorem 4). For a learning curve, sequences of auctions are
drawn from a segment with replacement. A reserve is fitted on each prefix of each sequence, and is
judged on the whole segment.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    Ints,
    expand_ranges,
    round_sig,
    run_starts,
)
from reservekit.market.auctions import Auctions
from reservekit.market.rules.second_price import SECOND_PRICE

_QUANTILES = (0.05, 0.5, 0.95)
_CELLS_AT_ONCE = 260_000
_TOLERANCE = 1e-11
MOST_AUCTIONS = 2**62

Revenues = Callable[[Auctions, Floats], Floats]
"""The weighted revenue of the auctions at each of some reserves."""


@dataclass(frozen=True)
class LearningCurve:
    """How well a reserve does when fitted on the first 1, 2, 3... auctions of random sequences.

    `reserve` and `revenue` (per auction) have a row per sample size and a column per sequence.
    `baseline` is the revenue per auction with no reserve, and `best` is that with the best reserve.
    """

    reserve: Floats
    revenue: Floats
    baseline: float
    best: float

    def curve(self) -> dict[str, Floats | Ints]:
        low, high = np.quantile(self.revenue, [_QUANTILES[0], _QUANTILES[-1]], axis=1)
        mean, count = self.revenue.mean(axis=1), len(self.revenue)
        figures = {
            "revenue": mean,
            "revenue_low": low,
            "revenue_high": high,
            "baseline": np.full(count, self.baseline),
            "best": np.full(count, self.best),
            "share_of_best": mean / (self.best or np.nan),
            "beats_baseline": self._beats(self.revenue).mean(axis=1),
            "reserve_mean": self.reserve.mean(axis=1),
            "reserve_sd": self.reserve.std(axis=1),
        }
        rounded = {name: round_sig(values, 10) for name, values in figures.items()}
        return {"history": np.arange(1, count + 1), **rounded}

    def first_wins(self) -> list[int | None]:
        """Return the 5/50/95% quantiles of the first sample size whose fit beats no reserve."""
        beats = self._beats(self.revenue)
        first = np.where(beats.any(axis=0), beats.argmax(axis=0) + 1, len(beats) + 1)
        points = np.quantile(first, _QUANTILES, method="inverted_cdf")
        return [int(point) if point <= len(beats) else None for point in points]

    def break_even(self) -> int | None:
        """Return the sample size from which fits beat no reserve on average, or None if never."""
        behind = np.flatnonzero(~self._beats(self.revenue.mean(axis=1)))
        first = int(behind.max(initial=-1)) + 2
        return first if first <= len(self.revenue) else None

    def _beats(self, revenue: Floats) -> Flags:
        return revenue > self.baseline * (1 + _TOLERANCE)


def learning_curve(
    market: Auctions,
    revenues: Revenues,
    seller_value: float,
    shape: tuple[int, int],
    random: np.random.Generator,
) -> LearningCurve:
    """Fit a reserve on each prefix of random auction sequences. `shape` is (length, sequences)."""
    length, sequences = shape
    weight = market.weight.sum()
    lowest = max(seller_value, float(market.floor.min()))
    reserves, place = np.unique(
        np.append(np.maximum(market.top, lowest), lowest), return_inverse=True
    )
    if market.unit is None:
        drawn = random.choice(len(market), (sequences, length), p=market.weight / weight)
    else:
        drawn = _whole_units(market, market.unit, shape, random)
    at_once = max(_CELLS_AT_ONCE // (length + 1), 1)
    chosen = np.hstack(
        [
            _prefix_fits(market, some, reserves, place, seller_value)
            for some in np.split(drawn, range(at_once, sequences, at_once))
        ]
    )
    earned = revenues(market, reserves) / weight
    return LearningCurve(reserves[chosen], earned[chosen], float(earned[0]), float(earned.max()))


def _whole_units(
    market: Auctions, unit: Digests, shape: tuple[int, int], random: np.random.Generator
) -> Ints:
    """Draw random sequences of auctions, a whole user at a time, and cut each to length."""
    (length, sequences), order = shape, np.argsort(unit, kind="stable")
    starts = np.append(run_starts(unit[order]), len(unit))
    sizes = np.diff(starts)
    chance = np.add.reduceat(market.weight[order], starts[:-1]) / sizes
    drawn = []
    for units in random.choice(len(sizes), (sequences, length), p=chance / chance.sum()):
        needed = units[: np.searchsorted(np.cumsum(sizes[units]), length) + 1]
        drawn.append(order[expand_ranges(starts[needed], starts[needed + 1])[1][:length]])
    return np.array(drawn)


def _prefix_fits(
    market: Auctions, drawn: Ints, reserves: Floats, place: Ints, seller_value: float
) -> Ints:
    """Return the index in `reserves` of the best reserve for each prefix of each drawn sequence.

    `place` has each top bid's index in `reserves`. The best reserve is a top bid or the lowest
    reserve allowed, so a running revenue is kept for each of those, and no prefix needs sorting.
    """
    count, length = drawn.shape
    candidates = np.sort(np.column_stack([np.zeros(count, np.int64), place[drawn]]), axis=1)
    prices, earned = reserves[candidates], np.zeros(candidates.shape)
    sequence, chosen = np.arange(count), np.zeros((length, count), np.int64)
    for step in range(length):
        # Transposed, a column of reserves meets each auction.
        outcome = SECOND_PRICE.lazy(market.take(drawn[:, step]), prices.T)
        earned += outcome.revenue(seller_value).T
        enough = earned.max(axis=1, keepdims=True) * (1 - _TOLERANCE)
        chosen[step] = candidates[sequence, (earned >= enough).argmax(axis=1)]
    return chosen


def shortfall_bound(auctions: int, delta: float, max_value: float) -> float:
    """Bound the revenue per auction that a reserve fitted on `auctions` loses to the best reserve.

    The bound holds with probability 1 - `delta`, in any market where no bid exceeds `max_value`.
    """
    return max_value * (
        8 * math.sqrt(math.log(2)) / auctions
        + 4 * math.sqrt((2 + 2 * math.log(auctions)) / auctions)
        + 6 * math.sqrt((math.log(4) - math.log(delta)) / (2 * auctions))
    )


def auctions_needed(epsilon: float, delta: float, max_value: float) -> int | None:
    """Return the fewest auctions that bound a fit's loss per auction by `epsilon`, or None."""
    counts = range(1, MOST_AUCTIONS + 1)
    place = bisect_left(counts, True, key=lambda n: shortfall_bound(n, delta, max_value) <= epsilon)
    return counts[place] if place < len(counts) else None
