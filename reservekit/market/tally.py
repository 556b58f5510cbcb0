"""Histograms of top and second bids: their weighted counts at each distinct price.

Single and lazy reserves depend on nothing else, and the counts add up across batches and machines.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import (
    Columns,
    Floats,
    Ints,
    aligned_pieces,
    coded_prices,
    concat,
    run_lengths,
    run_starts,
    sums_by_price,
    sums_to_run_end,
)
from reservekit.core.system import map_in_order
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog, check_memory
from reservekit.market.random_floors import RandomFloors

_PEAK_BYTES_PER_ENTRY = 130
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Tally(Columns):
    """A histogram of top and second bids for each group of auctions, such as a segment.

    Entries are sorted by group and price. `worth`, if present, sums what the auctions with that top
    bid would earn if unsold.
    """

    group: Ints
    price: Floats
    tops: Floats
    seconds: Floats
    worth: Floats | None = None

    @staticmethod
    def of(group: Ints, price: Floats, *sums: Floats) -> "Tally":
        """Build a bid histogram from unsorted entries, adding `sums` by group and price."""
        group, price, summed = sums_by_price(group, price, *sums)
        return Tally(group, price, *summed)

    @staticmethod
    def of_sales(
        group: Ints, top: Floats, second: Floats, weight: Floats | None, value: Floats | None = None
    ) -> "Tally":
        """Build a histogram of top and second bids, given only auctions that met their floors."""
        rivalled = second > 0
        group = np.concatenate([group, group[rivalled]], dtype=np.int64)
        price = np.concatenate([top, second[rivalled]])
        if weight is None and value is None and group.max(initial=0) < 2**22:
            return _counted(group, price, len(top))
        weight = np.ones(len(top)) if weight is None else weight
        tops, seconds = np.zeros((2, len(price)))
        tops[: len(top)], seconds[len(top) :] = weight, weight[rivalled]
        worth = [] if value is None else [tops * np.pad(value, (0, len(price) - len(top)))]
        return Tally.of(group, price, tops, seconds, *worth)

    @staticmethod
    def of_auctions(auctions: Auctions, group: Ints) -> "Tally":
        """Count a batch's top and second bids by price. A floor replaces a lower second bid."""
        at, weight = np.flatnonzero(auctions.can_sell), auctions.logged_weight
        weight = None if weight is None else weight.take(at)
        value = None if auctions.logged_value is None else auctions.logged_value.take(at)
        top, second = auctions.top.take(at), auctions.rival.take(at)
        return Tally.of_sales(group.take(at), top, second, weight, value)

    @staticmethod
    def merge(parts: Sequence["Tally"], workers: int = 1) -> "Tally":
        return parts[0] if len(parts) == 1 else _summed(parts, workers)

    def regrouped(self, group: Ints, workers: int = 1) -> "Tally":
        """Add up the counts in coarser groups, given each entry's new group in rising order."""
        return _summed([replace(self, group=group)], workers)

    def unfloored(self, floors: RandomFloors | None, segment: Callable[[Ints], Ints]) -> "Tally":
        """Estimate the histogram of bids as it would be with no floors, if floors were random.

        `segment` gives each group's segment. A price is observed only in auctions with a floor at
        or below it, so counts at each price are divided by the chance of such a floor. Where that
        chance changes, the second bids are adjusted to match, and their count may be negative.
        """
        if floors is None or not len(self.price):
            return self
        groups = self.group[run_starts(self.group)]
        place, floor = floors.floors_of(segment(groups))
        at_floors = Tally(groups[place], floor, *np.zeros((len(self.columns) - 2, len(floor))))
        own = Tally.of(*concat([self, at_floors]).columns.values())
        sale_weight, starts = floors.at(segment(own.group), own.price)[0], run_starts(own.group)
        straddling = sums_to_run_end(own.tops - own.seconds, starts)
        before = np.roll(sale_weight, 1)
        before[starts] = sale_weight[starts]
        seconds = own.seconds * sale_weight + straddling * (sale_weight - before)
        worth = None if own.worth is None else own.worth * sale_weight
        return Tally(own.group, own.price, own.tops * sale_weight, seconds, worth)

    def pieces(self, groups: int) -> list[tuple[slice, "Tally"]]:
        """Split the histogram by group to fit the CPU cache. Each slice's groups start at 0."""
        pieces = aligned_pieces([self.group], _ENTRIES_AT_ONCE, (0, groups))
        return [(own, self.groups(own.start, own.stop - own.start)) for own, _ in pieces]

    def groups(self, first: int, count: int) -> "Tally":
        """The bid histograms of `count` consecutive groups from `first`, renumbered from 0."""
        own = self[slice(*np.searchsorted(self.group, [first, first + count]))]
        return replace(own, group=own.group - first)


def _summed(parts: Sequence[Tally], workers: int) -> Tally:
    """Add up histograms of bids, a few groups at a time to save memory."""

    def summed(piece: tuple[slice, list[slice]]) -> Tally:
        groups, spans = piece
        group, *others = concat(parts, spans).columns.values()
        total = Tally.of(group - groups.start, *others)
        return replace(total, group=total.group + groups.start)

    pieces = aligned_pieces([part.group for part in parts], _ENTRIES_AT_ONCE)
    # Each piece is freed once it is copied, and the unused end of the arrays costs no memory.
    room, filled = sum(len(part.price) for part in parts), 0
    columns = {name: np.empty(room, each.dtype) for name, each in parts[0].columns.items()}
    for piece in map_in_order(summed, pieces, workers):
        for name, values in piece.columns.items():
            columns[name][filled : filled + len(values)] = values
        filled += len(piece.price)
    return Tally(**columns)[:filled]


def _counted(words: Ints, price: Floats, tops: int) -> Tally:
    """Count unweighted bids by group and price, by packing each into an integer and sorting.

    `words` holds each bid's group, and is overwritten. The first `tops` bids are top bids.
    """
    codes, price_of = coded_prices(price)
    bits = int(codes.max(initial=0)).bit_length()
    words <<= bits
    words |= codes
    words <<= 1
    words[tops:] |= 1
    packed = words.astype(np.uint32) if words.max(initial=0) < 2**32 else words
    packed.sort()
    starts = run_starts(packed >> 1)
    cells = (packed.take(starts) >> 1).astype(np.int64)
    seconds_so_far = np.cumsum(packed & 1, dtype=packed.dtype)
    sizes = run_lengths(starts, len(packed))
    seconds = np.diff(seconds_so_far.take(starts + sizes - 1), prepend=0).astype(np.float64)
    return Tally(cells >> bits, price_of(cells & (2**bits - 1)), sizes - seconds, seconds)


def tally_log(
    log: AuctionLog, tally_batch: Callable[[Auctions], Tally], of: str = "prices"
) -> Tally:
    """Add up the bid histograms of a log's batches. Memory grows only with distinct prices."""
    limit, workers = log.memory_limit, log.workers

    def merge(parts: list[Tally]) -> Tally:
        entries = sum(len(part.price) for part in parts)
        check_memory(entries * _PEAK_BYTES_PER_ENTRY, limit, f"counting this many distinct {of}")
        return Tally.merge(parts, workers)

    return log.fold(tally_batch, merge)


def with_random_floors(log: AuctionLog) -> AuctionLog:
    """A view of the log that treats floors as random, with each one's traffic as its chance."""
    served = tally_log(log, _floors_served, "floors")
    return log.with_random_floors(RandomFloors.of(served.group, served.price, served.tops))


def _floors_served(batch: Auctions) -> Tally:
    counts = batch.weight > 0
    segment, weight = batch.segment[counts].astype(np.int64), batch.weight[counts]
    return Tally.of(segment, batch.floor[counts], weight, np.zeros(len(weight)))
