"""Weighted counts of top and second bids at each price.

They are all that single and lazy reserves depend on, and they add up across batches, files and
machines.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reservekit.market.arrays import Floats, Ints, order_by, price_codes, run_starts
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog, check_memory

_PEAK_BYTES_PER_ENTRY = 130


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
        order = order_by(group, price_codes(price))
        group, price = group[order], price[order]
        starts = run_starts(group, price)
        return Tally(
            group[starts],
            price[starts],
            np.add.reduceat(tops[order], starts),
            np.add.reduceat(seconds[order], starts),
        )

    @staticmethod
    def of_sales(group: Ints, top: Floats, second: Floats, weight: Floats) -> "Tally":
        """The tally of auctions that can sell, one entry of each array an auction."""
        rivalled = np.flatnonzero(second > 0)
        return Tally.of(
            np.concatenate([group, group[rivalled]]),
            np.concatenate([top, second[rivalled]]),
            np.concatenate([weight, np.zeros(len(rivalled))]),
            np.concatenate([np.zeros(len(top)), weight[rivalled]]),
        )

    @staticmethod
    def of_auctions(auctions: Auctions, group: Ints) -> "Tally":
        """The tally of a batch. A logged floor acts as a rival's bid."""
        live = np.flatnonzero((auctions.top > 0) & (auctions.top >= auctions.floor))
        second = np.maximum(auctions.second, auctions.floor)
        return Tally.of_sales(group[live], auctions.top[live], second[live], auctions.weight[live])

    @staticmethod
    def merge(parts: Sequence["Tally"]) -> "Tally":
        if len(parts) == 1:
            return parts[0]
        return Tally.of(
            np.concatenate([part.group for part in parts]),
            np.concatenate([part.price for part in parts]),
            np.concatenate([part.tops for part in parts]),
            np.concatenate([part.seconds for part in parts]),
        )

    def regrouped(self, group: Ints) -> "Tally":
        """The same counts under coarser groups, one for each entry."""
        return Tally.of(group, self.price, self.tops, self.seconds)


def tally_log(log: AuctionLog, tally_batch: Callable[[Auctions], Tally]) -> Tally:
    """The tally of a whole log. Its size grows with the distinct prices, not the auctions."""
    limit = log.memory_limit

    def merge(parts: list[Tally]) -> Tally:
        entries = sum(len(part.price) for part in parts)
        check_memory(entries * _PEAK_BYTES_PER_ENTRY, limit, "counting this many distinct prices")
        return Tally.merge(parts)

    return log.fold(tally_batch, merge)
