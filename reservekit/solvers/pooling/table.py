"""From pooled curves to a table within the guardrails."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, scramble
from reservekit.market.limits import Window
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules import as_priced
from reservekit.solvers.pooling.borrowing import Borrowing
from reservekit.solvers.pooling.curves import RowCurves
from reservekit.solvers.pooling.pool import PooledLog
from reservekit.solvers.pooling.sharpen import sharpened
from reservekit.solvers.shared.fallback_rows import cannot_sell
from reservekit.solvers.shared.max_change import held_to_limits

_DOUBLINGS, _BISECTIONS = 12, 9
_STAGGER = 0.05


@dataclass(frozen=True)
class _Rows:
    """One generation. The `kept` rows are written."""

    keys: list[pl.Series]
    curves: RowCurves
    window: Window
    unsold: Floats
    evidence: Ints
    kept: Flags


class PooledTables:
    """The tables that a pool gives, by the premium that is put on each sale."""

    def __init__(self, pool: PooledLog, borrowing: Borrowing, mechanism: str) -> None:
        self._pool, self._strength, self._mechanism = pool, borrowing.strength, mechanism
        names, spec = pool.log.names, pool.spec
        with_sales = bool(pool.source.unsold.any()) or spec.limits.min_sell_through > 0
        self._generations = []
        for number, rows in enumerate(pool.generations):
            evidence, keys = pool.evidence(rows), rows.keys(names, pool.family.by_bidder)
            enough = (evidence >= spec.min_auctions) | (spec.min_auctions == 1) | (number == 0)
            self._generations.append(
                _Rows(
                    keys,
                    pool.curves(rows, borrowing.scaled, with_sales),
                    pool.window(rows),
                    pool.unsold(rows),
                    evidence,
                    rows.eligible(keys) & enough,
                )
            )

    def best(self) -> ReserveTable:
        """The table that earns most, or the one with the least premium that sells enough."""
        reserves = self.reserves()
        reserves[-1] = sharpened(self._pool, reserves[-1], self._generations[-1].window)
        table = self.table(reserves)
        return table if self._sells_enough(table) else self._selling_enough()

    def reserves(self, premium: float = 0.0) -> list[Floats]:
        """Alike rows get slightly different premiums, so that they do not all step down at once."""
        found = []
        for rows in self._generations:
            luck = scramble(np.arange(len(rows.kept), dtype=np.uint64)) / 2.0**64
            unsold = rows.unsold - premium * (1 + _STAGGER * luck)
            found.append(rows.curves.peaks(self._strength, unsold, rows.window))
        return found

    def table(self, reserves: list[Floats]) -> ReserveTable:
        spec, frames = self._pool.spec, []
        for rows, own in zip(self._generations, reserves, strict=True):
            columns = [
                *rows.keys,
                pl.Series("reserve", spec.limits.shrunk(own, rows.window), pl.Float64),
                pl.repeat(self._mechanism, len(own), eager=True).alias("mechanism"),
                pl.Series("auctions", rows.evidence, pl.Int64),
            ]
            frames.append(pl.DataFrame(columns).filter(pl.Series(rows.kept)))
        return held_to_limits(ReserveTable(pl.concat(frames), self._mechanism).sorted(), spec)

    def _sells_enough(self, table: ReserveTable) -> bool:
        log, least = self._pool.log, self._pool.spec.limits.min_sell_through
        if least == 0:
            return True
        run = log.replay(table, as_priced)
        sold, weight = log.total(lambda b: np.array([b.weight @ run(b).sales, b.weight.sum()]))
        return bool(sold >= least * weight * (1 - 1e-11))

    def _selling_enough(self) -> ReserveTable:
        """The pooled curves choose which sales to win back, and a replay counts them."""
        found = self.table([rows.window.low for rows in self._generations])
        if not self._sells_enough(found):
            raise cannot_sell(self._pool.spec.limits.min_sell_through)
        too_low, enough = 0.0, None
        premium = float(np.median(self._generations[-1].curves.level)) / 2
        doublings = bisections = 0
        while doublings < _DOUBLINGS and bisections < _BISECTIONS:
            if self._sells_enough(table := self.table(self.reserves(premium))):
                found, enough = table, premium
            else:
                too_low = premium
            if enough is None:
                premium, doublings = 3 * premium, doublings + 1
            else:
                premium, bisections = (too_low + enough) / 2, bisections + 1
        return found
