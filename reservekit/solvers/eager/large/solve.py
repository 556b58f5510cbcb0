"""Eager reserves for a log past memory.

Segments share no auction, so as many as fit are searched together, just as a small log is. One that
does not fit by itself is searched on a sample, and then polished and bounded on all its auctions.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from reservekit.core.arrays import Flags, Floats, packed_runs, place_finder, sum_by, tidy
from reservekit.core.reports.fitting import EagerMethods
from reservekit.market.auctions import Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog, MemoryLog
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.large.bound import proven_in_slices
from reservekit.solvers.eager.large.responses import polish_in_passes
from reservekit.solvers.eager.large.segment import SegmentLog, problem_of
from reservekit.solvers.eager.options import SearchOptions
from reservekit.solvers.eager.problem import Allowed, Candidates
from reservekit.solvers.eager.rows import TableRows
from reservekit.solvers.eager.search import MEMORY_OVERHEAD, EagerFit, EagerSearch
from reservekit.solvers.shared.fallback_rows import count_by

_BYTES_AN_AUCTION, _BYTES_A_BID = 64, 12
_BYTES_A_ROW, _LEAST_ROOM = 32, 10_000
_SHARE_OF_MEMORY = 0.7
_ENOUGH_BIDS, _ENOUGH_A_ROW = 2_000_000, 5_000
"""A larger sample adds nothing that polishing on every auction does not."""


@dataclass(frozen=True)
class _Found:
    """Some rows' reserves. `bound` and `baselines` are gains, and are empty unless certified."""

    reserves: Floats
    bound: float = 0.0
    baselines: dict[str, float] = field(default_factory=dict)


def solve_in_parts(
    log: AuctionLog, spec: FitSpec, options: SearchOptions, certify: bool, clock: Clock
) -> EagerFit:
    """As `solve_eager`, for a fit with no LP and no `--min-sell-through`."""
    pairs, bids = count_by(log, lambda batch: batch.bid_pairs)
    log.require_memory(MEMORY_OVERHEAD * (_LEAST_ROOM + _BYTES_A_ROW * len(pairs)), "this solver")
    whole = TableRows.of(log, spec, pairs, bids)
    allowed, reserves = whole.allowed(0.0), np.zeros(len(pairs))
    sizes = sum_by(whole.segment, bids, log.names.segment_count).astype(np.int64) * _BYTES_A_BID
    sizes += log.segment_sizes * _BYTES_AN_AUCTION
    room = int(_SHARE_OF_MEMORY * log.memory_limit / MEMORY_OVERHEAD)
    found = []
    for first, end in packed_runs(sizes, room):
        rows = slice(*np.searchsorted(whole.segment, [first, end]))
        if rows.start == rows.stop:
            continue
        size = int(sizes[first:end].sum())
        pose = partial(
            problem_of, place_finder(pairs[rows]), whole.segment[rows], spec.seller_value
        )
        own = SegmentLog(
            log.where(partial(_among, first, end)),
            pose,
            rows.stop - rows.start,
            math.ceil(size / room),
            spec.seed,
        )
        part = _Part(whole.only(rows), allowed.only(rows), options, certify)
        solve = part.in_memory if size <= room else part.in_batches
        found.append(solve(own, clock.share(size / sizes[first:].sum())))
        reserves[rows] = found[-1].reserves
    table = whole.table(reserves)
    if not certify:
        return EagerFit(table, table.frame)
    unsold = spec.seller_value * float(log.total(lambda batch: batch.weight.sum()))
    names = dict.fromkeys(name for each in found for name in each.baselines)
    baselines = {name: tidy(sum(each.baselines[name] for each in found) + unsold) for name in names}
    bound = tidy(sum(each.bound for each in found) + unsold)
    return EagerFit(
        table, table.frame, upper_bound=bound, methods=EagerMethods(baselines=baselines)
    )


def _among(first: int, end: int, batch: Auctions) -> Flags:
    return (batch.segment >= first) & (batch.segment < end)


@dataclass(frozen=True)
class _Part:
    """The rows of a few segments."""

    rows: TableRows
    allowed: Allowed
    options: SearchOptions
    certify: bool

    def in_memory(self, segments: SegmentLog, clock: Clock) -> _Found:
        search = self._search(segments, segments.log.collect(1.0), clock, self.certify)
        reserves = search.choose().reserves[0]
        if not self.certify:
            return _Found(reserves)
        written = self._baselines(search)
        gains = {
            name: Candidates.of(search.problem, own).gain.sum() for name, own in written.items()
        }
        return _Found(reserves, float(search.bound().sum()), gains)

    def in_batches(self, segment: SegmentLog, clock: Clock) -> _Found:
        enough = max(_ENOUGH_BIDS, _ENOUGH_A_ROW * segment.rows) / self.rows.bids.sum()
        sample = segment.share(0.0, min(enough, 1 / segment.slices))
        search = self._search(segment, sample, clock.share(0.2 if self.certify else 0.5), False)
        tried, written = [search.choose().reserves[0]], self._baselines(search)
        if self.options.method == "auto":
            tried += [search.proposals[name].reserves[0] for name in written]
        del search, sample
        vectors = np.array([*tried, *written.values()] if self.certify else tried)
        distinct, place = np.unique(vectors, axis=0, return_inverse=True)
        gains = segment.gains(distinct)[place.ravel()]
        reserves = tried[int(np.argmax([tidy(gain) for gain in gains[: len(tried)]]))]
        if self.options.polish:
            own = clock.share(0.3 if self.certify else 1.0)
            reserves = polish_in_passes(segment, self.allowed, reserves, own)
        if not self.certify:
            return _Found(reserves)
        baselines = dict(zip(written, gains[len(tried) :].tolist(), strict=True))
        return _Found(reserves, proven_in_slices(segment, clock), baselines)

    def _search(
        self, part: SegmentLog, auctions: Auctions, clock: Clock, certify: bool
    ) -> EagerSearch:
        rows = replace(self.rows, log=MemoryLog(auctions))
        search = EagerSearch(rows, part.pose(auctions), self.allowed, self.options, clock, 0.0)
        search.propose(None, certify)
        return search

    @staticmethod
    def _baselines(search: EagerSearch) -> dict[str, Floats]:
        """As the table would hold them."""
        proposals = search.proposals.items()
        return {
            name: search.rows.as_written(each.reserves[0])
            for name, each in proposals
            if name not in search.drawn
        }
