"""Learning curves: what a single reserve fitted on few auctions earns (Coey et al., section 4).

A segment's auctions stand for its market. Sequences are drawn from them with replacement, a
reserve is fitted on each prefix of each sequence, and it is judged on all of the segment.

Fitting each prefix afresh would sort it again. But a best reserve is one of the sequence's top bids
or the lower limit, so it is enough to keep a running revenue for each of those.
"""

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
from reservekit.market.rules import second_price

POINTS = (0.05, 0.5, 0.95)
_CELLS_AT_ONCE = 260_000
_TOLERANCE = 1e-11

Revenues = Callable[[Auctions, Floats], Floats]
"""The weighted revenue of the auctions at each of some reserves."""


@dataclass(frozen=True)
class LearningCurve:
    """`reserve` and `revenue` have a row for each history, from 1 up, and a column a sequence.

    Revenues are means an auction. `baseline` is that of no reserve, and `best` the greatest.
    """

    reserve: Floats
    revenue: Floats
    baseline: float
    best: float

    def curve(self) -> dict[str, Floats | Ints]:
        """For each history: the mean, 5% and 95% points of revenue, and more."""
        low, high = np.quantile(self.revenue, [POINTS[0], POINTS[-1]], axis=1)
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
        tidy = {name: round_sig(values, 10) for name, values in figures.items()}
        return {"history": np.arange(1, count + 1), **tidy}

    def first_wins(self) -> list[int | None]:
        """The `POINTS` of the first history that beats no reserve; None if beyond the last."""
        beats = self._beats(self.revenue)
        first = np.where(beats.any(axis=0), beats.argmax(axis=0) + 1, len(beats) + 1)
        points = np.quantile(first, POINTS, method="inverted_cdf")
        return [int(point) if point <= len(beats) else None for point in points]

    def break_even(self) -> int | None:
        """The history from which the mean over sequences stays above no reserve."""
        behind = np.flatnonzero(~self._beats(self.revenue.mean(axis=1)))
        first = int(behind.max(initial=-1)) + 2
        return first if first <= len(self.revenue) else None

    def _beats(self, revenue: Floats) -> Flags:
        return revenue > self.baseline * (1 + _TOLERANCE)


def learn(
    market: Auctions,
    revenues: Revenues,
    seller_value: float,
    shape: tuple[int, int],
    random: np.random.Generator,
) -> LearningCurve:
    """`shape` is the length of a sequence and their number. Auctions are drawn by weight."""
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
            prefix_fits(market, some, reserves, place, seller_value)
            for some in np.split(drawn, range(at_once, sequences, at_once))
        ]
    )
    earned = revenues(market, reserves) / weight
    return LearningCurve(reserves[chosen], earned[chosen], float(earned[0]), float(earned.max()))


def _whole_units(
    market: Auctions, unit: Digests, shape: tuple[int, int], random: np.random.Generator
) -> Ints:
    """Sequences in which each unit's auctions come together, and the last unit is cut short."""
    (length, sequences), order = shape, np.argsort(unit, kind="stable")
    starts = np.append(run_starts(unit[order]), len(unit))
    sizes = np.diff(starts)
    chance = np.add.reduceat(market.weight[order], starts[:-1]) / sizes
    drawn = []
    for units in random.choice(len(sizes), (sequences, length), p=chance / chance.sum()):
        needed = units[: np.searchsorted(np.cumsum(sizes[units]), length) + 1]
        drawn.append(order[expand_ranges(starts[needed], starts[needed + 1])[1][:length]])
    return np.array(drawn)


def prefix_fits(
    market: Auctions, drawn: Ints, reserves: Floats, place: Ints, seller_value: float
) -> Ints:
    """The lowest best of the sorted `reserves` for each prefix (row) of each sequence (column).

    `drawn` has a sequence in each row, and `place` is where each auction's top bid is in
    `reserves`. A top bid that a prefix has yet to reach is never chosen: the next one up that it
    has reached earns more, unless a lower one earns as much.
    """
    count, length = drawn.shape
    candidates = np.sort(np.column_stack([np.zeros(count, np.int64), place[drawn]]), axis=1)
    prices, earned = reserves[candidates], np.zeros(candidates.shape)
    sequence, chosen = np.arange(count), np.zeros((length, count), np.int64)
    for step in range(length):
        # Transposed, a column of reserves meets each auction.
        earned += second_price(market.take(drawn[:, step]), prices.T).revenue(seller_value).T
        enough = earned.max(axis=1, keepdims=True) * (1 - _TOLERANCE)
        chosen[step] = candidates[sequence, (earned >= enough).argmax(axis=1)]
    return chosen
