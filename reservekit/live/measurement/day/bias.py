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
from reservekit.market.arm_labels import had_no_floors
from reservekit.market.auctions import Auctions

_MOST_RISE = 3
"""The most times its usual bid that a first-price bidder is assumed to pay to meet a floor."""

_ENOUGH_TO_MISS_SOME = 200  # Among this many auctions with floors, some should go unsold.
_ERRORS, _LEAST_GAP = 5.0, 0.1  # The least imbalance of high bids, in errors and as a share.
_SOME, _LEAST_UNDER = 0.05, 10  # The share and number of low control bids that imply lost sales.


def all_sold(totals: Floats, least: int = _ENOUGH_TO_MISS_SOME) -> bool:
    """Test whether every auction with floors sold, given each `Sum` of those auctions."""
    count, weight, _, sold, floor, _ = totals
    return bool(count >= least and floor and np.isclose(sold, weight, rtol=1e-12, atol=0))


@dataclass(frozen=True, eq=False)
class BiasEvidence:
    """The counts by which a log is tested for bias."""

    blanks: Floats  # By segment: the auctions with no arm, their bidless, the rest, their bidless,
    blanks_in_time: Floats  # and the same by time of day.
    with_floors: Floats  # Each `Sum` of the auctions with floors.
    low_bids: Floats  # The control's auctions, and those that the floors would have blocked.
    high_bids: Floats  # All auctions, the control's, those with a high bid, the control's of those.
    excess: Floats  # By bucket, the control's high bids beyond its fair share,
    usual: Floats  # and the size against which that is judged.

    @staticmethod
    def of_all(days: Sequence["BiasEvidence"]) -> "BiasEvidence":
        names = [each.name for each in fields(BiasEvidence)]
        return BiasEvidence(
            *(np.sum([getattr(day, name) for day in days], axis=0) for name in names)
        )

    @property
    def flaw(self) -> Notice | None:
        return self._misplaced_unsold() or self._unfair_control() or self._missing_unsold()

    def _misplaced_unsold(self) -> Notice | None:
        """Warn if auctions with no bid were logged without their floor or their arm."""
        # The hours before a deployment have no arms either, and may draw fewer bids.
        if not (mostly_bidless(*self.blanks_in_time) and (found := mostly_bidless(*self.blanks))):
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


def blank_counts(batch: Auctions, sides: Sides, side: Ints, group: Ints, groups: int) -> Floats:
    """Count by group the auctions with no arm, the bidless of those, the rest and their bidless.

    Auctions that Prebid had no floors for are not counted, since they truly had no arm.
    """
    is_placed = side == Side.FLOORS if sides.guesses else side != Side.NEITHER
    is_blank = (side == (Side.CONTROL if sides.guesses else Side.NEITHER)) & ~had_no_floors(batch)
    cell = np.where(is_placed | is_blank, (2 * is_placed + (batch.top == 0)) * groups + group, -1)
    counts = np.bincount(cell + 1, minlength=4 * groups + 1)[1:].reshape(2, 2, groups)
    counts[:, 0] += counts[:, 1]
    return counts.reshape(4, groups).astype(np.float64)


def evidence_of(
    sides: Sides,
    first_price: bool,
    sums: Floats,
    blanks: tuple[Floats, Floats],
    stretch: Callable[[Auctions], Ints],
    stretches: int,
) -> Passes[BiasEvidence]:
    """Gather a day's evidence of bias. `stretch` numbers the parts of the day by time.

    `sums` is (`Sum`, `Side`, segments), and `blanks` has `blank_counts` by segment and by time.
    """
    with_floors, has_both = sums[:, Side.FLOORS], sums[Sum.AUCTIONS, : Side.NEITHER].any(1).all()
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
    return BiasEvidence(*blanks, totals, low_bids, *fairness)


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
