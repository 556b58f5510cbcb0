"""Finds the flaws that would bias a live log's lift. A day that has one gets no lift.

The evidence adds up over days, so a flaw that is too faint for one day shows in a longer log.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.core.warnings import Code, Notice
from reservekit.live.arms.assignment import mostly_bidless
from reservekit.live.arms.sides import IN_CONTROL, LEFT_OUT, Sides
from reservekit.live.measurement.day.passes import Pass, Passes
from reservekit.live.measurement.lifts import UNIT_BUCKETS, Side, Sum, sums_by, sums_by_bucket
from reservekit.market.auctions import Auctions

_MOST_RISE = 3
"""The most times its usual bid that a first-price bidder is assumed to pay to meet a floor."""

_ENOUGH_TO_MISS_SOME = 200  # Among this many auctions with floors, some should go unsold.
_ERRORS, _LEAST_GAP = 5.0, 0.1  # The least imbalance of high bids, in errors and as a share.
_SOME, _LEAST_UNDER = 0.05, 10  # The share and number of low control bids that imply lost sales.


def all_sold(totals: Floats, least: int = _ENOUGH_TO_MISS_SOME) -> bool:
    """Test whether every auction with floors sold, given each `Sum` of those auctions."""
    count, weight, _, sold, floor, _ = totals
    return bool(count >= least and floor and np.isclose(sold, weight, rtol=1e-12))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The counts by which a log is tested for bias."""

    blanks: Floats  # By segment: the auctions with no arm, their bidless, the rest, their bidless.
    with_floors: Floats  # Each `Sum` of the auctions with floors.
    low_bids: Floats  # The control's auctions, and those that the floors would have blocked.
    high_bids: Floats  # All auctions, the control's, those with a high bid, the control's of those.
    excess: Floats  # By bucket, the control's high bids beyond its fair share,
    usual: Floats  # and the size against which that is judged.

    @staticmethod
    def of_all(days: Sequence["Evidence"]) -> "Evidence":
        names = [each.name for each in fields(Evidence)]
        return Evidence(*(np.sum([getattr(day, name) for day in days], axis=0) for name in names))

    @property
    def flaw(self) -> Notice | None:
        return self._misplaced_unsold() or self._unfair_control() or self._missing_unsold()

    def _misplaced_unsold(self) -> Notice | None:
        """Warn if auctions with no bid were logged without their floor or their arm."""
        if (found := mostly_bidless(*self.blanks)) is None:
            return None
        return Notice(
            Code.NO_CONTROL,
            f"{found} They seem to be the floors' own unsold auctions, so no lift can be given. "
            "Log the arm of every auction, sold or not.",
        )

    def _unfair_control(self) -> Notice | None:
        """Warn if the auctions with no floor, taken as the control, are not a random sample."""
        error = self.excess.std(ddof=1) * UNIT_BUCKETS**0.5
        if abs(self.excess.sum()) <= max(_ERRORS * error, _LEAST_GAP * float(self.usual), _ERRORS):
            return None
        size, controls, highs, both = self.high_bids
        return Notice(
            Code.NO_CONTROL,
            f"A bid as high as the highest floor came in {both / controls:.1%} of the auctions "
            f"with no floor, and in {(highs - both) / (size - controls):.1%} of the rest. So "
            "chance did not choose them, and no lift can be given. Log each auction's arm, or "
            "pass what the floors depend on as --by.",
        )

    def _missing_unsold(self) -> Notice | None:
        """Warn if the log shows no sale blocked, though many control bids are under the floors."""
        count, under = self.low_bids
        if not all_sold(self.with_floors) or under < max(_SOME * count, _LEAST_UNDER):
            return None
        return Notice(
            Code.NO_UNSOLD,
            f"Every auction with floors sold, though {under / count:.0%} of the control's would "
            "not have. So the log lacks the unsold ones, and no lift can be given. Log each with "
            "an empty bid.",
        )


def evidence_of(
    sides: Sides,
    first_price: bool,
    sums: Floats,
    no_floors: Floats,
    stretch: Callable[[Auctions], Ints],
    stretches: int,
) -> Passes[Evidence]:
    """Gather a day's evidence of bias. `stretch` numbers the parts of the day by time.

    `sums` is (`Sum`, `Side`, segments). `no_floors` counts by segment the auctions that Prebid had
    no floors for, and the bidless among them.
    """
    counts, with_floors = sums[[Sum.AUCTIONS, Sum.BIDLESS]], sums[:, Side.FLOORS]
    blank, placed = counts[:, Side.CONTROL], counts[:, Side.FLOORS]
    has_both = bool(blank.any() and placed.any())
    if not sides.guesses:
        blank, placed = counts[:, Side.NEITHER] - no_floors, blank + placed
    low_bids, fairness = np.zeros(2), (np.zeros(4), np.zeros(UNIT_BUCKETS), np.zeros(()))
    if has_both and sides.guesses and not first_price:
        fairness = yield from _high_bids(sides, stretch, stretches * sums.shape[2])
    if all_sold(totals := with_floors.sum(axis=1), 1):
        weight, floor = with_floors[[Sum.WEIGHT, Sum.FLOOR]]
        needed = floor / np.where(weight > 0, weight, 1) / (_MOST_RISE if first_price else 1)

        def blocked(batch: Auctions) -> list[Floats]:
            control = batch.take(sides.arm(batch) == IN_CONTROL)
            return [np.array([len(control), np.sum(control.top < needed[control.segment])], float)]

        (low_bids,) = yield Pass(blocked)
    return Evidence(np.vstack([blank, placed]), totals, low_bids, *fairness)


def _high_bids(
    sides: Sides, stretch: Callable[[Auctions], Ints], cells: int
) -> Passes[tuple[Floats, Floats, Floats]]:
    """Compare how often the two sides of a second-price log drew a bid over the highest floor.

    Such a bid does not depend on the floor. So within a segment and a stretch of time, a random
    control gets its fair share of them.
    """
    price = yield Pass(lambda batch: batch.floor.max(), max)

    def classify(batch: Auctions) -> tuple[Ints, Flags, Flags]:
        arm, cell = sides.arm(batch), stretch(batch) * batch.names.segment_count + batch.segment
        return np.where(arm == LEFT_OUT, -1, cell), arm == IN_CONTROL, batch.top >= price

    def count(batch: Auctions) -> Floats:
        cell, control, high = classify(batch)
        return sums_by(cell, cells, (cell >= 0, control, high, control & high))

    size, controls, highs, _ = counts = yield Pass(count)
    control_share, high_share = controls / np.maximum(size, 1), highs / np.maximum(size, 1)

    def covariance(batch: Auctions) -> Floats:
        cell, control, high = classify(batch)
        excess = (control - control_share[cell]) * (high - high_share[cell])
        return sums_by_bucket(batch, np.minimum(cell, 0), 1, [excess])[0]

    (excess,) = yield Pass(covariance)
    return np.sum(counts, axis=1), excess, np.sum(highs * control_share * (1 - control_share))
