"""What a pooled fit needs of a log: sums by row and cell of the price grid.

Their number grows with the rows, and not with the auctions or their distinct prices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, as_typed, sums_by_code
from reservekit.core.workers import map_in_order
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.log import AuctionLog, check_memory
from reservekit.market.random_floors import RandomFloors
from reservekit.market.tally import Tally
from reservekit.solvers.pooling.grid import PriceGrid
from reservekit.solvers.shared.sweep import Terms

SLOPE, CONSTANT, SALES, WEIGHT, COUNT, TOPS = range(6)
_PEAK_BYTES_AN_ENTRY = 180
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Offers:
    """Bids that a reserve can stop. Each pays the greater of its reserve and its `rival`.

    `otherwise` is what the auction earns if the bid is stopped, and `alone` says that it then goes
    unsold. `auction` is its position in the batch.
    """

    auction: Ints
    bidder: Ints
    bid: Floats
    rival: Floats
    otherwise: Floats
    alone: Flags

    @staticmethod
    def of_winners(seller_value: float, batch: Auctions) -> "Offers":
        """Under the single and the lazy rule, a reserve meets the top bid only."""
        live = np.flatnonzero((batch.top > 0) & (batch.top >= batch.floor) & (batch.weight > 0))
        rival = np.maximum(batch.second[live], batch.floor[live])
        otherwise, alone = batch.unsold_value(seller_value)[live], np.ones(len(live), bool)
        return Offers(live, batch.winner[live], batch.top[live], rival, otherwise, alone)


@dataclass(frozen=True)
class Steps:
    """A reserve r earns `SLOPE * r + CONSTANT` from each entry whose `cell` it does not pass.

    `sums` has a row for each of those two, for the `SALES` that hang on the entry, and for the
    `WEIGHT` and `COUNT` of its bids, of which `TOPS` were their auction's highest. The segment's
    usual unsold value is left out of the constant: it is no multiple of the price level, and is
    taken off for each sale at the end.
    """

    row: Ints
    fold: Ints
    cell: Ints
    sums: Floats

    def where(self, kept: Flags) -> "Steps":
        return Steps(self.row[kept], self.fold[kept], self.cell[kept], self.sums[:, kept])


@dataclass(frozen=True)
class OfferSource:
    """How to get the offers of a batch, and whose they are. `unsold` has each segment's value.

    `floors` are the random ones to see past, which holds only for offers that are `alone`.
    """

    offers: Callable[[Auctions], Offers]
    by_bidder: bool
    unsold: Floats
    floors: RandomFloors | None

    def pairs(self, batch: Auctions, offers: Offers) -> Ints:
        bidder = offers.bidder if self.by_bidder else np.full(len(offers.bid), UNNAMED)
        return batch.names.pair(batch.segment[offers.auction], bidder)


def count_steps(
    log: AuctionLog,
    source: OfferSource,
    grid: PriceGrid,
    fold_of: Callable[[Auctions], Ints],
    folds: int,
) -> Steps:
    """Each entry's `row` is a code of `Names.pair`."""
    limit, workers = log.memory_limit, log.workers

    def merge(parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
        needed = _PEAK_BYTES_AN_ENTRY * sum(len(codes) for codes, _ in parts)
        check_memory(needed, limit, "pooling this many rows")
        return parts[0] if len(parts) == 1 else _summed(parts, workers)

    codes, sums = log.fold(partial(_entries, source, grid, fold_of, folds), merge)
    group, cell = np.divmod(codes, len(grid))
    for each in sums:  # Rounding hides the order of the additions, which counts do not show.
        if (each != np.rint(each)).any():
            each[:] = as_typed(each, 11)
    return Steps(*np.divmod(group, folds), cell, sums)


def _summed(parts: Sequence[tuple[Ints, Floats]], workers: int) -> tuple[Ints, Floats]:
    """A range of the codes at a time, so that the sorting stays in the cache."""
    step = max(_ENTRIES_AT_ONCE // len(parts), 1)
    cuts = [0, *max((codes for codes, _ in parts), key=len)[step::step], np.iinfo(np.int64).max]
    bounds = [np.searchsorted(codes, cuts) for codes, _ in parts]

    def summed(at: int) -> tuple[Ints, Floats]:
        spans = [(part, slice(*own[at : at + 2])) for part, own in zip(parts, bounds, strict=True)]
        codes = np.concatenate([codes[span] for (codes, _), span in spans]) - cuts[at]
        codes, sums = sums_by_code(codes, np.hstack([sums[:, span] for (_, sums), span in spans]))
        return codes + cuts[at], sums

    codes, sums = zip(*map_in_order(summed, range(len(cuts) - 1), workers), strict=True)
    return np.concatenate(codes), np.hstack(sums)


def _entries(
    source: OfferSource,
    grid: PriceGrid,
    fold_of: Callable[[Auctions], Ints],
    folds: int,
    batch: Auctions,
) -> tuple[Ints, Floats]:
    offers = source.offers(batch)
    group = source.pairs(batch, offers) * folds + fold_of(batch)[offers.auction]
    weight, count = batch.weight[offers.auction], len(offers.bid)
    lost = offers.otherwise - offers.alone * source.unsold[batch.segment[offers.auction]]
    counts = [weight, np.ones(count), offers.bid == batch.top[offers.auction]]
    if source.floors is None:
        rival = np.minimum(offers.rival, offers.bid)
        sums = np.zeros((6, 2 * count))
        sums[:, :count] = [weight, -weight * lost, weight * offers.alone, *counts]
        sums[:2, count:] = [-weight, weight * rival]
        group, price = np.tile(group, 2), np.concatenate([offers.bid, rival])
    else:
        tally = Tally.of_sales(group, offers.bid, offers.rival, weight, lost)
        tally = tally.unfloored(source.floors, lambda own: batch.names.unpair(own // folds)[0])
        terms = Terms.of_tally(tally, 0.0)
        sums = np.zeros((6, count + len(tally.price)))
        sums[WEIGHT:, :count] = counts
        sums[:WEIGHT, count:] = [terms.slope, terms.constant, tally.tops]
        group, price = np.append(group, tally.group), np.append(offers.bid, tally.price)
    return sums_by_code(group * len(grid) + grid.cell(price), sums)
