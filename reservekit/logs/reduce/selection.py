"""Changes to a log after its auctions are built: filling in missing times, and `--trim`."""

import numpy as np

from reservekit.core.arrays import Digests, Flags, Floats, Ints, run_positions
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.calendar import in_seconds, is_recent
from reservekit.market.log import AuctionLog

_MOST_DRAWN_FROM = 10_000
_Highest = tuple[Ints, Floats, Digests]


def with_gaps_filled(log: AuctionLog, trusts_every_time: bool) -> AuctionLog:
    """Give each auction that has no time the time of a random other auction, repeatably.

    Such auctions are often the unsold ones, so they must not all fall on one side of the holdout.
    A date such as 1970 counts as missing unless the caller `trusts_every_time`. If most auctions
    have no time, the log is marked as having no times.
    """
    ends = in_seconds(np.array(log.time_span))
    if np.isfinite(ends).all() and (trusts_every_time or is_recent(ends).all() or ends[1] < 1e8):
        return log
    dates_only = not trusts_every_time and 2 * log.total(lambda b: _is_a_date(b).sum()) > log.count
    share = _MOST_DRAWN_FROM / log.count

    def has_time(batch: Auctions) -> Flags:
        return _is_a_date(batch) if dates_only else np.isfinite(batch.all_times)

    def some_times(batch: Auctions) -> Floats:
        return batch.all_times[has_time(batch) & (batch.draw(0, "times", by_unit=False) < share)]

    def filled(batch: Auctions) -> Floats:
        drawn = (batch.draw(0, "gaps", by_unit=False) * len(known)).astype(np.int64)
        return np.where(has_time(batch), batch.all_times, known[drawn])

    known = np.sort(log.fold(some_times, np.concatenate))
    if not len(known) or (not trusts_every_time and 2 * len(known) < min(share, 1) * log.count):
        log.has_times = False
        return log
    return log.with_times(filled)


def _is_a_date(batch: Auctions) -> Flags:
    return is_recent(in_seconds(batch.all_times))


def trimmed(log: AuctionLog, share: float) -> AuctionLog:
    """Drop the given share of each segment's auctions, taking those with the highest top bids."""
    quota = np.floor(log.segment_sizes * share * (1 + 1e-12)).astype(np.int64)

    def highest(segment: Ints, top: Floats, digest: Digests) -> _Highest:
        order = np.lexsort((~digest, -top, segment))
        rank = run_positions(np.bincount(segment))[1]
        order = order[rank < quota[segment[order]]]
        return segment[order], top[order], digest[order]

    def merge(parts: list[_Highest]) -> _Highest:
        return highest(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    segment, top, digest = log.fold(lambda b: highest(b.segment, b.top, b.digest), merge)
    last = np.flatnonzero(np.diff(segment, append=-1))
    cut_top, cut_digest = np.full(len(quota), np.inf), np.zeros(len(quota), np.uint64)
    cut_top[segment[last]], cut_digest[segment[last]] = top[last], digest[last]

    def is_kept(batch: Auctions) -> Flags:
        cut = cut_top[batch.segment]
        return (batch.top < cut) | ((batch.top == cut) & (batch.digest < cut_digest[batch.segment]))

    return log.where(is_kept)


def nothing_trimmed(log: AuctionLog, share: float) -> Notice:
    return Notice(
        Code.NOTHING_TRIMMED,
        f"--trim {share:g} dropped no auction: the share is rounded down in each segment, and the "
        f"largest has {log.segment_sizes.max():,}. Raise it, or use --where.",
    )
