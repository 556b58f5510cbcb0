"""What each round's two probes show, kept in a fixed amount of memory.

Only the difference between the probes of one round is kept. A good or bad day moves both alike,
so it is never taken for an effect of the floor.
"""

from dataclasses import replace

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.experiment import COMPARISONS, HIGH, LOW, Field, Lanes, Pool, Slope
from reservekit.solvers.first_price.learners.history import BAND, CAP, History
from reservekit.solvers.first_price.learners.sample import Sample
from reservekit.solvers.first_price.pooled import typical
from reservekit.solvers.first_price.pooled.constants import CONSTANTS as C

_FIRST, _SECOND = np.triu_indices(COMPARISONS + 1, 1)
_TINY = 1e-30


def with_evidence(pool: Pool, sample: Sample, level: Floats, fading: float) -> Pool:
    """After one more round, whose entry in `days` is there already. The past is times `fading`."""
    day, floors = pool.days[-1], np.log(sample.floors)
    place = floors - (level + day)[:, None]
    sales = sample.sell_through * sample.auctions
    near = sample.mean((sample.paid > 0) & (sample.paid <= BAND * sample.floor)) * sample.auctions
    counts = [sales, sample.auctions * typical.sold(place), near, sales * typical.bunched(place)]

    cap = C.cap * np.maximum(1.5 * np.exp(level + day), sample.floors[:, HIGH])
    paid = sample.mean(np.minimum(sample.paid, sample.spread(cap.repeat(2)))) * np.exp(-day)
    newest = _comparison(floors - day, sample.auctions, paid, sample.sell_through)
    slopes = np.concatenate([pool.slopes, newest[..., None]], axis=-1)
    slopes[Slope.WEIGHT, :, :-1] *= fading
    return replace(
        pool, counts=pool.counts * fading + np.sum(counts, axis=-1), slopes=_one_fewer(slopes)
    )


def with_history(pool: Pool, lanes: Lanes) -> Pool:
    """With what lanes learned alone, while thin or in a state of version 1."""
    history, slopes = History(lanes.history), pool.slopes
    floors = history.mean(Field.LOG_FLOOR) + np.log(lanes.unit)[:, None, None]
    sold, capped = history.mean(Field.SOLD), history.mean(Field.CAPPED)
    # A history caps prices at a multiple of the floor, and a cap that rises is no gain.
    paid = sold + history.mean(Field.EXCESS) - CAP * capped.mean(axis=-1, keepdims=True)
    paid *= np.exp(floors)
    for slot in range(floors.shape[1]):
        seen = (each[:, slot] for each in (floors, history.auctions, paid, sold))
        slopes = _one_fewer(np.concatenate([slopes, _comparison(*seen)[..., None]], axis=-1))
    return replace(pool, slopes=slopes)


def _comparison(floors: Floats, auctions: Floats, paid: Floats, sold: Floats) -> Floats:
    """(fields, lanes), from (lanes, 2) arrays. The floors are logs."""
    gap = floors[:, HIGH] - floors[:, LOW]
    found = np.empty((len(Slope), len(gap)))
    found[Slope.WEIGHT] = gap**2 * auctions.prod(axis=1) / (auctions.sum(axis=1) + _TINY)
    found[Slope.LOW], found[Slope.HIGH] = floors.T
    for field, mean in ((Slope.PAID, paid), (Slope.SOLD, sold)):
        found[field] = (mean[:, HIGH] - mean[:, LOW]) / np.where(gap > 0, gap, np.inf)
    return found


def _one_fewer(slopes: Floats) -> Floats:
    """With the two comparisons of each lane that lose least by it, by Ward's criterion, as one."""
    lightness, lanes = 1 / (slopes[Slope.WEIGHT] + _TINY), np.arange(slopes.shape[1])
    distance = sum(
        (ends[:, _FIRST] - ends[:, _SECOND]) ** 2 for ends in slopes[Slope.LOW : Slope.HIGH + 1]
    )
    pair = np.argmin(distance / (lightness[:, _FIRST] + lightness[:, _SECOND]), axis=1)
    kept, freed = slopes[:, lanes, _FIRST[pair]], slopes[:, lanes, _SECOND[pair]]
    weight = kept[Slope.WEIGHT] + freed[Slope.WEIGHT]
    merged = kept + (freed - kept) * (freed[Slope.WEIGHT] / (weight + _TINY))
    merged[Slope.WEIGHT] = weight
    slopes[:, lanes, _SECOND[pair]] = slopes[:, :, -1]
    slopes[:, lanes, _FIRST[pair]] = merged
    return slopes[:, :, :-1]
