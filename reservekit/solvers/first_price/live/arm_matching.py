"""Which arm each logged auction was in, and what it fetched.

A log names no arm, only a floor, and that floor may have been rounded on its way: down to four
places in a Prebid file, or to cents by the logger. One logger has one habit, so the rounding that
explains the most auctions is taken for the whole log. Arms that are logged alike cannot be told
apart, and share their auctions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.auctions import Auctions
from reservekit.market.experiment import ARMS, CONTROL, HIGH, LOW, Arms
from reservekit.market.log import AuctionLog
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.first_price.live.sales import TOLERANCE, Sales, sales_of

_CLEARLY_UNDER = 0.9
"""Of a floor. A bid nearer to it may be a rounded winner."""


def _down(floors: Floats, scale: float) -> Floats:
    return np.floor(floors * scale * (1 + 1e-12)) / scale


_ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda floors: floors,
    "down to 4 places": lambda floors: _down(floors, 1e4),
    "up to 4 places": lambda floors: np.ceil(floors * 1e4 * (1 - 1e-12)) / 1e4,
    "to 4 places": lambda floors: _down(floors + 5e-5, 1e4),
    "to cents": lambda floors: _down(floors + 0.005, 100),
    "to cents, halves to even": lambda floors: np.round(floors, 2),
    "to cents, as printed": lambda floors: np.strings.mod("%.2f", floors).astype(float),
    "down to cents": lambda floors: _down(floors, 100),
    "up to cents": lambda floors: np.ceil(floors * 100 * (1 - 1e-12)) / 100,
}


@dataclass(frozen=True, eq=False)
class Matched:
    """A log's auctions by arm. `arms`, `logged` and `cell` have a row for each of its segments.

    `logged` is each arm's floor as the log spells it, and `cell` is the group of `paid` that holds
    the arm's auctions. In `paid` an unsold auction has the price 0, `tops` sums the weights and
    `seconds` their squares. `counts` has the number of auctions in each cell. `floors` counts the
    auctions at each logged floor, and `on_arm` says which of its entries match an arm.
    """

    rounding: str
    arms: Arms
    logged: Floats
    cell: Ints
    sales: Sales
    counts: Ints
    floors: Tally
    on_arm: Flags

    @property
    def paid(self) -> Tally:
        return self.sales.paid

    @property
    def blurred(self) -> Flags:
        """The segments whose two probes are logged as one floor."""
        return self.cell[:, LOW] == self.cell[:, HIGH]

    @property
    def strays(self) -> Flags:
        """The entries of `floors` whose auctions had a floor, and one that is no arm's."""
        return ~self.on_arm & (self.floors.price > 0) & (self.floors.tops > 0)

    @property
    def fits(self) -> bool:
        """Whether the log can be of these arms. The control never moves, so it is no proof."""
        probes = self.cell[:, [LOW, HIGH]]
        telling = probes[probes != self.cell[:, [CONTROL]]] if self.strays.any() else self.cell
        return bool(self.counts[telling].any())


def logged_floors(log: AuctionLog) -> Tally:
    """The number of auctions at each floor of each segment, with the unsold in `seconds`."""

    def count(batch: Auctions) -> Tally:
        counted = (batch.weight > 0).astype(np.float64)
        unsold = batch.top < _CLEARLY_UNDER * batch.floor
        return Tally.of(batch.segment, batch.floor, counted, counted * unsold)

    return tally_log(log, count)


def best_rounding(floors: Tally, arms: Arms) -> tuple[str, Floats, Flags]:
    """The first rounding that matches the most auctions, the arms under it, and the matches."""
    found = []
    for name, rounded in _ROUNDINGS.items():
        logged = rounded(arms.floors)
        # A floor of 0 is traffic with no floor, whatever an arm would round to.
        logged = np.where((arms.shares > 0) & (logged > 0), logged, np.nan)
        found.append((name, logged, _arm_of(floors.price, floors.group, logged) >= 0))
        if (found[-1][2] | (floors.price == 0)).all():
            break
    return max(found, key=lambda each: floors.tops[each[2]].sum())


def match_floors(log: AuctionLog, floors: Tally, arms: Arms) -> Matched:
    """`arms` has a row for each of the log's segments, and `floors` is from `logged_floors`."""
    rounding, logged, on_arm = best_rounding(floors, arms)
    segment = np.arange(len(logged)).repeat(len(ARMS))
    first = _arm_of(logged.ravel(), segment, logged)
    cell = np.where(first < 0, np.arange(logged.size), segment * len(ARMS) + first)
    # A bid that met the floor as it was served or as it was logged has won.
    hurdle = logged if rounding == "none" else np.minimum(logged, _down(arms.floors, 1e4))

    def bids(batch: Auctions) -> Tally:
        arm = _arm_of(batch.floor, batch.segment, logged)
        kept = np.flatnonzero((arm >= 0) & (batch.weight > 0))
        cells, top = batch.segment[kept].astype(np.int64) * len(ARMS) + arm[kept], batch.top[kept]
        weight = batch.weight[kept]
        return Tally.of(cells, top, weight, weight**2)

    entry = floors.group * len(ARMS) + _arm_of(floors.price, floors.group, logged)
    counts = np.bincount(entry[on_arm], floors.tops[on_arm], logged.size).astype(np.int64)
    sales = sales_of(tally_log(log, bids), arms.floors.ravel(), hurdle.ravel())
    return Matched(
        rounding, arms, logged, cell.reshape(logged.shape), sales, counts, floors, on_arm
    )


def _arm_of(floor: Floats, segment: Ints, logged: Floats) -> Ints:
    """The first arm of its segment that each floor matches, or -1."""
    arm, slack = np.full(len(floor), -1), TOLERANCE * floor
    for each in reversed(range(len(ARMS))):
        arm[np.abs(logged[:, each][segment] - floor) <= slack] = each
    return arm
