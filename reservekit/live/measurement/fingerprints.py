"""Hashes a log's auctions, to recognise a repeated log or one that contains an earlier log."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Digests, mix_bits
from reservekit.live.measurement.day.passes import split_by_day
from reservekit.logs.parse.digests import digest_numbers
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar
from reservekit.market.log import AuctionLog

SAMPLED_HASHES = 16
"""The number of lowest hashes kept as a sample of a log. Too many to all recur by chance."""


@dataclass(frozen=True)
class Fingerprint:
    """Hashes that identify a set of auctions, whatever their order or the file's format."""

    total: int  # The sum of all the auctions' hashes.
    sampled: tuple[int, ...]  # The lowest hashes of auctions with a bid, in order.
    found: frozenset[int]  # The hashes of earlier logs that are among these auctions.

    @property
    def text(self) -> str:
        return f"{self.total % 2**64:016x}"

    @staticmethod
    def merge(parts: Sequence["Fingerprint"]) -> "Fingerprint":
        lowest = sorted(each for part in parts for each in part.sampled)[:SAMPLED_HASHES]
        found = frozenset(each for part in parts for each in part.found)
        return Fingerprint(sum(part.total for part in parts), tuple(lowest), found)


def hashes_with_prices(batch: Auctions) -> Digests:
    """Hash each auction's id, top bid and floor. Saved files depend on these exact hashes."""
    hashes = mix_bits(batch.digest ^ digest_numbers(batch.top)) ^ digest_numbers(batch.floor)
    return mix_bits(hashes)


def fingerprints(
    log: AuctionLog,
    known: Iterable[int],
    calendar: Calendar | None = None,
    hashes: Callable[[Auctions], Digests] = hashes_with_prices,
) -> dict[int, Fingerprint]:
    """Hash each day's auctions into a `Fingerprint`. With no `calendar`, all are in day 0.

    Each lists the `known` auction hashes that it contains.
    """
    earlier = np.fromiter(known, np.uint64)

    def of_day(batch: Auctions) -> Fingerprint:
        own = hashes(batch)
        # Ids may start afresh each day, and auctions with no bid would then be alike.
        total, own = int(own.sum()), own[batch.top > 0]
        again = earlier[np.isin(earlier, own[own <= earlier.max(initial=0)])]
        if len(own) > SAMPLED_HASHES:
            own = np.partition(own, SAMPLED_HASHES)[:SAMPLED_HASHES]
        return Fingerprint(total, tuple(sorted(own.tolist())), frozenset(again.tolist()))

    def measure(batch: Auctions) -> dict[int, Fingerprint]:
        return {at: of_day(own) for at, own in split_by_day(batch, calendar)}

    def merge(parts: list[dict[int, Fingerprint]]) -> dict[int, Fingerprint]:
        days = sorted({0}.union(*parts))
        return {at: Fingerprint.merge([each[at] for each in parts if at in each]) for at in days}

    return log.fold(measure, merge)
