"""From a price on the grid to the exact one nearby, where a row's own bids clearly show it.

The grid is too coarse for a price that one segment's buyers have fixed, or for a sharp peak in a
large one. So the exact sweep runs on each row's bids within a step of its price. Those are rounded
down to four digits, which bounds their number.
"""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, as_typed, place_finder, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.limits import Window
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.pooling.pool import PooledLog
from reservekit.solvers.pooling.steps import COUNT, WEIGHT
from reservekit.solvers.shared.sweep import Terms, best_reserves

_LEAST_CROWD = 3
_LEAST_Z = 2.0


def sharpened(pool: PooledLog, reserves: Floats, window: Window) -> Floats:
    """`reserves` and `window` are for the finest rows."""
    rows, source, place = pool.generations[-1], pool.source, place_finder(pool.family.pairs)
    reach, limits, of_pair = np.exp(1.5 * pool.grid.step), pool.spec.limits, rows.of_pair
    low = np.clip(limits.round_up(as_typed(reserves / reach, 4)), window.low, reserves)
    high = np.clip(limits.round_down(as_typed(reserves * reach, 4)), reserves, window.high)

    def nearby(batch: Auctions) -> Tally:
        offers = source.offers(batch)
        row = of_pair[place(source.pairs(batch, offers))]
        reaches = (offers.bid >= low.take(row)) & (offers.rival < high.take(row))
        near = np.flatnonzero(reaches & (low < high).take(row))
        row, bid, rival = row[near], offers.bid[near], offers.rival[near]
        bid = np.where(bid > high[row], 2 * high[row], np.maximum(_four_digits(bid), low[row]))
        rival = np.clip(_four_digits(np.maximum(rival, low[row])), low[row], bid)
        return Tally.of_sales(
            row, bid, rival, batch.weight[offers.auction[near]], offers.otherwise[near]
        )

    tally = tally_log(pool.log, nearby).unfloored(source.floors, rows.segment.take)
    terms = replace(Terms.of_tally(tally, 0.0), unsold=None)
    best, most = best_reserves(terms, Window(low, high), limits)
    gain = most - best_reserves(terms, Window(reserves, reserves), limits)[1]

    count, weight = (
        sum_by(of_pair[pool.steps.row], pool.steps.sums[at], len(rows)) for at in (COUNT, WEIGHT)
    )
    typical = np.where(weight > 0, weight / np.maximum(count, 1), 1.0)
    group, price = tally.group, tally.price

    def bids(where: Flags) -> Floats:
        return sum_by(group, tally.tops * where, len(rows)) / typical

    on_it = bids(limits.round_down(price) == best[group]) * (best < high)
    is_crowd = (on_it >= _LEAST_CROWD) & (2 * on_it > bids(price <= high[group]))
    between = bids((price >= best[group]) != (price >= reserves[group]))
    is_clear = gain > _LEAST_Z * np.sqrt(between + 1) * reserves * typical
    return np.where(is_crowd | is_clear, best, reserves)


def _four_digits(price: Floats) -> Floats:
    """Rounded down."""
    nearest = np.array(as_typed(price, 4))
    over = price[nearest > price]
    nearest[nearest > price] = as_typed(over - 5e-4 * 10 ** np.floor(np.log10(over)), 4)
    return nearest
