"""Which auctions of a live log had the floors, which were the control, and what each fetched."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.arm_labels import NO_FLOORS, SKIPPED, had_no_floors, read_label
from reservekit.market.auctions import Auctions
from reservekit.market.experiment import ARMS
from reservekit.market.log import AuctionLog

CONTROL, LEFT_OUT = 0, -1

_TOLERANCE = 2e-7
_CENT = 0.01
_FEW, _WITNESSES = 0.02, 5


@dataclass(frozen=True, eq=False)
class Sides:
    """`arms` names the control and then the others. `labels` has each label's place among them.

    With no labels, an auction with no floor is in the control, and any other in the arm `floors`.
    But where the live table gives the control floors of its own, it is told by those: they are
    `control_floors`, by segment.
    """

    arms: tuple[str, ...] = ("no floor", "floors")
    labels: Mapping[str, int] | None = None
    control_floors: Floats | None = None

    @staticmethod
    def of(labels: Sequence[str], control: str) -> "Sides":
        """`low-7` is of the arm `low`. Prebid's skipped auctions are the control if no arm is.

        Those that it had no floors for are on neither side.
        """
        if not (labels := [label for label in labels if label not in ("", NO_FLOORS)]):
            return Sides()
        if labels == [SKIPPED] and control in (SKIPPED, ARMS[-1]):  # The floors have no name.
            return Sides((SKIPPED, "floors"), {SKIPPED: CONTROL, "": 1})
        name = re.escape(control.casefold())
        is_exact = control.casefold() in map(str.casefold, labels)
        pattern = f"^{name}(?:[-_ ][0-9]+)?$" if is_exact else f"(?<![a-z0-9]){name}(?![a-z])"
        controls = [label for label in labels if re.search(pattern, label.casefold())]
        if not controls and control == ARMS[-1] and SKIPPED in labels:
            control, controls = SKIPPED, [SKIPPED]
        others = {label: _arm_of(label) for label in labels if label not in (*controls, SKIPPED)}
        names = sorted(set(others.values()))
        places = {label: 1 + names.index(arm) for label, arm in others.items()}
        return Sides((control, *names), dict.fromkeys(controls, CONTROL) | places)

    def arm(self, batch: Auctions) -> Ints:
        if self.control_floors is not None:
            is_control = logged_as(batch.floor, self.control_floors[batch.segment])
            arm = np.where(is_control, CONTROL, np.where(batch.floor > 0, 1, LEFT_OUT))
        elif self.labels is None:
            arm = (batch.floor > 0).astype(np.int64)
        elif batch.arm is None or not self.labels:
            arm = np.full(len(batch), LEFT_OUT)
        else:
            known = dict(self.labels)
            arm = batch.arm.replace_strict(
                known, default=LEFT_OUT, return_dtype=pl.Int64
            ).to_numpy()
        counts = batch.weight > 0
        return np.where(counts if self.labels else counts & ~had_no_floors(batch), arm, LEFT_OUT)


def logged_as(logged: Floats, floors: Floats) -> Flags:
    """Whether these may be those floors, rounded to four places or to cents on their way."""
    rounding = np.where(_in_cents(logged) & (logged > 0), 0.999 * _CENT, 1.01e-4)
    return np.abs(logged - floors) <= rounding + 1e-6 * logged


def _in_cents(prices: Floats) -> Flags:
    return np.abs(prices / _CENT - np.rint(prices / _CENT)) < 1e-4


def _arm_of(label: str) -> str:
    read = read_label(label)
    return ARMS[read.arm] if read and read.arm != len(ARMS) - 1 else label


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
        met = (top > 0) & (top >= floor * (1 - _TOLERANCE) - _CENT * self.rounds)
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
        short = (self.floor(batch) * (1 - _TOLERANCE) - top) * (top > 0)
        near = (short > 0) & (short < 0.99 * _CENT) & _in_cents(top)
        paid = _as_paid(batch)
        kinds = (near, (short > 0) & ~near, paid > 0, paid > top * (1 + _FEW) + _CENT)
        return np.array([np.count_nonzero(each) for each in kinds])


def _as_paid(batch: Auctions) -> Floats:
    paid = np.zeros(len(batch)) if batch.logged_paid is None else batch.logged_paid
    return np.where((batch.top > 0) & (paid > 1e3 * batch.top), paid / 1e6, paid)
