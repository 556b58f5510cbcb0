"""Guardrails, which limit the reserves that a solver may choose."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import polars as pl

from reservekit.core.arrays import Columns, Floats, round_sig
from reservekit.core.errors import UsageError
from reservekit.market.auctions import ANY
from reservekit.market.policies.table import ReserveTable


@dataclass(frozen=True)
class Window(Columns):
    """The lowest and the highest reserve that each row of a reserve table may have."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class Limits:
    """The seller's limits on reserves: range, price steps, share sold and size of a change.

    Reserves must be multiples of `tick`, or come from the sorted prices in `ladder`. `minimums` is
    a table of the lowest reserve per segment or bidder, each an allowed price or 0.
    """

    min_reserve: float = 0.0
    max_reserve: float = math.inf
    tick: float | None = None
    ladder: tuple[float, ...] = ()
    min_sell_through: float = 0.0
    max_change: float | None = None
    previous: ReserveTable | None = None
    shrink: float = 1.0
    minimums: ReserveTable | None = None

    def round_down(self, prices: Floats) -> Floats:
        """Round each price down to an allowed price step, or to -inf if none is that low."""
        if self.ladder:
            rungs = np.array([-np.inf, *self.ladder])
            return rungs[np.searchsorted(rungs, prices, side="right") - 1]
        if self.tick is None:
            return prices
        steps = prices / self.tick
        np.rint(steps, out=steps)
        steps -= self._ticks(steps) > prices
        return self._ticks(steps)

    def round_up(self, prices: Floats) -> Floats:
        """Round each price up to an allowed price step, or to inf if none is that high."""
        if self.ladder:
            rungs = np.array([*self.ladder, np.inf])
            return rungs[np.searchsorted(rungs, prices)]
        return -self.round_down(-prices) + 0.0

    def _ticks(self, steps: Floats) -> Floats:
        """Turn counts of price steps into prices without float noise: 7 steps of 0.1 are 0.7."""
        numerator, denominator = Decimal(repr(self.tick)).as_integer_ratio()
        return (steps if numerator == 1 else steps * float(numerator)) / float(denominator)

    def window(self, seller_value: float, floors: Floats, previous: Floats | None = None) -> Window:
        """Each table row's range of allowed reserves, given its lowest floor and last reserve.

        `previous` is NaN for a new row. When limits conflict, the seller value and the minimum and
        maximum reserve come first, then the logged floor, then `--max-change`. If no allowed price
        is within that change, the nearest is taken, and the lower one on a tie.
        """
        least = self.round_up(np.array([max(seller_value, self.min_reserve)]))[0]
        most = self.round_down(np.array([self.max_reserve]))[0]
        if not least <= most or least == math.inf:
            raise UsageError(
                "the limits leave no reserve to choose",
                "Some price on the tick or ladder must be at least --seller-value and "
                "--min-reserve, and at most --max-reserve.",
            )
        low = np.clip(self.round_up(floors), least, most)
        high = np.full(len(floors), most)
        if previous is None or self.max_change is None:
            return Window(low, high)
        known = ~np.isnan(previous)
        centre = np.where(known, previous, 0.0)
        down = self.round_up(round_sig(centre * (1 - self.max_change)))
        up = self.round_down(round_sig(centre * (1 + self.max_change)))
        # Where no allowed price is within the change, `down` lies above `up`.
        up = np.where((down > up) & (down - centre < centre - up), down, up)
        up = np.clip(np.where(known, up, np.inf), low, high)
        return Window(np.clip(down, low, up), up)

    def previous_for(self, keys: list[pl.Series], count: int) -> Floats | None:
        """Look up each key's previous reserve (NaN if new). Without `--max-change`, give None."""
        if self.previous is None or self.max_change is None:
            return None
        return _looked_up(self.previous, keys, count, np.nan)

    def minimums_for(self, keys: list[pl.Series], count: int) -> Floats:
        return np.zeros(count) if self.minimums is None else _looked_up(self.minimums, keys, count)

    @property
    def depend_on_keys(self) -> bool:
        return self.max_change is not None or self.minimums is not None

    def shrunk(self, reserves: Floats, window: Window) -> Floats:
        """Multiply reserves by `--shrink`, round down, and clip them to their allowed ranges."""
        if self.shrink == 1:
            return reserves
        return np.clip(self.round_down(round_sig(reserves * self.shrink)), window.low, window.high)


def _looked_up(
    table: ReserveTable, keys: list[pl.Series], count: int, missing: float = 0.0
) -> Floats:
    given, stars = {column.name: column for column in keys}, pl.repeat(ANY, count, eager=True)
    frame = pl.DataFrame({key: given.get(key, stars) for key in table.keys})
    return table.reserves_for(frame, count, missing)
