"""Hashes a log's auctions, to recognise a repeated log or one that contains an earlier log."""

import itertools
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Digests, Ints, mix_bits, order_by, run_starts
from reservekit.logs.parse.digests import digest_numbers
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import Calendar, in_seconds
from reservekit.market.log import AuctionLog

SAMPLED_HASHES = 16
"""The number of lowest hashes kept as a sample of a log. Too many to all recur by chance."""


@dataclass(frozen=True)
class Fingerprint:
    """Hashes that identify a set of auctions, whatever their order or the file's format."""

    total: int  # The sum of all the auctions' hashes.
    sampled: tuple[int, ...]  # The lowest hashes of auctions with a bid, in order.
    found: frozenset[int]  # The hashes of earlier logs that are among these auctions.
    first: float  # The times of the first and last auction, or 0 if times are not used.
    last: float

    @property
    def text(self) -> str:
        return f"{self.total % 2**64:016x}"

    @staticmethod
    def merge(parts: Sequence["Fingerprint"]) -> "Fingerprint":
        total, sampled, found, first, last = zip(*(vars(p).values() for p in parts), strict=True)
        lowest = tuple(sorted(itertools.chain(*sampled))[:SAMPLED_HASHES])
        return Fingerprint(sum(total), lowest, frozenset().union(*found), min(first), max(last))


def fingerprints(
    log: AuctionLog,
    known: Iterable[int],
    calendar: Calendar | None = None,
    timed: Container[int] = (),
) -> dict[int, Fingerprint]:
    """Hash each day's auctions into a `Fingerprint`. With no `calendar`, all are in day 0.

    Each lists the `known` auction hashes that it contains. Days in `timed` hash auction times too.
    """
    earlier = np.fromiter(known, np.uint64)

    def measure(batch: Auctions) -> dict[int, Fingerprint]:
        days: dict[int, Ints | slice] = {0: slice(None)}
        if calendar:
            order = order_by(day := calendar.day(batch))
            starts = run_starts(day[order])
            days = dict(zip(day[order[starts]].tolist(), np.split(order, starts[1:]), strict=False))
        hashes, found = _auction_hashes(batch), {}
        for at, rows in days.items():
            own, first, last = hashes[rows], 0.0, 0.0
            if at in timed:
                times = in_seconds(batch.all_times[rows])
                own, first, last = mix_bits(own ^ digest_numbers(times)), times.min(), times.max()
            # Ids may start afresh each day, and auctions with no bid would then be alike.
            total, own = int(own.sum()), own[batch.top[rows] > 0]
            again = earlier[np.isin(earlier, own[own <= earlier.max(initial=0)])]
            if len(own) > SAMPLED_HASHES:
                own = np.partition(own, SAMPLED_HASHES)[:SAMPLED_HASHES]
            lowest = tuple(sorted(own.tolist()))
            found[at] = Fingerprint(total, lowest, frozenset(again.tolist()), first, last)
        return found

    def merge(parts: list[dict[int, Fingerprint]]) -> dict[int, Fingerprint]:
        days = sorted(set().union(*parts))
        return {at: Fingerprint.merge([each[at] for each in parts if at in each]) for at in days}

    return log.fold(measure, merge)


def _auction_hashes(batch: Auctions) -> Digests:
    """Hash each auction's id, top bid and floor. Saved files depend on these exact hashes."""
    hashes = mix_bits(batch.digest ^ digest_numbers(batch.top)) ^ digest_numbers(batch.floor)
    return mix_bits(hashes)
