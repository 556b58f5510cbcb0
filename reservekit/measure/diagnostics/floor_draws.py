"""Whether floors look as if they were served at random, as `--random-floors` assumes.

Take two auctions of one segment with different floors. Both would show any top bid at or over the
higher floor. If floors are random, either is as likely as the other to have the better such bid.
This is a sign test on such pairs, whose variance allows for the pairs that share an auction or a
unit.
"""

import math

import numpy as np

from reservekit.core.arrays import Floats, Ints, order_by, run_lengths, run_starts, sum_by
from reservekit.core.warnings import Code, Notice
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog

_MOST_AUCTIONS = 200_000
_PARTNERS = 8
_LEAST_Z = 3.5
_LEAST_LEAN = 0.03
_LEAST_TO_MIX = 100
_REMEDY = (
    "The reserves and their lift may then be wrong. Serve floors by a coin toss, or leave out "
    "--random-floors."
)


def floor_draw_notice(log: AuctionLog, seed: int) -> Notice | None:
    """`floors-not-random`. It is judged on about `_MOST_AUCTIONS` at most, with no weights."""
    if log.random_floors is None:
        return None
    unmixed, lean = _mixing(log, seed)
    within = "a segment and a day" if log.has_times else "a segment"
    if unmixed > 0.5:
        message = f"Within {within}, {unmixed:.0%} of the auctions met only one floor."
        return Notice(Code.FLOORS_NOT_RANDOM, f"{message} {_REMEDY}")
    if not lean:
        return None
    cause = ", or the log may lack the auctions that went unsold" if lean > 0 else ""
    return Notice(
        Code.FLOORS_NOT_RANDOM,
        f"Of two auctions in {within}, the one with the higher floor has the better bids "
        f"{(1 + lean) / 2:.0%} of the time, where chance gives 50%. The floors may depend on "
        f"something that is not in --by, or bidders may react to them{cause}. {_REMEDY}",
    )


def floors_follow_bids(log: AuctionLog) -> bool:
    """Whether, within a segment, the auctions with higher floors clearly have the better bids."""
    return _mixing(log, 0)[1] > 0


def _mixing(log: AuctionLog, seed: int) -> tuple[float, float]:
    """The share of auctions whose segment and day met only one floor, and the `_lean`."""
    share, calendar = _MOST_AUCTIONS / log.count, log.calendar if log.has_times else None

    def measure(batch: Auctions) -> Floats:
        luck = batch.draw(seed, "floor-draws", by_unit=False)
        batch, luck = batch.take(luck < share), luck[luck < share]
        place = batch.segment * len(calendar) + calendar.day(batch) if calendar else batch.segment
        return np.array([luck, place, batch.floor, batch.top, batch.draw(seed, "floor-units")])

    columns = log.fold(measure, np.hstack)
    columns = columns[:, np.lexsort(columns[::-1])]
    _, place, floor, top, unit = columns[:, order_by(columns[1].astype(np.int64))]
    units = np.unique(unit, return_inverse=True)[1]
    return _unmixed_share(run_starts(place), floor), _lean(place, floor, top, units)


def _unmixed_share(starts: Ints, floor: Floats) -> float:
    """Among the groups large enough to have met a rare floor. With none, the log is one group.

    A day with no floors at all hides nothing, so it does not count if other groups had some.
    """
    sizes = run_lengths(starts, len(floor))
    unmixed = np.minimum.reduceat(floor, starts) == np.maximum.reduceat(floor, starts)
    unmixed &= (floor[starts] > 0) | (not floor.any())
    if not (large := sizes >= _LEAST_TO_MIX).any():
        return float(unmixed.all())
    return float(sizes[large & unmixed].sum() / sizes[large].sum())


def _lean(place: Floats, floor: Floats, top: Floats, unit: Ints) -> float:
    """The mean sign over pairs that differ, if it is clear and large enough to matter. Else 0."""
    influence, total, pairs = np.zeros(int(unit.max(initial=0)) + 1), 0.0, 0
    for lag in range(1, _PARTNERS + 1):
        one = np.flatnonzero(place[:-lag] == place[lag:])
        other = one + lag
        shown = np.maximum(top[one], top[other]) >= np.maximum(floor[one], floor[other])
        sign = np.sign(floor[one] - floor[other]) * np.sign(top[one] - top[other]) * shown
        total, pairs = total + sign.sum(), pairs + int(np.count_nonzero(sign))
        influence += sum_by(unit[one], sign, len(influence))
        influence += sum_by(unit[other], sign, len(influence))
    variance = max(float(influence.var() * len(influence)) - pairs, pairs)
    is_clear = abs(total) > max(_LEAST_Z * math.sqrt(variance), _LEAST_LEAN * pairs)
    return float(total / pairs) if is_clear else 0.0
