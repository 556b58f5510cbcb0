"""Hashes a log's auctions, to recognise a repeated log or one that contains an earlier log."""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Digests, Flags, mix_bits
from reservekit.core.errors import InputError
from reservekit.logs.parse.digests import digest_numbers
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

SAMPLED_HASHES = 16
"""The number of lowest hashes kept as a sample of a log. Too many to all recur by chance."""


@dataclass(frozen=True)
class Fingerprint:
    """A log's identity, which does not depend on the order of its rows or on its format."""

    whole: str  # The sum of all its auctions' hashes, in hexadecimal.
    sampled: str  # Its lowest hashes, in hexadecimal.
    holds_last: bool  # Whether it contains every sampled auction of the previous log.

    def require_fresh(self) -> None:
        """Refuse a log that contains the previous one. Only valid for logs with auction ids."""
        if self.holds_last:
            raise InputError(
                "this log holds the auctions of the last one, which would then count twice",
                "No step was taken. Give each run only the auctions since the last: start a new "
                "file each time, or leave the old ones out with --where.",
            )


def fingerprint_of(log: AuctionLog, last_sampled: str) -> Fingerprint:
    last = np.frombuffer(bytes.fromhex(last_sampled), ">u8").astype(np.uint64)

    def measure(batch: Auctions) -> tuple[int, Digests, Flags]:
        hashes = auction_hashes(batch)
        found = np.isin(last, hashes[hashes <= last.max(initial=0)])
        return int(hashes.sum()), _lowest(hashes[batch.top > 0]), found

    def merge(parts: list[tuple[int, Digests, Flags]]) -> tuple[int, Digests, Flags]:
        totals, sampled, found = zip(*parts, strict=True)
        return sum(totals), _lowest(np.concatenate(sampled)), np.logical_or.reduce(found)

    total, sampled, found = log.fold(measure, merge)
    text = sampled.astype(">u8").tobytes().hex() if len(sampled) == SAMPLED_HASHES else ""
    return Fingerprint(f"{total % 2**64:016x}", text, bool(len(last) and found.all()))


def auction_hashes(batch: Auctions) -> Digests:
    """Hash each auction's id, top bid and floor. Saved files depend on these exact hashes."""
    hashes = mix_bits(batch.digest ^ digest_numbers(batch.top)) ^ digest_numbers(batch.floor)
    return mix_bits(hashes)


def _lowest(hashes: Digests) -> Digests:
    return np.sort(
        np.partition(hashes, SAMPLED_HASHES)[:SAMPLED_HASHES]
        if len(hashes) > SAMPLED_HASHES
        else hashes
    )
