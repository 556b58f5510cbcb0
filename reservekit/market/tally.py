"""Histograms of top and second bids: their weighted counts at each distinct price.

Single and lazy reserves depend on nothing else, and the counts add up across batches and machines.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reservekit.core.arrays import (
    Floats,
    Ints,
    coded_prices,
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
class Tally:
    """Weighted counts of top and second bids, with one entry per group and price, sorted by both.

    If auctions have their own unsold values, `worth` sums them over the auctions with that top bid.
    """

    group: Ints
    price: Floats
    tops: Floats
    seconds: Floats
    worth: Floats | None = None

    @staticmethod
    def of(group: Ints, price: Floats, *sums: Floats) -> "Tally":
        """Build a tally from unsorted entries, adding up repeats. `sums` are the count fields."""
        group, price, summed = sums_by_price(group, price, *sums)
        return Tally(group, price, *summed)

    @staticmethod
    def of_sales(
        group: Ints, top: Floats, second: Floats, weight: Floats | None, value: Floats | None = None
    ) -> "Tally":
        """Build a tally from the top and second bids of auctions that can sell."""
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
        """Build the tally of a batch. A logged floor counts as a second bid."""
        at, weight = np.flatnonzero(auctions.can_sell), auctions.logged_weight
        weight = None if weight is None else weight.take(at)
        value = None if auctions.logged_value is None else auctions.logged_value.take(at)
        top, second = auctions.top.take(at), auctions.rival.take(at)
        return Tally.of_sales(group.take(at), top, second, weight, value)

    @staticmethod
    def merge(parts: Sequence["Tally"], workers: int = 1) -> "Tally":
        """Add several tallies together."""
        return parts[0] if len(parts) == 1 else _summed(parts, workers)

    def regrouped(self, group: Ints, workers: int = 1) -> "Tally":
        """Add up the counts under coarser groups. `group` has each entry's, and is sorted."""
        return _summed([replace(self, group=group)], workers)

    def unfloored(self, floors: RandomFloors | None, segment: Callable[[Ints], Ints]) -> "Tally":
        """Estimate the tally without floors, from a log whose floors were assigned at random.

        `segment` gives each group's segment. At each price, the count of sales whose second and top
        bids lie on either side of it is scaled up by the inverse chance of a floor that low. The
        second bids are derived from that, so at a floor their count may be negative.
        """
        if floors is None or not len(self.price):
            return self
        groups = self.group[run_starts(self.group)]
        place, floor = floors.floors_of(segment(groups))
        empty = [np.zeros(len(floor)) for _ in self._columns[2:]]
        own = Tally.of(*_joined([self, Tally(groups[place], floor, *empty)]))
        stands_for, starts = floors.at(segment(own.group), own.price)[0], run_starts(own.group)
        closed = own.tops - own.seconds
        open_under = sums_to_run_end(closed, starts)
        before = np.roll(stands_for, 1)
        before[starts] = stands_for[starts]
        seconds = own.seconds * stands_for + open_under * (stands_for - before)
        worth = None if own.worth is None else own.worth * stands_for
        return Tally(own.group, own.price, own.tops * stands_for, seconds, worth)

    def pieces(self, groups: int) -> list[tuple[slice, "Tally"]]:
        """Split into ranges of groups that fit in the CPU cache, each renumbered from 0."""
        cuts = _cuts(self.group, _ENTRIES_AT_ONCE, groups)
        bounds = np.searchsorted(self.group, cuts)
        return [
            (slice(*cuts[at : at + 2]), self._rows(slice(*bounds[at : at + 2]), cuts[at]))
            for at in range(len(cuts) - 1)
        ]

    def groups(self, first: int, count: int) -> "Tally":
        """The tally of `count` consecutive groups from `first`, renumbered from 0."""
        return self._rows(slice(*np.searchsorted(self.group, [first, first + count])), first)

    @property
    def _columns(self) -> list[NDArray[Any]]:
        worth = [] if self.worth is None else [self.worth]
        return [self.group, self.price, self.tops, self.seconds, *worth]

    def _rows(self, rows: slice, first_group: int) -> "Tally":
        return Tally(self.group[rows] - first_group, *(each[rows] for each in self._columns[1:]))


def _cuts(group: Ints, step: int, groups: int) -> Ints:
    """Boundaries from 0 to `groups` that split the sorted entries into pieces of about `step`."""
    return np.unique([0, *group[step::step], groups])


def _summed(parts: Sequence[Tally], workers: int) -> Tally:
    """Add tallies together, a few groups at a time so that the sorting stays in the CPU cache."""
    longest = max((part.group for part in parts), key=len)
    groups = 1 + max(int(part.group[-1:].sum()) for part in parts)
    cuts = _cuts(longest, max(_ENTRIES_AT_ONCE // len(parts), 1), groups)
    bounds = [np.searchsorted(part.group, cuts) for part in parts]

    def summed(at: int) -> Tally:
        rows = [
            part._rows(slice(*own[at : at + 2]), cuts[at])
            for part, own in zip(parts, bounds, strict=True)
        ]
        piece = Tally.of(*_joined(rows))
        return replace(piece, group=piece.group + cuts[at])

    # Each piece is freed once it is copied, and the unused end of the arrays costs no memory.
    room, filled = sum(len(part.price) for part in parts), 0
    columns: list[NDArray[Any]] = [np.empty(room, np.int64)]
    columns += [np.empty(room) for _ in parts[0]._columns[1:]]
    for piece in map_in_order(summed, range(len(cuts) - 1), workers):
        for column, values in zip(columns, piece._columns, strict=True):
            column[filled : filled + len(piece.price)] = values
        filled += len(piece.price)
    return Tally(*(column[:filled] for column in columns))


def _joined(parts: Sequence[Tally]) -> list[NDArray[Any]]:
    """Concatenate the tallies field by field, without adding up repeats."""
    return [np.concatenate(each) for each in zip(*(part._columns for part in parts), strict=True)]


def _counted(words: Ints, price: Floats, tops: int) -> Tally:
    """Tally unweighted bids quickly, by packing each into one integer and sorting the integers.

    `words` holds the groups and is overwritten. The first `tops` entries are top bids.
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
    """Add up the tallies of a log's batches. The size depends on the distinct prices only."""
    limit, workers = log.memory_limit, log.workers

    def merge(parts: list[Tally]) -> Tally:
        entries = sum(len(part.price) for part in parts)
        check_memory(entries * _PEAK_BYTES_PER_ENTRY, limit, f"counting this many distinct {of}")
        return Tally.merge(parts, workers)

    return log.fold(tally_batch, merge)


def with_random_floors(log: AuctionLog) -> AuctionLog:
    """The log with its floors treated as randomly assigned, in the shares that it shows."""
    served = tally_log(log, _floors_served, "floors")
    return log.under(RandomFloors.of(served.group, served.price, served.tops))


def _floors_served(batch: Auctions) -> Tally:
    counts = batch.weight > 0
    segment, weight = batch.segment[counts].astype(np.int64), batch.weight[counts]
    return Tally.of(segment, batch.floor[counts], weight, np.zeros(len(weight)))
