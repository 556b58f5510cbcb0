"""Candidate reserve prices for each row of an eager search, and probabilities over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Columns, Floats, Ints, order_by, price_codes, run_starts
from reservekit.solvers.eager.problem import Allowed, Problem


@dataclass(frozen=True, eq=False)
class Grid:
    """The distinct candidate reserves of each row, sorted by row and then by price."""

    row: Ints
    price: Floats

    @staticmethod
    def of(row: Ints, price: Floats) -> "Grid":
        order = order_by(row, price_codes(price))
        distinct = order[run_starts(row[order], price[order])]
        return Grid(row[distinct], price[distinct])

    def first(self, row: Ints) -> Ints:
        """The position of each row's lowest price."""
        return np.searchsorted(self.row, row)

    def past(self, row: Ints, price: Floats) -> Ints:
        """For each (row, price), return the index just past that row's grid prices <= price."""
        return np.searchsorted(self._keys, row + 1j * price, side="right")

    @cached_property
    def _keys(self) -> np.ndarray[tuple[int], np.dtype[np.complex128]]:
        # Complex numbers sort by one part and then the other, with no loss of precision.
        return self.row + 1j * self.price


def bid_quantiles(problem: Problem, count: int, skew: float = 1.0) -> Grid:
    """A grid of up to `count` quantiles of each row's bids, or of all its bids if they are few.

    A `skew` above 1 puts more of them among the high bids.
    """
    order = order_by(problem.row, price_codes(problem.price))
    row, price = problem.row[order], problem.price[order]
    distinct = run_starts(row, price)
    many = np.bincount(row[distinct], minlength=problem.rows) > count
    bids = np.bincount(row, minlength=problem.rows)
    from_top = (np.arange(count, 0, -1) / count) ** skew
    picked = np.cumsum(bids)[many, None] - np.ceil(bids[many, None] * from_top).astype(np.int64)
    chosen = np.concatenate([distinct[~many[row[distinct]]], picked.ravel()])
    return Grid.of(row[chosen], price[chosen])


def price_grid(problem: Problem, allowed: Allowed, count: int, spacing: str) -> Grid:
    """Choose up to `count` candidate reserves per row for the LP, from the lowest allowed upward.

    `spacing` is "even", up to the segment's highest bid, or "quantile", following the row's bids.
    """
    every_row, low = np.arange(problem.rows), allowed.window.low
    if spacing == "even":
        highest = np.zeros(problem.segments)
        np.maximum.at(highest, problem.auctions.segment, problem.auctions.top)
        ends = np.clip(highest[problem.row_segment], low, allowed.window.high)
        row, price = np.repeat(every_row, count), np.linspace(low, ends, count, axis=1).ravel()
    else:
        bids = bid_quantiles(problem, count - 1)
        row, price = np.append(every_row, bids.row), np.append(low, bids.price)
    return Grid.of(row, allowed.nearest(price, row))


@dataclass(frozen=True)
class Lottery(Columns):
    """A probability for each price of a grid (q in Derakhshan et al.), adding up to 1 per row."""

    row: Ints
    price: Floats
    chance: Floats

    def draw(self, random: np.random.Generator, count: int, otherwise: Floats) -> Floats:
        """Draw `count` random reserves for each row. Rows with no prices take `otherwise`."""
        starts = run_starts(self.row)
        ends = np.append(starts, len(self.chance))[1:]
        total = np.concatenate([[0.0], np.cumsum(self.chance)])
        aim = total[starts] + random.random((count, len(starts))) * (total[ends] - total[starts])
        drawn = np.minimum(np.searchsorted(total, aim, side="right"), ends) - 1
        reserves = np.tile(otherwise, (count, 1))
        reserves[:, self.row[starts]] = self.price[drawn]
        return reserves


NO_LOTTERY = Lottery(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
