"""Weighted counts of top and second bids at each price.

They are all that single and lazy reserves depend on, and they add up across batches, files and
machines.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reservekit.market.arrays import (
    Floats,
    Ints,
    coded_prices,
    factorize,
    order_by,
    run_numbers,
    run_starts,
    sum_by,
)
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog, check_memory

_PEAK_BYTES_PER_ENTRY = 130
_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Tally:
    """One entry for each group and price, sorted by both."""

    group: Ints
    price: Floats
    tops: Floats
    seconds: Floats

    @staticmethod
    def of(group: Ints, price: Floats, tops: Floats, seconds: Floats) -> "Tally":
        """The tally of entries in any order, repeats included."""
        codes, price_of = coded_prices(price)
        if (width := int(codes.max(initial=0)) + 1) * (int(group.max(initial=0)) + 1) <= 2 * len(
            codes
        ):
            cells, place = factorize(group.astype(np.int64) * width + codes)
            group, codes = np.divmod(cells, width)
        else:
            order = order_by(group, codes)
            group, codes, tops, seconds = group[order], codes[order], tops[order], seconds[order]
            starts = run_starts(group, codes)
            group, codes, place = group[starts], codes[starts], run_numbers(starts, len(order))
        return Tally(
            group,
            price_of(codes),
            sum_by(place, tops, len(group)),
            sum_by(place, seconds, len(group)),
        )

    @staticmethod
    def of_sales(group: Ints, top: Floats, second: Floats, weight: Floats | None) -> "Tally":
        """The tally of auctions that can sell, one entry of each array an auction."""
        rivalled = second > 0
        group = np.concatenate([group, group[rivalled]], dtype=np.int64)
        price = np.concatenate([top, second[rivalled]])
        if weight is None and group.max(initial=0) < 2**22:
            return _counted(group, price, len(top))
        weight = np.ones(len(top)) if weight is None else weight
        tops, seconds = np.zeros((2, len(price)))
        tops[: len(top)], seconds[len(top) :] = weight, weight[rivalled]
        return Tally.of(group, price, tops, seconds)

    @staticmethod
    def of_auctions(auctions: Auctions, group: Ints) -> "Tally":
        """The tally of a batch. A logged floor acts as a rival's bid."""
        live, second, weight = auctions.top > 0, auctions.second, auctions.logged_weight
        if (floor := auctions.logged_floor) is not None:
            live, second = live & (auctions.top >= floor), np.maximum(second, floor)
        weight = None if weight is None else weight[live]
        return Tally.of_sales(group[live], auctions.top[live], second[live], weight)

    @staticmethod
    def merge(parts: Sequence["Tally"]) -> "Tally":
        """The sum, taken a few groups at a time so that the sorting stays in the cache."""
        if len(parts) == 1:
            return parts[0]
        longest = max((part.group for part in parts), key=len)
        step = max(_ENTRIES_AT_ONCE // len(parts), 1)
        cuts = [0, *np.unique(longest[step::step]), np.iinfo(np.int64).max]
        bounds = [np.searchsorted(part.group, cuts) for part in parts]
        pieces = [
            Tally.of(*_joined(parts, [slice(*own[at : at + 2]) for own in bounds]))
            for at in range(len(cuts) - 1)
        ]
        return Tally(*_joined(pieces, [slice(None)] * len(pieces)))

    def regrouped(self, group: Ints) -> "Tally":
        """The same counts under coarser groups, one for each entry."""
        return Tally.of(group, self.price, self.tops, self.seconds)


def _joined(parts: Sequence[Tally], rows: Sequence[slice]) -> list[NDArray[Any]]:
    """Each field's array, over these rows of each part."""
    return [
        np.concatenate(
            [getattr(part, field.name)[own] for part, own in zip(parts, rows, strict=True)]
        )
        for field in fields(Tally)
    ]


def _counted(words: Ints, price: Floats, tops: int) -> Tally:
    """With no weights an entry fits in one word, and sorting the words counts them.

    `words` holds the groups and is overwritten. The first `tops` entries are top bids.
    """
    codes, price_of = coded_prices(price)
    bits = int(codes.max(initial=0)).bit_length()
    words <<= bits
    words |= codes
    words <<= 1
    words[tops:] |= 1
    words.sort()
    seconds_before = np.zeros(len(words) + 1, np.int64)
    np.cumsum(words & 1, out=seconds_before[1:])
    words >>= 1
    bounds = np.append(run_starts(words), len(words))
    cells, seconds = words[bounds[:-1]], np.diff(seconds_before[bounds]).astype(np.float64)
    return Tally(cells >> bits, price_of(cells & (2**bits - 1)), np.diff(bounds) - seconds, seconds)


def tally_log(log: AuctionLog, tally_batch: Callable[[Auctions], Tally]) -> Tally:
    """The tally of a whole log. Its size grows with the distinct prices, not the auctions."""
    limit = log.memory_limit

    def merge(parts: list[Tally]) -> Tally:
        entries = sum(len(part.price) for part in parts)
        check_memory(entries * _PEAK_BYTES_PER_ENTRY, limit, "counting this many distinct prices")
        return Tally.merge(parts)

    return log.fold(tally_batch, merge)
