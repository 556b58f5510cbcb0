"""Works out which logged auctions sold, and at what price, allowing for rounding in the log.

A bid below its floor has lost, unless the logger rounded it: a winner at a floor of 0.443 appears
as 0.44 in a log of cents. `sales_of` tells rounded winners from losers for `tune-fpa`, and
`LoggedRevenue` does so for `monitor`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.market.arm_labels import ARMS, HIGH, LOW
from reservekit.market.auction_rule import AuctionRule
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally

TOLERANCE = 2e-7
"""The relative tolerance for comparing prices, which may have been stored as 32-bit floats."""

_STEPS = [float(f"{digits}e{power}") for power in range(6, -10, -1) for digits in (5, 2.5, 1)]
_LEAST_EVIDENCE = 5  # The fewest auctions from which rounding is inferred.
_FEW = 0.02  # A share that is small enough to be noise.
_CENT = 0.01


@dataclass(frozen=True, eq=False)
class Sales:
    """The prices paid in one round, and which bids under a floor were taken as rounded winners."""

    paid: Tally  # Prices by cell, with 0 for unsold. `tops` has weights, `seconds` their squares.
    rounded_bid: Floats  # In each cell, the bid that was taken for a rounded winner, or NaN.
    step: float | None = None  # The precision of the log's bids, such as 0.01.
    rounded: int = 0  # The number of bids just below their floor that count as sales at it,
    doubtful: int = 0  # and of those that count as unsold, but are suspiciously many.


def meets(bid: Floats, floor: Floats) -> Flags:
    return bid >= floor * (1 - TOLERANCE)


def sales_of(bids: Tally, floors: Floats, least_to_win: Floats) -> Sales:
    """Turn a tally of top bids into one of prices paid, for each round, segment and arm.

    `bids` has weights in `tops` and squared weights in `seconds`. For each of its groups, `floors`
    has the exact floor, and `least_to_win` has the lowest bid that surely won.
    """
    under = (bids.price > 0) & ~meets(bids.price, least_to_win[bids.group])
    rounded_bid = np.full(len(floors), np.nan)
    if not under.any():
        return Sales(bids, rounded_bid)
    step = _common_step(bids.price)
    rounded = _rounded_winners(bids, under, floors, step) if step else np.zeros_like(under)
    lost = under & ~rounded
    price = np.where(rounded, floors[bids.group], np.where(lost, 0.0, bids.price))
    rounded_bid[bids.group[rounded]] = bids.price[rounded]
    return Sales(
        Tally.of(bids.group, price, bids.tops, bids.seconds),
        rounded_bid,
        step,
        round(effective_counts(bids, rounded, len(floors)).sum()),
        _crowding(bids, lost, floors, step or 0.0),
    )


def _common_step(prices: Floats) -> float | None:
    """Return the largest round number, such as 0.01 or 0.25, that divides every price."""

    def divides(step: float, some: Floats) -> bool:
        return bool((np.abs(np.rint(some / step) * step - some) <= TOLERANCE * some).all())

    sample = prices[:: max(len(prices) // 1000, 1)]
    # A very fine step would seem to divide any price, so such steps are not tried.
    coarse = (step for step in _STEPS if step > 10 * TOLERANCE * prices[prices > 0].min())
    return next((step for step in coarse if divides(step, sample) and divides(step, prices)), None)


def _rounded_winners(bids: Tally, under: Flags, floors: Floats, step: float) -> Flags:
    """Flag the winning bids that the log rounded down to less than one `step` below the floor.

    Either of two signs is enough. One is that the log keeps no losing bids: the high arm has none
    of the lower bids that the low arm shows. The other is that bids at an arm's rounded floor are
    far commoner in that arm than in the other.
    """
    cells, (segment, arm) = len(floors), np.divmod(bids.group, len(ARMS))
    rounded = (np.floor(floors / step * (1 + 1e-12)) * step).reshape(-1, len(ARMS))

    def count(entries: Flags) -> Floats:
        return effective_counts(bids, entries, cells).reshape(-1, len(ARMS))

    def at(floor_of: Ints) -> Flags:
        return np.abs(bids.price - rounded[segment, floor_of]) < step / 2

    close = under & at(arm)
    near, sizes = count(close), np.maximum(count(bids.price >= 0), 1)
    far = count(under & ~close).sum(axis=1)
    growth = sizes[:, HIGH] / sizes[:, LOW]

    between = count((bids.price > 0) & (bids.price < rounded[segment, HIGH] - step / 2))
    missing = (between[:, LOW] * np.minimum(growth, 1)).sum()
    no_losers = missing >= _LEAST_EVIDENCE and far.sum() <= _FEW * missing

    # Count each probe's bids at the other's rounded floor, scaled to the smaller probe's size.
    scale = np.minimum(np.column_stack([growth, 1 / growth]), 1)
    other = count(at(np.where(arm == LOW, HIGH, LOW)))[:, [LOW, HIGH]] * scale
    own = near[:, [LOW, HIGH]] * scale
    own, other = own.sum(axis=1), (other[:, ::-1] * (own > 0)).sum(axis=1)
    follows = _far_more(own, other) | (_far_more(own.sum(), other.sum()) & (own > 2 * other))
    won: Flags = follows | (no_losers & (far <= _FEW * near.sum(axis=1)))
    return close & won[segment]


def _crowding(bids: Tally, lost: Flags, floors: Floats, step: float) -> int:
    """Count losing bids that bunch suspiciously just under a floor, as rounded winners would."""
    # The band is about a cent wide even with no common step, as only some bids may be rounded.
    band = np.maximum(np.clip(_CENT, 0.01 * floors, 0.1 * floors), step) * (1 + 1e-4)
    depth = (floors[bids.group] - bids.price) / band[bids.group]
    by_cell = [
        effective_counts(bids, entries, len(floors))
        for entries in (lost & (depth <= 1), lost & (depth > 1) & (depth <= 2), bids.price >= 0)
    ]
    # Thin segments may show crowding only in their total, so that is tested as one more cell.
    first, second, sizes = (np.append(counts, counts.sum()) for counts in by_cell)
    crowded = (first > _FEW * sizes) & _far_more(first, second)
    return round(first[-1] if crowded[-1] else first[crowded].sum())


def _far_more(first: Floats, second: Floats) -> Flags:
    """Test whether the count `first` exceeds twice `second` by over three standard errors."""
    return first - 2 * second > 3 * np.sqrt(first + 4 * second)


def effective_counts(bids: Tally, entries: Flags, cells: int) -> Floats:
    """Return the effective sample size of the flagged `entries` in each group of the tally."""
    group = bids.group[entries]
    weight, squares = (sum_by(group, each[entries], cells) for each in (bids.tops, bids.seconds))
    return np.divide(weight**2, squares, out=np.zeros(cells), where=squares > 0)


def logged_as(logged: Floats, floors: Floats) -> Flags:
    """Flag logged floors that equal the expected `floors`, up to rounding to 4 places or cents."""
    rounding = np.where(_in_cents(logged) & (logged > 0), 0.999 * _CENT, 1.01e-4)
    return np.abs(logged - floors) <= rounding + 1e-6 * logged


def _in_cents(prices: Floats) -> Flags:
    return np.abs(prices / _CENT - np.rint(prices / _CENT)) < 1e-4


@dataclass(frozen=True)
class LoggedRevenue:
    """A function that gives the revenue of each logged auction under the floor that it ran with."""

    rule: AuctionRule
    seller_value: float
    floors: Callable[[Auctions], Floats] | None = None  # For a log that has arms but no floors.
    says_paid: bool = False  # The log has a trustworthy column of prices paid.
    rounds_bids: bool = False  # A bid within a cent below its floor is a rounded winner.

    def fitted_to(self, log: AuctionLog, has_paid: bool) -> "LoggedRevenue":
        """Return a copy set up for this log: whether it rounds bids, and has true prices paid."""
        near, far, paid, too_much = log.total(self._evidence)
        rounds_bids = bool(near >= _LEAST_EVIDENCE and far <= _FEW * near)
        return replace(
            self, says_paid=has_paid and bool(too_much < _FEW * paid), rounds_bids=rounds_bids
        )

    def floor(self, batch: Auctions) -> Floats:
        return batch.floor if self.floors is None else self.floors(batch)

    def __call__(self, batch: Auctions) -> tuple[Floats, Flags]:
        """Return each auction's revenue (the seller's value if unsold), and whether it sold."""
        floor, top = self.floor(batch), batch.top
        met = (top > 0) & (top >= floor * (1 - TOLERANCE) - _CENT * self.rounds_bids)
        # A winner whose bid was rounded to below its floor really bid the floor.
        served = replace(batch, top=np.maximum(top, floor), logged_floor=floor, exempt_bid=None)
        price = self.rule.lazy(served, 0.0).price
        deal = np.zeros(len(batch)) if batch.exempt_bid is None else batch.exempt_bid
        paid, sold = np.where(met, price, deal), met | (deal > 0)
        if self.says_paid:
            paid = _as_paid(batch)
            sold = (paid > 0) | (met & (price == 0))
        return np.where(sold, paid, batch.unsold_value(self.seller_value)), sold

    def _evidence(self, batch: Auctions) -> Floats:
        """Count top bids just below their floor, those well below, payments, and overpayments."""
        top = batch.top
        short = (self.floor(batch) * (1 - TOLERANCE) - top) * (top > 0)
        near = (short > 0) & (short < 0.99 * _CENT) & _in_cents(top)
        paid = _as_paid(batch)
        kinds = (near, (short > 0) & ~near, paid > 0, paid > top * (1 + _FEW) + _CENT)
        return np.array([np.count_nonzero(each) for each in kinds])


def _as_paid(batch: Auctions) -> Floats:
    """Return the logged prices paid. One over 1,000 times the top bid is read as millionths."""
    paid = np.zeros(len(batch)) if batch.logged_paid is None else batch.logged_paid
    return np.where((batch.top > 0) & (paid > 1e3 * batch.top), paid / 1e6, paid)
