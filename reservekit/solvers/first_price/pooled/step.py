"""One round of learning for lanes that share a pool."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints
from reservekit.market.experiment import Lanes, Pool
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.sample import Sample
from reservekit.solvers.first_price.pooled import typical
from reservekit.solvers.first_price.pooled.constants import CONSTANTS as C
from reservekit.solvers.first_price.pooled.curves import SharedCurves, fill_of, height, peak
from reservekit.solvers.first_price.pooled.evidence import with_evidence, with_history
from reservekit.solvers.first_price.pooled.levels import borrowed_levels, recent_days, with_levels


@dataclass(frozen=True, eq=False)
class Traits:
    """Each lane's starting floor, the worth of its unsold auctions, and its code under each key."""

    start: Floats
    value: Floats
    keys: Sequence[Ints]


def pooled_start(lanes: Lanes) -> tuple[Lanes, Pool]:
    wide = np.full_like(lanes.width, C.widest)
    return replace(lanes, width=wide, history=lanes.history[:, :, :0]), Pool.empty(len(wide))


def pooled_step(
    learner: Learner,
    lanes: Lanes,
    pool: Pool,
    samples: Sequence[Sample],
    traits: Traits,
    moves: Flags,
) -> tuple[Lanes, Pool]:
    """The last sample is the round's main one. Any others are what came late with it."""
    if lanes.history.size:
        pool, lanes = with_history(pool, lanes), replace(lanes, history=lanes.history[:, :, :0])
    for sample in samples[:-1]:
        pool = replace(_after(pool, sample, lanes, traits, 1.0)[0], days=pool.days)
    fading = 0.5 ** (1 / learner.options.half_life)
    pool, level, variance = _after(pool, samples[-1], lanes, traits, fading)

    position, width = lanes.position, lanes.width
    if pool.certainty.any():
        curves, days = SharedCurves.fitted(pool, level), recent_days(pool.days)
        curve = curves.revenue(days, traits.value / np.exp(level))
        position = _best_position(learner, curve, level - C.wariness * variance)
        position = _within_reach(learner, lanes, position, traits.value)
        width = curves.widths(np.log(position) - level - days.mean())
    # No sale may mean no buyer, so only the low probe goes down to look for one.
    dry, searching = pool.missed >= C.dry, 1 - np.maximum((1 - lanes.width) / C.search, C.deepest)
    position, width = np.where(dry, lanes.position, position), np.where(dry, searching, width)
    return learner.moved(lanes, position, width, moves, traits.value), pool


def _best_position(learner: Learner, curve: Floats, level: Floats) -> Floats:
    """The peak, but nearest to the better of the two ticks or rungs beside it."""
    position, window = np.exp(level + peak(curve)), learner.window
    beside = [learner.limits.round_down(position), learner.limits.round_up(position)]
    down, up = np.clip(beside, window.low, window.high)
    at_down, at_up = height(curve, np.log(np.column_stack([down, up])) - level[:, None]).T
    near = C.off_rung * (up - down)
    return np.where(
        at_up > at_down, np.maximum(position, up - near), np.minimum(position, down + near)
    )


def _within_reach(learner: Learner, lanes: Lanes, wanted: Floats, value: Floats) -> Floats:
    """A lane is not held fast before its probes have looked at the rung that it cannot reach."""
    moved = learner.moved(lanes, wanted, lanes.width, True, value)
    way, before = moved.position - lanes.reserve, lanes.position - lanes.reserve
    unseen = (learner.change_needed(moved) > 0) & (way * before <= 0)
    return np.where(unseen, lanes.reserve + 2 * C.off_rung * way, moved.position)


def _after(
    pool: Pool, sample: Sample, lanes: Lanes, traits: Traits, fading: float
) -> tuple[Pool, Floats, Floats]:
    """The pool with one more sample, and each lane's level with its variance."""
    pool = with_levels(pool, sample)
    level, variance = np.log(lanes.position) - pool.days[-1], np.zeros_like(lanes.position)
    if pool.certainty.any():
        level, variance = borrowed_levels(pool, np.log(traits.start), traits.keys)
    place = np.log(sample.floors) - (level + pool.days[-1])[:, None]
    expected = fill_of(pool) * (sample.auctions * typical.sold(place)).sum(axis=1)
    missed = np.where(sample.sell_through.any(axis=1), 0.0, pool.missed + expected)
    # A lane that has run dry says nothing of the shape of a market.
    telling = replace(sample, auctions=sample.auctions * (missed < C.dry)[:, None])
    return with_evidence(replace(pool, missed=missed), telling, level, fading), level, variance
