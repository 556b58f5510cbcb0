"""Works out which logged auctions sold, and at what price, allowing for rounding in the log.

A bid below its floor has lost, unless the logger rounded it: a winner at a floor of 0.443 appears
as 0.44 in a log of cents. `sales_of` settles this for the tuner, by comparing its two probes.
`LoggedRevenue` settles it for `monitor`, which has no probes to compare.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, sum_by
from reservekit.market.arm_labels import ARMS, HIGH, LOW
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally

TOLERANCE = 2e-7
"""Relative. A price may have passed through a 32-bit float."""

_STEPS = [float(f"{digits}e{power}") for power in range(6, -10, -1) for digits in (5, 2.5, 1)]
_WITNESSES = 5
_FEW = 0.02
_CENT = 0.01


@dataclass(frozen=True, eq=False)
class Sales:
    """`paid` has the price 0 for an unsold auction. Every bid is a multiple of `step`.

    `rounded` counts the bids just under their floor that were taken as sales at it, and `doubtful`
    those that were not, where they crowd there as losing bids would not. `rescued` has that bid
    for each cell, or NaN.
    """

    paid: Tally
    rescued: Floats
    step: float | None = None
    rounded: int = 0
    doubtful: int = 0


def sales_of(bids: Tally, floors: Floats, hurdles: Floats) -> Sales:
    """`bids` has top bids by cell, with weights in `tops` and their squares in `seconds`.

    `floors` has each cell's floor as it was served, and `hurdles` the least bid that surely won.
    """
    under = (bids.price > 0) & (bids.price < hurdles[bids.group] * (1 - TOLERANCE))
    rescued = np.full(len(floors), np.nan)
    if not under.any():
        return Sales(bids, rescued)
    step = _common_step(bids.price)
    rounded = _rounded_winners(bids, under, floors, step) if step else np.zeros_like(under)
    lost = under & ~rounded
    price = np.where(rounded, floors[bids.group], np.where(lost, 0.0, bids.price))
    rescued[bids.group[rounded]] = bids.price[rounded]
    return Sales(
        Tally.of(bids.group, price, bids.tops, bids.seconds),
        rescued,
        step,
        round(_counts(bids, rounded, len(floors)).sum()),
        _crowding(bids, lost, floors, step or 0.0),
    )


def _common_step(prices: Floats) -> float | None:
    """The largest round number that divides every price."""

    def divides(step: float, some: Floats) -> bool:
        return bool((np.abs(np.rint(some / step) * step - some) <= TOLERANCE * some).all())

    sample = prices[:: max(len(prices) // 1000, 1)]
    # Any price is within the tolerance of a fine enough step.
    telling = (step for step in _STEPS if step > 10 * TOLERANCE * prices[prices > 0].min())
    return next((step for step in telling if divides(step, sample) and divides(step, prices)), None)


def _rounded_winners(bids: Tally, under: Flags, floors: Floats, step: float) -> Flags:
    """The entries one rounding under their floor, in segments where the log shows that they won."""
    cells, (segment, arm) = len(floors), np.divmod(bids.group, len(ARMS))
    rounded = (np.floor(floors / step * (1 + 1e-12)) * step).reshape(-1, len(ARMS))

    def count(entries: Flags) -> Floats:
        return _counts(bids, entries, cells).reshape(-1, len(ARMS))

    def at(floor_of: Ints) -> Flags:
        return np.abs(bids.price - rounded[segment, floor_of]) < step / 2

    close = under & at(arm)
    near, sizes = count(close), np.maximum(count(bids.price >= 0), 1)
    far = count(under & ~close).sum(axis=1)
    growth = sizes[:, HIGH] / sizes[:, LOW]

    between = count((bids.price > 0) & (bids.price < rounded[segment, HIGH] - step / 2))
    missing = (between[:, LOW] * np.minimum(growth, 1)).sum()
    no_losers = missing >= _WITNESSES and far.sum() <= _FEW * missing

    # Each probe's bids at the other's rounded floor. Both counts are scaled to the smaller probe.
    scale = np.minimum(np.column_stack([growth, 1 / growth]), 1)
    other = count(at(np.where(arm == LOW, HIGH, LOW)))[:, [LOW, HIGH]] * scale
    own = near[:, [LOW, HIGH]] * scale
    own, other = own.sum(axis=1), (other[:, ::-1] * (own > 0)).sum(axis=1)
    follows = _far_more(own, other) | (_far_more(own.sum(), other.sum()) & (own > 2 * other))
    won: Flags = follows | (no_losers & (far <= _FEW * near.sum(axis=1)))
    return close & won[segment]


def _crowding(bids: Tally, lost: Flags, floors: Floats, step: float) -> int:
    """The lost bids in a band just under the floor, where it is far fuller than the next band."""
    # Only some of a log's bids may be in cents.
    band = np.maximum(np.clip(_CENT, 0.01 * floors, 0.1 * floors), step) * (1 + 1e-4)
    depth = (floors[bids.group] - bids.price) / band[bids.group]
    by_cell = [
        _counts(bids, entries, len(floors))
        for entries in (lost & (depth <= 1), lost & (depth > 1) & (depth <= 2), bids.price >= 0)
    ]
    # Thin segments show it only together.
    first, second, sizes = (np.append(counts, counts.sum()) for counts in by_cell)
    crowded = (first > _FEW * sizes) & _far_more(first, second)
    return round(first[-1] if crowded[-1] else first[crowded].sum())


def _far_more(first: Floats, second: Floats) -> Flags:
    """Whether a count is over twice another, by three standard errors."""
    return first - 2 * second > 3 * np.sqrt(first + 4 * second)


def _counts(bids: Tally, entries: Flags, cells: int) -> Floats:
    """The effective number of auctions that these entries give each cell."""
    group = bids.group[entries]
    weight, squares = (sum_by(group, each[entries], cells) for each in (bids.tops, bids.seconds))
    return np.divide(weight**2, squares, out=np.zeros(cells), where=squares > 0)


def logged_as(logged: Floats, floors: Floats) -> Flags:
    """Whether these may be those floors, rounded to four places or to cents on their way."""
    rounding = np.where(_in_cents(logged) & (logged > 0), 0.999 * _CENT, 1.01e-4)
    return np.abs(logged - floors) <= rounding + 1e-6 * logged


def _in_cents(prices: Floats) -> Flags:
    return np.abs(prices / _CENT - np.rint(prices / _CENT)) < 1e-4


@dataclass(frozen=True)
class Takings:
    """What auctions fetched. `floors` gives each one's floor, for a log that has only its arm.

    A log that `says_paid` is taken at its word. In one that `rounds`, a bid less than a cent under
    its floor was a winner whose bid was rounded.
    """

    first_price: bool
    seller_value: float
    floors: Callable[[Auctions], Floats] | None = None
    says_paid: bool = False
    rounds: bool = False

    def learnt_from(self, log: AuctionLog, has_paid: bool) -> "Takings":
        near, far, paid, too_much = log.total(self._signs)
        rounds = bool(near >= _WITNESSES and far <= _FEW * near)
        return replace(self, says_paid=has_paid and bool(too_much < _FEW * paid), rounds=rounds)

    def floor(self, batch: Auctions) -> Floats:
        return batch.floor if self.floors is None else self.floors(batch)

    def __call__(self, batch: Auctions) -> tuple[Floats, Flags]:
        """Each auction's revenue, with its unsold value, and whether it sold."""
        floor, top = self.floor(batch), batch.top
        met = (top > 0) & (top >= floor * (1 - TOLERANCE) - _CENT * self.rounds)
        price = np.maximum(top if self.first_price else batch.second, floor)
        deal = np.zeros(len(batch)) if batch.let_in is None else batch.let_in
        paid, sold = np.where(met, price, deal), met | (deal > 0)
        if self.says_paid:
            paid = _as_paid(batch)
            sold = (paid > 0) | (met & (price == 0))
        return np.where(sold, paid, batch.unsold_value(self.seller_value)), sold

    def _signs(self, batch: Auctions) -> Floats:
        """Counts of top bids just and well under their floor, of payments, and of ones too high."""
        top = batch.top
        short = (self.floor(batch) * (1 - TOLERANCE) - top) * (top > 0)
        near = (short > 0) & (short < 0.99 * _CENT) & _in_cents(top)
        paid = _as_paid(batch)
        kinds = (near, (short > 0) & ~near, paid > 0, paid > top * (1 + _FEW) + _CENT)
        return np.array([np.count_nonzero(each) for each in kinds])


def _as_paid(batch: Auctions) -> Floats:
    paid = np.zeros(len(batch)) if batch.logged_paid is None else batch.logged_paid
    return np.where((batch.top > 0) & (paid > 1e3 * batch.top), paid / 1e6, paid)
