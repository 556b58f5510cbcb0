"""Whether the auctions with no floor can be a control, in a second-price log that names no arms.

A second-price bid does not depend on the floor. So if chance chose which auctions had none, the two
sides draw dear bids equally often within each day and segment. Whole units are summed in buckets,
whose spread gives the error.
"""

import numpy as np

from reservekit.core.arrays import Floats, Ints, sum_by
from reservekit.market.auctions import Auctions
from reservekit.market.log import AuctionLog
from reservekit.market.track_record import BUCKETS, bucket_of
from reservekit.measure.live.cells import Live
from reservekit.measure.live.sides import CONTROL, LEFT_OUT

_ERRORS, _LEAST_GAP = 5.0, 0.1


def dear_shares(log: AuctionLog, live: Live) -> tuple[float, float, float] | None:
    """A price, and how often the control and the rest bid it, if the two clearly differ."""
    if not (dear := _highest_floor(log)):
        return None
    cells = live.days * live.segments

    def placed(batch: Auctions) -> tuple[Auctions, Ints, Floats, Floats]:
        batch = batch.take(live.sides.arm(batch) != LEFT_OUT)
        cell = live.day(batch) * live.segments + batch.segment
        control, high = live.sides.arm(batch) == CONTROL, batch.top >= dear
        return batch, cell, control.astype(np.float64), high.astype(np.float64)

    def count(batch: Auctions) -> Floats:
        _, cell, control, high = placed(batch)
        terms = (np.ones(len(cell)), control, high, control * high)
        return np.array([sum_by(cell, term, cells) for term in terms])

    size, controls, highs, both = log.total(count)
    control_share, high_share = controls / np.maximum(size, 1), highs / np.maximum(size, 1)

    def depart(batch: Auctions) -> Floats:
        batch, cell, control, high = placed(batch)
        excess = (control - control_share[cell]) * (high - high_share[cell])
        return sum_by(bucket_of(batch.unit_or_own), excess, BUCKETS)

    buckets = log.total(depart)
    error, usual = buckets.std(ddof=1) * BUCKETS**0.5, (highs * control_share * (1 - control_share))
    if abs(buckets.sum()) <= max(_ERRORS * error, _LEAST_GAP * usual.sum(), _ERRORS):
        return None
    return dear, both.sum() / controls.sum(), (highs - both).sum() / (size - controls).sum()


def _highest_floor(log: AuctionLog) -> float:
    """No floor hides a bid of this much."""
    return float(log.fold(lambda batch: batch.floor.max(initial=0), np.maximum.reduce))
