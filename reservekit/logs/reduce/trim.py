"""`--trim`: dropping the auctions with the highest top bids from each segment."""

from functools import partial

import numpy as np

from reservekit.core.arrays import Digests, Flags, Floats, Ints, run_numbers, run_starts
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_Highest = tuple[Ints, Floats, Digests]


def trimmed(log: AuctionLog, share: float) -> AuctionLog:
    """Without that share of each segment, rounded down. The digest decides between equal bids."""
    quota = np.floor(log.segment_sizes * share * (1 + 1e-12)).astype(np.int64)

    def highest(segment: Ints, top: Floats, digest: Digests) -> _Highest:
        order = np.lexsort((~digest, -top, segment))
        starts = run_starts(segment[order])
        rank = np.arange(len(order)) - starts[run_numbers(starts, len(order))]
        order = order[rank < quota[segment[order]]]
        return segment[order], top[order], digest[order]

    def merge(parts: list[_Highest]) -> _Highest:
        return highest(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    segment, top, digest = log.fold(lambda b: highest(b.segment, b.top, b.digest), merge)
    last = np.flatnonzero(np.diff(segment, append=-1))
    cut_top, cut_digest = np.full(len(quota), np.inf), np.zeros(len(quota), np.uint64)
    cut_top[segment[last]], cut_digest[segment[last]] = top[last], digest[last]
    return log.where(partial(_below, cut_top, cut_digest))


def nothing_trimmed(log: AuctionLog, share: float) -> Notice:
    return Notice(
        Code.NOTHING_TRIMMED,
        f"--trim {share:g} dropped no auction: the share is rounded down in each segment, and the "
        f"largest has {log.segment_sizes.max():,}. Raise it, or use --where.",
    )


def _below(top: Floats, digest: Digests, batch: Auctions) -> Flags:
    cut = top[batch.segment]
    return (batch.top < cut) | ((batch.top == cut) & (batch.digest < digest[batch.segment]))
