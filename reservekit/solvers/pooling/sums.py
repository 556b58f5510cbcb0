"""Summarises a log for pooling: a grid of candidate prices, and sums by table row and grid price.

The summary grows with the number of table rows, and not with the auctions or their distinct bids.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reservekit.core.arrays import (
    Flags,
    Floats,
    Ints,
    aligned_pieces,
    round_sig,
    run_lengths,
    run_starts,
    sum_by,
    sums_by_code,
)
from reservekit.core.system import map_in_order
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.limits import Limits
from reservekit.market.log import AuctionLog, check_memory
from reservekit.market.random_floors import RandomFloors
from reservekit.market.tally import Tally
from reservekit.solvers.sweep import Terms

_MOST_SAMPLED = 200_000
_STEPS_PER_DEVIATION, _STEP_RANGE = (10, 25), (0.002, 0.05)
_MARGIN, _MOST_PRICES = 1.5, 20_000
_LEAST_REPEATS, _COMMON_SHARE = 3, 0.25
_FEW_NEW_PRICES, _WIDEST_GAP = 0.02, 6
_MANY, _TRAILING_BITS = 30_000, 42


@dataclass(frozen=True)
class PriceGrid:
    """The candidate prices of a pooled fit, about `step` apart in logarithms.

    Scaling a price therefore just shifts its index. Each price is nudged to a common bid or to the
    nearest allowed price, so prices may repeat. Index `i` stands for `exp(origin + step * i)`,
    except that the first price is 0.
    """

    prices: Floats
    step: float
    origin: float

    def __len__(self) -> int:
        return len(self.prices)

    def cell(self, price: Floats) -> Ints:
        """For each price, the index of the highest grid price that is not above it."""
        if len(price) < _MANY:
            return np.searchsorted(self.prices, price, side="right") - 1
        first, known = self._by_leading_bits
        cell = known.take((price.view(np.int64) >> _TRAILING_BITS) - first, mode="clip")
        unsure = np.flatnonzero(cell < 0)
        cell[unsure] = np.searchsorted(self.prices, price[unsure], side="right") - 1
        return cell

    @cached_property
    def _by_leading_bits(self) -> tuple[int, Ints]:
        """A look-up table from a float's leading bits to its grid index, or -1 if ambiguous."""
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
        """For each grid price, the middle index among all the grid prices that equal it."""
        return (np.searchsorted(self.prices, self.prices) + self.cell(self.prices)) / 2


def price_grid(log: AuctionLog, limits: Limits, seed: int) -> PriceGrid:
    """Choose candidate reserves from sampled top bids, closer if bids are many or similar."""
    share = _MOST_SAMPLED / max(log.count, 1)

    def sample(batch: Auctions) -> Floats:
        kept = (batch.top > 0) & (batch.draw(seed, "price-grid", by_unit=False) < share)
        return np.array([batch.top[kept], batch.winner_pairs[kept]])

    top, row = log.fold(sample, np.hstack)
    order = np.argsort(top)
    top, row = top[order], np.unique(row[order], return_inverse=True)[1]
    ends = np.log(top[[0, -1]] if len(top) else np.ones(2)) + np.array([-_MARGIN, _MARGIN])
    step = max(_step(np.log(top), row), float(np.diff(ends)[0]) / _MOST_PRICES)
    first, last = np.rint(ends / step).astype(np.int64)
    prices = round_sig(np.exp(step * np.arange(first, last + 1)), 3 if step > 0.02 else 4)
    if len(top):
        prices = _on_common_bids(prices, top, np.rint(np.log(top) / step).astype(np.int64) - first)
    down, up = limits.round_down(prices), limits.round_up(prices)
    prices = np.where((down > 0) & (prices * prices <= np.maximum(down, 1e-300) * up), down, up)
    return PriceGrid(np.append(0.0, np.sort(prices)), step, step * (first - 1))


def _step(logs: Floats, row: Ints) -> float:
    counts = np.bincount(row)
    if len(logs) <= len(counts):
        return _STEP_RANGE[1]
    squares = np.square(logs - (sum_by(row, logs, len(counts)) / counts)[row]).sum()
    deviation = np.sqrt(squares / (len(logs) - len(counts)))
    steps = np.clip(np.sqrt(len(logs) / len(counts)), *_STEPS_PER_DEVIATION)
    return float(f"{np.clip(deviation / steps, *_STEP_RANGE):.2g}")


def _on_common_bids(prices: Floats, top: Floats, near: Ints) -> Floats:
    """Move each grid price to the most frequent top bid near it, if that bid recurs often.

    `top` must be sorted. If nearly all bids repeat, grid prices in narrow gaps move to them too.
    """
    starts = run_starts(top)
    counts, cell = run_lengths(starts, len(top)), near[starts]
    commonest = np.lexsort((-counts, cell))[run_starts(cell)]
    total = np.bincount(near, minlength=len(prices))
    count, cell = counts[commonest], cell[commonest]
    is_common = (count >= _LEAST_REPEATS) & (count >= _COMMON_SHARE * total[cell])
    prices = prices.copy()
    prices[cell[is_common]] = top[starts[commonest[is_common]]]
    if np.count_nonzero(counts == 1) <= _FEW_NEW_PRICES * len(top):
        gaps = np.flatnonzero(total == 0)
        gaps = gaps[(gaps > cell[0]) & (gaps < cell[-1])]
        above = np.searchsorted(cell, gaps)
        # A mistyped bid would otherwise stretch its neighbour's price over much of the grid.
        is_narrow = prices[cell[above]] < _WIDEST_GAP * prices[cell[above - 1]]
        gaps, above = gaps[is_narrow], above[is_narrow]
        prices[gaps] = prices[cell[above - (2 * gaps < cell[above - 1] + cell[above])]]
    return prices


SLOPE, CONSTANT, SALES, WEIGHT, COUNT, TOPS = range(6)
_PEAK_BYTES_PER_ENTRY = 180
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Offers:
    """The bids that a reserve could block, with what their auctions earn either way.

    If a bid clears, its auction earns the greater of the reserve and `rival`. If not, it earns
    `otherwise`, and goes unsold where `alone` is set. `auction` is an index into the batch.
    """

    auction: Ints
    bidder: Ints
    bid: Floats
    rival: Floats
    otherwise: Floats
    alone: Flags

    @staticmethod
    def of_winners(seller_value: float, batch: Auctions) -> "Offers":
        """Each auction's top bid, which is the only one that a single or lazy reserve can block."""
        live = np.flatnonzero(batch.can_sell & (batch.weight > 0))
        otherwise, alone = batch.unsold_value(seller_value)[live], np.ones(len(live), bool)
        return Offers(
            live, batch.winner[live], batch.top[live], batch.rival[live], otherwise, alone
        )


@dataclass(frozen=True)
class CellSums:
    """Sums by table row, fold and grid price (`cell`), from which revenue curves are built.

    `sums` has six rows. A reserve r earns `SLOPE * r + CONSTANT` and sells `SALES` from each entry
    priced at r or above. `WEIGHT` and `COUNT` total the entry's bids, and `TOPS` counts those that
    led their auction. The segment's mean value of an unsold item is not yet subtracted, because it
    does not scale with the bids.
    """

    row: Ints
    fold: Ints
    cell: Ints
    sums: Floats

    def where(self, kept: Flags) -> "CellSums":
        return CellSums(self.row[kept], self.fold[kept], self.cell[kept], self.sums[:, kept])


@dataclass(frozen=True)
class OfferSource:
    """Tells a pooled fit how to get the bids that a reserve could block, and how to group them.

    `unsold` is each segment's mean value of an unsold item. `floors` are random floors to correct
    for, which is valid only if blocking a bid always leaves its auction unsold.
    """

    offers: Callable[[Auctions], Offers]
    by_bidder: bool
    unsold: Floats
    floors: RandomFloors | None

    def pairs(self, batch: Auctions, offers: Offers) -> Ints:
        bidder = offers.bidder if self.by_bidder else np.full(len(offers.bid), UNNAMED)
        return batch.names.pair(batch.segment[offers.auction], bidder)


def sum_by_cell(
    log: AuctionLog,
    source: OfferSource,
    grid: PriceGrid,
    fold_of: Callable[[Auctions], Ints],
    folds: int,
) -> CellSums:
    """Total what a log's bids add to revenue, by segment, bidder, fold and grid price."""
    limit, workers = log.memory_limit, log.workers

    def entries(batch: Auctions) -> tuple[Ints, Floats]:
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

    def merge(parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
        needed = _PEAK_BYTES_PER_ENTRY * sum(len(codes) for codes, _ in parts)
        check_memory(needed, limit, "pooling this many rows")
        return parts[0] if len(parts) == 1 else _summed(parts, workers)

    codes, sums = log.fold(entries, merge)
    group, cell = np.divmod(codes, len(grid))
    for each in sums:  # Round, so that the order of the additions cannot matter.
        if (each != np.rint(each)).any():
            each[:] = round_sig(each, 11)
    return CellSums(*np.divmod(group, folds), cell, sums)


def _summed(parts: Sequence[tuple[Ints, Floats]], workers: int) -> tuple[Ints, Floats]:
    """Merge (codes, sums) pairs, adding where codes match, in chunks that fit the CPU cache."""
    all_codes, all_sums = zip(*parts, strict=True)

    def summed(piece: tuple[slice, list[slice]]) -> tuple[Ints, Floats]:
        first, spans = piece[0].start, piece[1]
        codes = np.concatenate([own[at] for own, at in zip(all_codes, spans, strict=True)])
        sums = np.hstack([own[:, at] for own, at in zip(all_sums, spans, strict=True)])
        codes, sums = sums_by_code(codes - first, sums)
        return codes + first, sums

    pieces = aligned_pieces(all_codes, _ENTRIES_AT_ONCE)
    codes, sums = zip(*map_in_order(summed, pieces, workers), strict=True)
    return np.concatenate(codes), np.hstack(sums)
