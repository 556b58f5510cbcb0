"""The choice of eager reserves as an optimisation over a vector with one reserve per row.

A row is a bidder in a segment; the unnamed bids of a segment share one row. Segments are
independent, so every search runs on all of them at once and chooses for each separately.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reservekit.core.arrays import Columns, Flags, Floats, Ints, factorize, sum_by
from reservekit.market.auctions import Auctions, Bids
from reservekit.market.limits import Limits, Window
from reservekit.market.rules.second_price import SECOND_PRICE
from reservekit.solvers.sweep import TOLERANCE, Sweep, Terms, best_with_sales


@dataclass(frozen=True, eq=False)
class Problem:
    """The input to the eager search: auctions by segment, without bids under the floor.

    Floors are raised to the seller value, which never loses revenue. A row is a bidder in a
    segment. `row` gives each bid's row, and `row_segment` each row's segment. Revenue is counted as
    the gain over selling nothing, where each unsold item is worth `unsold_value`.
    """

    auctions: Auctions
    row: Ints
    row_segment: Ints
    segments: int
    unsold_value: float

    @staticmethod
    def of(auctions: Auctions, row: Ints, row_segment: Ints, seller_value: float) -> "Problem":
        bids, floor = auctions.all_bids, np.maximum(auctions.floor, seller_value)
        auction = bids.auction
        live = (bids.price >= floor[auction]) & (auctions.weight > 0)[auction]
        counts = np.bincount(auction[live], minlength=len(auctions))
        start = np.concatenate([[0], np.cumsum(counts[counts > 0])])
        kept = replace(auctions, logged_floor=floor, bids=None, features=None).take(counts > 0)
        kept = replace(kept, bids=Bids(start, bids.bidder[live], bids.price[live]))
        return Problem(kept, row[live], row_segment, auctions.names.segment_count, seller_value)

    @property
    def rows(self) -> int:
        return len(self.row_segment)

    @property
    def size(self) -> int:
        """The number of bids."""
        return len(self.row)

    @property
    def price(self) -> Floats:
        return self.auctions.all_bids.price

    @property
    def start(self) -> Ints:
        return self.auctions.all_bids.start

    @cached_property
    def auction(self) -> Ints:
        return self.auctions.all_bids.auction

    @property
    def rank(self) -> Ints:
        """For each bid, the number of higher bids in its auction."""
        return np.arange(self.size) - self.start[self.auction]

    @property
    def second(self) -> Floats:
        """What each auction earns with no reserve but its floor."""
        rivalled = np.diff(self.start) > 1
        return np.where(rivalled, self.price[self.start[:-1] + rivalled], self.auctions.floor)

    @cached_property
    def segment_start(self) -> Ints:
        """Segment `s` has auctions `segment_start[s]:segment_start[s + 1]`."""
        return np.searchsorted(self.auctions.segment, np.arange(self.segments + 1))

    def by_segment(self, values: Floats | Flags) -> Floats:
        """The weighted sum in each segment of a value given per auction."""
        starts = self.segment_start[:-1]
        filled = starts < self.segment_start[1:]
        sums = np.zeros(self.segments)
        # Unlike `sum_by`, this adds pairwise, and a million prices lose no digit of the report.
        sums[filled] = np.add.reduceat(self.auctions.weight * values, starts[filled])
        return sums

    def replay(self, reserves: Floats) -> tuple[Floats, Floats]:
        """Return each segment's revenue gain over selling nothing, and its weighted sales count."""
        outcome = SECOND_PRICE.eager(self.auctions, reserves[self.row])
        gain = outcome.revenue(self.unsold_value) - self.unsold_value
        return self.by_segment(gain), self.by_segment(outcome.sold)

    def part(self, first: int, last: int) -> tuple["Problem", Ints]:
        """Cut out auctions `first:last` as a new problem. Also returns its rows' old numbers."""
        rows, row = factorize(self.row[self.start[first] : self.start[last]])
        auctions = self.auctions.take(np.arange(first, last))
        return replace(self, auctions=auctions, row=row, row_segment=self.row_segment[rows]), rows

    def repeated(self, copies: int) -> "Problem":
        """Duplicate every segment `copies` times, so one search can try several starting points."""
        if copies == 1:
            return self

        def shifted(codes: Ints, count: int) -> Ints:
            return (codes + count * np.arange(copies)[:, None]).ravel()

        auctions = Auctions.concat([self.auctions] * copies)
        return Problem(
            replace(auctions, segment=shifted(self.auctions.segment, self.segments)),
            shifted(self.row, self.rows),
            shifted(self.row_segment, self.segments),
            self.segments * copies,
            self.unsold_value,
        )


@dataclass(frozen=True)
class Allowed:
    """The range of reserves that each row may take in an eager search, and the sales required.

    A bidder that gets no row in the final table is allowed only one price: its fallback reserve.
    """

    window: Window
    limits: Limits
    required_sales: float = 0.0

    def nearest(self, prices: Floats, row: Ints | slice = slice(None)) -> Floats:
        """Round prices down to the tick or ladder, and clip them to each row's allowed range."""
        return np.clip(self.limits.round_down(prices), self.window.low[row], self.window.high[row])

    def sells_enough(self, sales: Floats) -> bool:
        return bool(sales.sum() >= self.required_sales * (1 - TOLERANCE))

    def repeated(self, copies: int) -> "Allowed":
        return Allowed(self.window[np.tile(np.arange(len(self.window.low)), copies)], self.limits)


@dataclass(frozen=True)
class Candidates(Columns):
    """Alternative sets of reserves, one per array row, with their gain and sales per segment."""

    reserves: Floats
    gain: Floats
    sales: Floats

    @staticmethod
    def of(problem: Problem, reserves: Floats) -> "Candidates":
        """Replay one vector of reserves, or several at once."""
        reserves = np.atleast_2d(reserves)
        gain, sales = problem.repeated(len(reserves)).replay(reserves.ravel())
        return Candidates(reserves, *(each.reshape(len(reserves), -1) for each in (gain, sales)))

    def __len__(self) -> int:
        return len(self.reserves)

    def leading(self, problem: Problem, count: int) -> "Candidates":
        """The `count` candidates that earn most, chosen separately in each segment."""
        return self._picked(problem, np.argsort(-self.gain, axis=0, kind="stable")[:count])

    def best(self, problem: Problem, required_sales: float = 0.0) -> "Candidates":
        """Build one set of reserves from each segment's best candidate. Ties go to lower reserves.

        With `required_sales`, the lowest allowed reserves must be among the candidates.
        """
        height = np.array([sum_by(problem.row_segment, r, problem.segments) for r in self.reserves])
        order = np.argsort(height, axis=0, kind="stable")
        starts = np.arange(problem.segments) * len(self)
        heights, gain, sales = (
            np.take_along_axis(each, order, 0).T.ravel() for each in (height, self.gain, self.sales)
        )
        swept = Sweep(starts, heights, gain, sales)
        found = best_with_sales(swept, required_sales)
        return self._picked(problem, order.T.ravel()[starts if found is None else found[0]][None])

    def _picked(self, problem: Problem, choice: Ints) -> "Candidates":
        return Candidates(
            np.take_along_axis(self.reserves, choice[:, problem.row_segment], 0),
            np.take_along_axis(self.gain, choice, 0),
            np.take_along_axis(self.sales, choice, 0),
        )


def bid_terms(
    row: Ints, bid: Floats, weight: Floats, bend: Floats, level: Floats, sales: Floats | None = None
) -> Terms:
    """Express what each bid earns as unsorted linear formulas in its reserve r.

    While r <= bid, it earns `weight * (level + max(0, r - bend))` and sells `sales`.
    """
    bends = bend < bid
    flat = ~bends & ((level > 0) if sales is None else (level > 0) | (sales > 0))
    rising, plain = np.flatnonzero(bends), np.flatnonzero(flat)
    slope, corner = weight[rising], bend[rising]
    constant = [slope * (level[rising] - corner), weight[plain] * level[plain], slope * corner]
    sold = [] if sales is None else [sales[rising], sales[plain], np.zeros(len(rising))]
    return Terms(
        np.concatenate([row[rising], row[plain], row[rising]]),
        np.concatenate([bid[rising], bid[plain], corner]),
        np.concatenate([slope, np.zeros(len(plain)), -slope]),
        np.concatenate(constant),
        np.concatenate(sold) if sold else None,
    )
