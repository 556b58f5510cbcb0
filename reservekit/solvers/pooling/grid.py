"""The prices at which pooled curves are measured.

They are evenly spaced in logarithms, so that dividing by a price level is a shift of the index.
Each is then moved to a price that a reserve would really take: one on which bids crowd, or the
nearest tick or rung.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Floats, Ints, as_typed, run_lengths, run_starts, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.limits import Limits
from reservekit.market.log import AuctionLog

_MOST_SAMPLED = 200_000
_STEPS_A_DEVIATION, _STEP_RANGE = (10, 25), (0.002, 0.05)
_MARGIN, _MOST_PRICES = 1.5, 20_000
_LEAST_CROWD, _CROWD_SHARE = 3, 0.25
_FEW_NEW_PRICES, _WIDEST_GAP = 0.02, 6
_MANY, _TRAILING_BITS = 30_000, 42


@dataclass(frozen=True)
class PriceGrid:
    """`prices` never fall, and may repeat. The first is 0, and the rest are about `step` apart.

    `origin` is the logarithm that the first would have.
    """

    prices: Floats
    step: float
    origin: float

    def __len__(self) -> int:
        return len(self.prices)

    def cell(self, price: Floats) -> Ints:
        """The last of `prices` that each reaches."""
        if len(price) < _MANY:
            return np.searchsorted(self.prices, price, side="right") - 1
        first, known = self._by_leading_bits
        cell = known.take((price.view(np.int64) >> _TRAILING_BITS) - first, mode="clip")
        unsure = np.flatnonzero(cell < 0)
        cell[unsure] = np.searchsorted(self.prices, price[unsure], side="right") - 1
        return cell

    @cached_property
    def _by_leading_bits(self) -> tuple[int, Ints]:
        """Most prices' leading bits settle their cell. It is -1 for those that need a search."""
        spanned = self.prices[(self.prices > 0) & np.isfinite(self.prices)]
        ends = (spanned[[0, -1]] if len(spanned) else np.ones(2)).view(np.int64) >> _TRAILING_BITS
        bits = np.arange(ends[0] - 1, min(ends[1], ends[0] + 2**20) + 3)
        reached = np.searchsorted(self.prices, (bits << _TRAILING_BITS).view(np.float64), "right")
        known = np.where(reached[:-1] == reached[1:], reached[:-1] - 1, -1)
        known[[0, -1]] = -1
        return int(bits[0]), known

    def level(self, cell: Ints) -> Floats:
        return np.exp(self.origin + self.step * cell)

    @property
    def middles(self) -> Floats:
        """For each cell, the middle of the run that has its price."""
        return (np.searchsorted(self.prices, self.prices) + self.cell(self.prices)) / 2


def price_grid(log: AuctionLog, limits: Limits, seed: int) -> PriceGrid:
    """From a sample of the top bids. The steps are finer where rows have many or close bids."""
    share = _MOST_SAMPLED / max(log.count, 1)

    def sample(batch: Auctions) -> Floats:
        kept = (batch.top > 0) & (batch.draw(seed, "price-grid", by_unit=False) < share)
        return np.array([batch.top[kept], batch.names.pair(batch.segment, batch.winner)[kept]])

    top, row = log.fold(sample, np.hstack)
    order = np.argsort(top)
    top, row = top[order], np.unique(row[order], return_inverse=True)[1]
    ends = np.log(top[[0, -1]] if len(top) else np.ones(2)) + np.array([-_MARGIN, _MARGIN])
    step = max(_step(np.log(top), row), float(np.diff(ends)[0]) / _MOST_PRICES)
    first, last = np.rint(ends / step).astype(np.int64)
    prices = as_typed(np.exp(step * np.arange(first, last + 1)), 3 if step > 0.02 else 4)
    if len(top):
        prices = _on_crowds(prices, top, np.rint(np.log(top) / step).astype(np.int64) - first)
    down, up = limits.round_down(prices), limits.round_up(prices)
    prices = np.where((down > 0) & (prices * prices <= np.maximum(down, 1e-300) * up), down, up)
    return PriceGrid(np.append(0.0, np.sort(prices)), step, step * (first - 1))


def _step(logs: Floats, row: Ints) -> float:
    counts = np.bincount(row)
    if len(logs) <= len(counts):
        return _STEP_RANGE[1]
    squares = np.square(logs - (sum_by(row, logs, len(counts)) / counts)[row]).sum()
    deviation = np.sqrt(squares / (len(logs) - len(counts)))
    steps = np.clip(np.sqrt(len(logs) / len(counts)), *_STEPS_A_DEVIATION)
    return float(f"{np.clip(deviation / steps, *_STEP_RANGE):.2g}")


def _on_crowds(prices: Floats, top: Floats, near: Ints) -> Floats:
    """Each price moved to the commonest top bid near it, if that is common. `top` is sorted.

    Where next to every bid is at a price that was seen before, no other price is worth trying.
    """
    starts = run_starts(top)
    counts, cell = run_lengths(starts, len(top)), near[starts]
    commonest = np.lexsort((-counts, cell))[run_starts(cell)]
    total = np.bincount(near, minlength=len(prices))
    count, cell = counts[commonest], cell[commonest]
    is_crowd = (count >= _LEAST_CROWD) & (count >= _CROWD_SHARE * total[cell])
    prices = prices.copy()
    prices[cell[is_crowd]] = top[starts[commonest[is_crowd]]]
    if np.count_nonzero(counts == 1) <= _FEW_NEW_PRICES * len(top):
        gaps = np.flatnonzero(total == 0)
        gaps = gaps[(gaps > cell[0]) & (gaps < cell[-1])]
        above = np.searchsorted(cell, gaps)
        # A mistyped bid would otherwise stretch its neighbour's price over much of the grid.
        is_narrow = prices[cell[above]] < _WIDEST_GAP * prices[cell[above - 1]]
        gaps, above = gaps[is_narrow], above[is_narrow]
        prices[gaps] = prices[cell[above - (2 * gaps < cell[above - 1] + cell[above])]]
    return prices
