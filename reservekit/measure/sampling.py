"""Fixed-size summaries of a log of any size: a random sample, bucket sums and a unit count."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from reservekit.core.arrays import (
    Digests,
    Flags,
    Floats,
    round_sig,
    run_starts,
    sorted_words,
    sum_by,
)
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

MOST_SAMPLED = 1_000_000


def sorted_sample(log: AuctionLog, values: Callable[[Auctions], Floats]) -> Floats:
    """The values of every auction, or of about a million that their keys choose, in order."""
    share = MOST_SAMPLED / max(log.count, 1)
    if share < 1:
        log = log.where(lambda batch: batch.draw(0, "quantiles", by_unit=False) < share)
    return np.sort(log.fold(values, np.concatenate))


BUCKETS = 1024


def bucket_sums(
    log: AuctionLog, values: Callable[[Auctions], Sequence[Floats]], seed: int
) -> Floats:
    """A column for each bucket that has weight: that weight, then each value's weighted sum."""

    def measure(batch: Auctions) -> Floats:
        bucket = batch.part(seed, "buckets", BUCKETS)
        rows = [np.ones(len(batch)), *values(batch)]
        return np.array([sum_by(bucket, row * batch.weight, BUCKETS) for row in rows])

    sums = log.total(measure)
    return np.array([round_sig(row[sums[0] > 0], 12) for row in sums])


_MOST_COUNTED = 2**20
_BUCKET_BITS = 22
_REST = np.uint64(64 - _BUCKET_BITS)


def count_units(log: AuctionLog, exact_up_to: int = _MOST_COUNTED) -> int:
    """Beyond `exact_up_to`, it is estimated from how close together the lowest hashes lie."""

    def lowest(parts: list[Digests]) -> Digests:
        units = sorted_words(np.concatenate(parts))
        return units[run_starts(units)[: exact_up_to + 1]]

    found = log.fold(lambda batch: lowest([batch.unit_or_own]), lowest)
    if len(found) <= exact_up_to:
        return len(found)
    return max(round(exact_up_to * 2.0**64 / float(found[-1])), len(found))


def whole_units(
    log: AuctionLog, chosen: Callable[[Auctions], Flags], seed: int
) -> Callable[[Auctions], Flags]:
    """The choice of auctions, changed so that each unit follows one of its own, drawn at random.

    A short session stays where it was. A user who comes on every day is chosen with the same
    chance as any auction, whether it comes often or seldom. Units are told apart by the first bits
    of their hashes, which bounds the memory. Two that share those bits go together.
    """

    def first_drawn(parts: list[Digests]) -> Digests:
        words = sorted_words(np.concatenate(parts))
        return words[run_starts(words >> _REST)]

    def measure(batch: Auctions) -> Digests:
        luck = (batch.draw(seed, "unit", by_unit=False) * 2.0**40).astype(np.uint64)
        words = batch.unit_or_own >> _REST << _REST | luck << np.uint64(1) | chosen(batch)
        return first_drawn([words])

    words, flags = log.fold(measure, first_drawn), np.zeros(2**_BUCKET_BITS, bool)
    flags[words >> _REST] = words & np.uint64(1)
    return partial(_flagged, flags)


def _flagged(flags: Flags, batch: Auctions) -> Flags:
    return flags[batch.unit_or_own >> _REST]
