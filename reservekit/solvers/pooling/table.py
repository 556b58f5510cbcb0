"""Turns pooled revenue curves into a reserve table that obeys the guardrails."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints, mix_bits, place_finder, round_sig, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.limits import Window
from reservekit.market.policies.table import ReserveTable
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.guardrails import held_to_limits
from reservekit.solvers.pooling.curves import RowCurves
from reservekit.solvers.pooling.pool import Borrowing, PooledLog
from reservekit.solvers.pooling.sums import COUNT, WEIGHT
from reservekit.solvers.sweep import Terms, best_reserves
from reservekit.solvers.tiers import cannot_sell

_DOUBLINGS, _BISECTIONS = 12, 9
_JITTER = 0.05


@dataclass(frozen=True)
class _Rows:
    """A pooled table's rows at one level of detail. Only those marked `kept` are written."""

    keys: list[pl.Series]
    curves: RowCurves
    window: Window
    unsold: Floats
    evidence: Ints
    kept: Flags


class PooledTables:
    """Builds reserve tables from pooled revenue curves, lowering reserves if too little sells."""

    def __init__(self, pool: PooledLog, borrowing: Borrowing, mechanism: str) -> None:
        self._pool, self._strength, self._mechanism = pool, borrowing.strength, mechanism
        names, spec = pool.log.names, pool.spec
        with_sales = bool(pool.source.unsold.any()) or spec.limits.min_sell_through > 0
        self._layers = []
        for number, rows in enumerate(pool.layers):
            evidence, keys = pool.evidence(rows), rows.keys(names, pool.hierarchy.by_bidder)
            enough = (evidence >= spec.min_auctions) | (spec.min_auctions == 1) | (number == 0)
            curves, kept = pool.curves(rows, borrowing.scaled, with_sales), rows.eligible(keys)
            window, unsold = pool.window(rows), pool.unsold(rows)
            self._layers.append(_Rows(keys, curves, window, unsold, evidence, kept & enough))

    def best(self) -> ReserveTable:
        """The table that earns most while it meets `--min-sell-through`."""
        reserves = self.reserves()
        reserves[-1] = refined(self._pool, reserves[-1], self._layers[-1].window)
        table = self.table(reserves)
        return table if self._sells_enough(table) else self._selling_enough()

    def reserves(self, premium: float = 0.0) -> list[Floats]:
        """Return the best reserves at each level of the table, if each sale paid `premium` extra.

        The premium varies a little by row, so that similar rows do not all lower reserves at once.
        """
        found = []
        for rows in self._layers:
            jitter = mix_bits(np.arange(len(rows.kept), dtype=np.uint64)) / 2.0**64
            unsold = rows.unsold - premium * (1 + _JITTER * jitter)
            found.append(rows.curves.peaks(self._strength, unsold, rows.window))
        return found

    def table(self, reserves: list[Floats]) -> ReserveTable:
        spec, frames = self._pool.spec, []
        for rows, own in zip(self._layers, reserves, strict=True):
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
        run = log.replay(table, SECOND_PRICE)
        sold, weight = log.total(lambda b: np.array([b.weight @ run(b).sales, b.weight.sum()]))
        return bool(sold >= least * weight * (1 - 1e-11))

    def _selling_enough(self) -> ReserveTable:
        """Meet `--min-sell-through` by rewarding each sale just enough, and return that table."""
        found = self.table([rows.window.low for rows in self._layers])
        if not self._sells_enough(found):
            raise cannot_sell(self._pool.spec.limits.min_sell_through)
        too_low, enough = 0.0, None
        premium = float(np.median(self._layers[-1].curves.level)) / 2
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


_LEAST_REPEATS = 3
_LEAST_Z = 2.0


def refined(pool: PooledLog, reserves: Floats, window: Window) -> Floats:
    """Fine-tune the most specific rows' reserves between grid prices, where that clearly pays.

    The grid can miss a fixed price that a segment's buyers always bid, or a sharp peak of revenue
    in a large segment. So each row's bids near its grid price are searched exactly.
    """
    rows, source, place = pool.layers[-1], pool.source, place_finder(pool.hierarchy.pairs)
    margin, limits, of_pair = np.exp(1.5 * pool.grid.step), pool.spec.limits, rows.of_pair
    low = np.clip(limits.round_up(round_sig(reserves / margin, 4)), window.low, reserves)
    high = np.clip(limits.round_down(round_sig(reserves * margin, 4)), reserves, window.high)

    def nearby(batch: Auctions) -> Tally:
        offers = source.offers(batch)
        row = of_pair[place(source.pairs(batch, offers))]
        reaches = (offers.bid >= low.take(row)) & (offers.rival < high.take(row))
        near = np.flatnonzero(reaches & (low < high).take(row))
        row, bid, rival = row[near], offers.bid[near], offers.rival[near]
        bid = np.where(bid > high[row], 2 * high[row], np.maximum(_four_digits(bid), low[row]))
        rival = np.clip(_four_digits(np.maximum(rival, low[row])), low[row], bid)
        weight = batch.weight[offers.auction[near]]
        return Tally.of_sales(row, bid, rival, weight, offers.otherwise[near])

    tally = tally_log(pool.log, nearby).unfloored(source.floors, rows.segment.take)
    terms = replace(Terms.of_tally(tally, 0.0), unsold=None)
    best, most = best_reserves(terms, Window(low, high), limits)
    gain = most - best_reserves(terms, Window(reserves, reserves), limits)[1]

    count, weight = (
        sum_by(of_pair[pool.cells.row], pool.cells.sums[at], len(rows)) for at in (COUNT, WEIGHT)
    )
    typical = np.where(weight > 0, weight / np.maximum(count, 1), 1.0)
    group, price = tally.group, tally.price

    def bids(where: Flags) -> Floats:
        return sum_by(group, tally.tops * where, len(rows)) / typical

    on_it = bids(limits.round_down(price) == best[group]) * (best < high)
    is_common = (on_it >= _LEAST_REPEATS) & (2 * on_it > bids(price <= high[group]))
    between = bids((price >= best[group]) != (price >= reserves[group]))
    is_clear = gain > _LEAST_Z * np.sqrt(between + 1) * reserves * typical
    return np.where(is_common | is_clear, best, reserves)


def _four_digits(price: Floats) -> Floats:
    """Round prices down to four significant digits, which limits how many are distinct."""
    nearest = np.array(round_sig(price, 4))
    over = price[nearest > price]
    nearest[nearest > price] = round_sig(over - 5e-4 * 10 ** np.floor(np.log10(over)), 4)
    return nearest
