"""Fixed-size summaries of a log of any size: a sample, sums by hash, and a count of users."""

from collections.abc import Callable, Sequence

import numpy as np

from reservekit.core.arrays import Digests, Floats, Ints, round_sig, run_starts, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_SAMPLE_SIZE = 1_000_000
_BUCKETS = 1024


def subsample(log: AuctionLog, size: int, seed: int, purpose: str) -> AuctionLog:
    """Return about `size` auctions of the log, chosen at random, or all if there are fewer."""
    if (share := size / max(log.count, 1)) >= 1:
        return log
    return log.where(lambda batch: batch.draw(seed, purpose, by_unit=False) < share)


def sorted_sample(log: AuctionLog, values: Callable[[Auctions], Floats]) -> Floats:
    """Return `values` for a sample of about a million auctions at most, sorted, for quantiles."""
    return np.sort(subsample(log, _SAMPLE_SIZE, 0, "quantiles").fold(values, np.concatenate))


def split_fold(
    log: AuctionLog, fold_of: Callable[[Auctions], Ints], fold: int
) -> tuple[AuctionLog, AuctionLog]:
    """Return the training auctions and the held-out auctions of one cross-validation fold."""
    return log.where(lambda b: fold_of(b) != fold), log.where(lambda b: fold_of(b) == fold)


def bucket_sums(
    log: AuctionLog, values: Callable[[Auctions], Sequence[Floats]], seed: int
) -> Floats:
    """Hash auctions into buckets, keeping users whole, and sum weights and values per bucket.

    Row 0 has the weights, and empty buckets are left out. For a statistic made of sums, resampling
    buckets is as good as resampling auctions, and takes one pass however many draws there are.
    """

    def measure(batch: Auctions) -> Floats:
        bucket = batch.part(seed, "buckets", _BUCKETS)
        rows = [np.ones(len(batch)), *values(batch)]
        return np.array([sum_by(bucket, row * batch.weight, _BUCKETS) for row in rows])

    sums = log.total(measure)
    return np.array([round_sig(row[sums[0] > 0], 12) for row in sums])


def count_units(log: AuctionLog, exact_up_to: int = 2**20) -> int:
    """Count the distinct users or pages in a log, or its auctions if it names neither.

    Beyond `exact_up_to`, the count is estimated from how close together the lowest hashes lie.
    """
    if not log.has_units:
        return log.count

    def lowest(parts: list[Digests]) -> Digests:
        units = np.sort(np.concatenate(parts))
        return units[run_starts(units)[: exact_up_to + 1]]

    found = log.fold(lambda batch: lowest([batch.unit_or_own]), lowest)
    if len(found) <= exact_up_to:
        return len(found)
    return max(round(exact_up_to * 2.0**64 / float(found[-1])), len(found))
