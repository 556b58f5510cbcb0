"""The auctions of one or a few segments, posed as a problem a batch or a slice at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.solvers.eager.problem import Problem


@dataclass(frozen=True)
class SegmentLog:
    """`log` has the auctions, and each of `slices` equal shares of them fits in memory."""

    log: AuctionLog
    pose: Callable[[Auctions], Problem]
    rows: int
    slices: int
    seed: int

    def share(self, start: float, end: float) -> Auctions:
        """The auctions whose keys draw a number in this range."""
        return self.log.where(partial(_drawn_between, self.seed, start, end)).collect(1.0)

    def each_slice(self) -> Iterator[Auctions]:
        return (self.share(at / self.slices, (at + 1) / self.slices) for at in range(self.slices))

    def gains(self, reserves: Floats) -> Floats:
        """What each of several vectors gains on all the auctions."""
        return self.log.total(partial(_gains, self.pose, reserves))


def _drawn_between(seed: int, start: float, end: float, batch: Auctions) -> Flags:
    drawn = batch.draw(seed, "eager-slices", by_unit=False)
    return (drawn >= start) & (drawn < end)


def _gains(pose: Callable[[Auctions], Problem], reserves: Floats, batch: Auctions) -> Floats:
    problem = pose(batch)
    return np.array([problem.replay(each)[0].sum() for each in reserves])


def problem_of(
    row_of: Callable[[Ints], Ints], row_segment: Ints, seller_value: float, batch: Auctions
) -> Problem:
    """`row_of` gives the row of each code of `Names.pair`. The batch is in order of segment."""
    return Problem.of(batch, row_of(batch.bid_pairs), row_segment, seller_value)
