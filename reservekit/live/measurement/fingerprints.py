"""Hashes a log's auctions, to recognise a repeated log or one that contains an earlier log."""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Digests, Flags, mix_bits
from reservekit.core.errors import InputError
from reservekit.logs.parse.digests import digest_numbers
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

SAMPLED_HASHES = 16
"""Ids may start afresh in each log, so a few auctions can recur by chance. This many cannot."""


@dataclass(frozen=True)
class Fingerprint:
    """The texts are hexadecimal, and the same whatever the order of rows and the format.

    `whole` is of each auction's key, top bid and floor. `marks` is of a few auctions with a bid.
    The log `holds_last` if it has every auction that marks the last one.
    """

    whole: str
    marks: str
    holds_last: bool

    def require_fresh(self) -> None:
        """For a log with keys. Without them, auctions that are alike cannot be told apart."""
        if self.holds_last:
            raise InputError(
                "this log holds the auctions of the last one, which would then count twice",
                "No step was taken. Give each run only the auctions since the last: start a new "
                "file each time, or leave the old ones out with --where.",
            )


def fingerprint_of(log: AuctionLog, last_marks: str) -> Fingerprint:
    last = np.frombuffer(bytes.fromhex(last_marks), ">u8").astype(np.uint64)

    def measure(batch: Auctions) -> tuple[int, Digests, Flags]:
        words = auction_words(batch)
        found = np.isin(last, words[words <= last.max(initial=0)])
        return int(words.sum()), _lowest(words[batch.top > 0]), found

    def merge(parts: list[tuple[int, Digests, Flags]]) -> tuple[int, Digests, Flags]:
        totals, marks, found = zip(*parts, strict=True)
        return sum(totals), _lowest(np.concatenate(marks)), np.logical_or.reduce(found)

    total, marks, found = log.fold(measure, merge)
    text = marks.astype(">u8").tobytes().hex() if len(marks) == SAMPLED_HASHES else ""
    return Fingerprint(f"{total % 2**64:016x}", text, bool(len(last) and found.all()))


def auction_words(batch: Auctions) -> Digests:
    """A hash of each auction's key, top bid and floor. Stored files hold these."""
    words = mix_bits(batch.digest ^ digest_numbers(batch.top)) ^ digest_numbers(batch.floor)
    return mix_bits(words)


def _lowest(words: Digests) -> Digests:
    return np.sort(
        np.partition(words, SAMPLED_HASHES)[:SAMPLED_HASHES]
        if len(words) > SAMPLED_HASHES
        else words
    )
