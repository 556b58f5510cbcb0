"""The `auto` learner for many segments, which pool their data into one shared revenue curve.

Each segment has a price *level*, the log of its median top bid, which needs few auctions to
estimate. A floor's *offset* is its log minus that level. Revenue is modelled as one curve over
offsets for all segments, plus each segment's own departure from it.

The curve is fitted only to differences between the two probes of one round. A good or bad day moves
both probes alike, so it is never mistaken for an effect of the floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from reservekit.core.arrays import Flags, Floats, Ints, between_columns, refined_peaks, sum_by
from reservekit.market.arm_labels import HIGH, LOW
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.state import (
    BAND,
    CAP,
    WEEK,
    Field,
    History,
    Sample,
    SegmentStates,
    closest_pair,
    logistic,
)

COMPARISONS, POOLED_ROUNDS = 6, 14
"""The number of comparisons of two floors kept per segment, and of rounds whose prices are kept."""

_TYPICAL_BEST = 0.35
_LEAST_RUN = 3
_SALES_TO_TRUST = 20
_TINY = 1e-12
_NOTHING = 1e-30


@dataclass(frozen=True)
class PoolConstants:
    """The tuned constants of the pooled learner. An offset is log(floor / median top bid)."""

    # Price levels
    bid_spread: float = 0.33  # The scale of a logistic distribution of a segment's log bids.
    rarest: float = 0.05  # A smaller share of sales on one side of a price only bounds the level.
    level_noise: float = 0.05  # The least error of one round's estimate of a level.
    level_drift: float = 0.015  # How far the true level moves in a round.
    surprise: float = 4.0  # Standard deviations beyond which a segment's prices have jumped,
    sales_to_jump: float = 10  # if the round has this many sales to show it.
    day_spread: float = 0.2  # How far all prices together are expected to move in one round.
    day_margin: float = 0.1  # Rounds this far outside the week before mean a changed market.
    unknown_spread: float = 0.8  # The prior deviation of levels between segments.

    # The curves
    first_knot: float = -2.1  # A curve is a sum of smooth steps, at knots from this offset on.
    knot_spacing: float = 0.3
    knots: int = 17
    step_width: float = 0.3
    low_floor_power: float = 2.5  # Below the level, steps shrink with this power of the floor.
    smoothness: float = 0.5  # The distance over which neighbouring steps are correlated.
    shared: float = 0.12  # The prior deviation of a step in the curve that all segments share,
    own: float = 0.06  # of one segment's departure from it,
    by_bunching: float = 0.07  # and of the departure that goes with the segment's bunching.
    bunching_gain: float = 0.1  # The prior mean of that last step.
    noise: float = 0.8  # Scales the variance of one auction's revenue.
    least_error: float = 0.02  # The least deviation of a slope, however many auctions show it.
    steepest: float = 1.5  # No true slope departs further than this from the typical one.
    cap: float = 2.0  # Prices are capped at this multiple of the level or the high probe.

    # Floors and probes
    lowest: float = -1.2  # The lowest offset worth serving,
    spacing: float = 0.05  # and the distance between the offsets that are compared.
    optimism: float = 2.0  # The typical gain is added this many times while its offset is untried,
    own_optimism: float = 1.5  # or this many for a busy segment that has not tried it itself.
    to_halve_optimism: float = 150  # This much evidence at or above that offset halves the bonus,
    own_halving: float = 10  # and a segment's own evidence counts this many times against its own.
    caution: float = 0.7  # The level is lowered by this times its variance.
    off_price: float = 0.4  # A position stays this share of a tick from the best allowed price.
    widest: float = 0.4  # The probes' width with no evidence,
    narrowest: float = 0.06  # and with plenty.
    to_narrow: float = 300  # The width shrinks as the nearby evidence, in units of this,
    narrowing_power: float = -0.25  # raised to this power.
    own_worth: float = 30.0  # For the width, a segment's own evidence counts this many times,
    most_borrowed: float = 25_000  # and the other segments supply at most this much.

    # Segments that do not sell
    most_missed: float = 6.0  # With this many expected sales missing, a segment's position stays,
    search: float = 3.0  # and its low probe falls by this factor in each round,
    deepest: float = 0.001  # down to this multiple of its floor.


C = PoolConstants()


class Slope(IntEnum):
    """The fields of a comparison of two floors: its weight, both log floors, and two slopes.

    `PAID` and `SOLD` are the changes in revenue and in sell-through per unit of log floor.
    """

    WEIGHT = 0
    LOW = 1
    HIGH = 2
    PAID = 3
    SOLD = 4


@dataclass(frozen=True, eq=False)
class Pool:
    """The evidence that segments share: their median top bids, and their comparisons of floors.

    Prices are logs, less the market-wide swing of their round, which `days` records.
    """

    days: Floats  # How far all prices were from usual in each of the latest rounds, newest last.
    level: Floats  # Each segment's median top bid, from its own data alone.
    certainty: Floats  # One over the variance of `level`.
    counts: Floats  # (4, segments): sales, then sales near the floor, each as seen and as typical.
    missed: Floats  # The number of sales that were expected since a segment's last one.
    slopes: Floats  # (`Slope`, segments, `COMPARISONS`)

    @staticmethod
    def empty(segments: int) -> "Pool":
        slopes = np.zeros((len(Slope), segments, COMPARISONS))
        level, certainty, missed = np.zeros((3, segments))
        counts = np.zeros((4, segments))
        return Pool(np.zeros(POOLED_ROUNDS), level, certainty, counts, missed, slopes)

    def take(self, segments: Ints) -> "Pool":
        own = (self.level, self.certainty, self.counts, self.missed)
        level, certainty, counts, missed = (each[..., segments] for each in own)
        return Pool(self.days, level, certainty, counts, missed, self.slopes[:, segments])

    def without(self, segments: Flags) -> "Pool":
        """Return the pool with all evidence about the flagged segments erased."""
        own = (self.level, self.certainty, self.counts, self.missed)
        level, certainty, counts, missed = (np.where(segments, 0.0, each) for each in own)
        slopes = np.where(segments[:, None], 0.0, self.slopes)
        return Pool(self.days, level, certainty, counts, missed, slopes)


def _typical_paid(offset: Floats) -> Floats:
    """Return the prior revenue of an auction with a bidder, in multiples of the median top bid."""
    return logistic((1.25 - offset) / 0.25) + _typical_gain(offset)


def _typical_gain(offset: Floats) -> Floats:
    """Return the prior gain from a floor, where `offset` is log(floor / median top bid)."""
    return 0.1 * np.exp(-0.5 * ((offset - _TYPICAL_BEST) / 0.4) ** 2)


def _typical_sold(offset: Floats) -> Floats:
    """Return the prior chance that an auction with a bidder sells, by log(floor / median bid)."""
    return logistic((0.65 - offset) / 0.36)


def _typical_bunched(offset: Floats) -> Floats:
    """Return the prior share of sales priced near the floor, by log(floor / median top bid)."""
    return logistic((offset - 0.05) / 0.33)


def with_levels(pool: Pool, sample: Sample) -> Pool:
    """Update the pool's estimate of each segment's median top bid with one more round.

    If a segment's prices have jumped, the floors in its past data are shifted by the same amount.
    """
    usual = recent_days(pool.days).mean()
    expected = np.where(pool.certainty > 0, pool.level + usual, np.nan)
    seen, precision = _observed_levels(sample, expected)
    joint = precision * pool.certainty / (precision + pool.certainty + _TINY)
    day = usual + joint @ (seen - pool.level - usual) / (joint.sum() + C.day_spread**-2)
    for _ in range(3):  # Segments whose own prices jumped lose weight in the day's mean.
        weight = joint / (1 + joint * (seen - pool.level - day) ** 2 / C.surprise**2)
        day = usual + weight @ (seen - pool.level - usual) / (weight.sum() + C.day_spread**-2)
    change = seen - day - pool.level
    # Bids have long tails, so a jump needs enough sales, or one outlier would fake it.
    sales = (sample.sell_through * sample.auctions).sum(axis=1)
    jumped = (joint * change**2 > C.surprise**2) & (sales >= C.sales_to_jump)
    certainty = np.where(jumped, 0.0, pool.certainty / (1 + pool.certainty * C.level_drift**2))
    move = change * precision / (certainty + precision + _TINY)
    slopes = pool.slopes.copy()
    if jumped.any():
        slopes[Slope.LOW : Slope.HIGH + 1, jumped] += move[jumped, None]
        slopes[Slope.PAID, jumped] *= np.exp(move[jumped, None])
        slopes[Slope.WEIGHT, jumped] /= 4
    return replace(
        pool,
        days=np.append(pool.days[1:], day),
        level=pool.level + move,
        certainty=certainty + precision,
        slopes=slopes,
    )


def recent_days(days: Floats) -> Floats:
    """Return the last week of daily log price swings, or only those since a lasting change."""
    for count in range(_LEAST_RUN, WEEK):
        since, before = days[-count:], days[-count - WEEK : -count]
        if max(since.min() - before.max(), before.min() - since.max()) > C.day_margin:
            return since
    return days[-WEEK:]


def shrunk_levels(pool: Pool, start: Floats, keys: Sequence[Ints]) -> tuple[Floats, Floats]:
    """Estimate each segment's log median top bid, shrunk towards a prediction, and the variance.

    The prediction is fitted across segments, from the log starting floor and each key column.
    """
    weight = pool.certainty / (1 + pool.certainty * C.unknown_spread**2)
    weight /= weight.sum()
    apart, level = start - weight @ start, weight @ pool.level
    lean = (weight @ (apart * (pool.level - level)) + _TINY) / (weight @ apart**2 + _TINY)
    guess = level + np.clip(lean, 0, 1) * apart
    known = pool.certainty / (pool.certainty + C.unknown_spread**-2)
    for codes in keys:
        count = int(codes.max()) + 1
        effect = sum_by(codes, known * (pool.level - guess), count)
        guess += (effect / (sum_by(codes, known, count) + 1))[codes]
    excess = known @ ((pool.level - guess) ** 2 - 1 / (pool.certainty + C.unknown_spread**-2))
    spread = max(excess + C.unknown_spread**2, C.level_noise**2) / (known.sum() + 1)
    variance = 1 / (pool.certainty + 1 / spread)
    return guess + variance * pool.certainty * (pool.level - guess), variance


def _observed_levels(sample: Sample, expected: Floats) -> tuple[Floats, Floats]:
    """Estimate each segment's log median top bid from one round, and the estimate's precision.

    It uses the share of sales above a price that is well over the floor, because bids that were
    raised to the floor say nothing about the median.
    """
    sales = sample.sell_through * sample.auctions
    share_sold = np.maximum(sample.sell_through, _TINY)
    middle = sample.mean(np.log(np.where(sample.paid > 0, sample.paid, 1.0))) / share_sold
    middle = (middle * sales).sum(axis=1) / (sales.sum(axis=1) + _TINY)
    price = np.maximum(np.log(BAND * sample.floors), middle[:, None])
    over = sample.mean(sample.paid > sample.spread(np.exp(price))) / share_sold
    share = (over * sales + 0.5) / (sales + 1)
    bounded = np.clip(share, C.rarest, 1 - C.rarest)
    beyond = C.bid_spread * np.log(bounded / (1 - bounded))
    level = price + beyond
    precision = sales / (C.bid_spread**2 / (bounded * (1 - bounded)) + sales * (beyond / 4) ** 2)
    precision[(over < C.rarest) & (level > expected[:, None])] = 0
    total = precision.sum(axis=1)
    return (level * precision).sum(axis=1) / (total + _TINY), total / (1 + total * C.level_noise**2)


def with_evidence(pool: Pool, sample: Sample, level: Floats, fading: float) -> Pool:
    """Add a round's comparison of two floors to the pool, and weight older data by `fading`.

    Call `with_levels` on the same round first, since this needs the round's price swing.
    """
    day, floors = pool.days[-1], np.log(sample.floors)
    offset = floors - (level + day)[:, None]
    sales = sample.sell_through * sample.auctions
    near = sample.mean((sample.paid > 0) & (sample.paid <= BAND * sample.floor)) * sample.auctions
    typical_sales = sample.auctions * _typical_sold(offset)
    counts = [sales, typical_sales, near, sales * _typical_bunched(offset)]

    cap = C.cap * np.maximum(1.5 * np.exp(level + day), sample.floors[:, HIGH])
    paid = sample.mean(np.minimum(sample.paid, sample.spread(cap.repeat(2)))) * np.exp(-day)
    newest = _comparison(floors - day, sample.auctions, paid, sample.sell_through)
    slopes = np.concatenate([pool.slopes, newest[..., None]], axis=-1)
    slopes[Slope.WEIGHT, :, :-1] *= fading
    return replace(
        pool, counts=pool.counts * fading + np.sum(counts, axis=-1), slopes=_merge_closest(slopes)
    )


def with_history(pool: Pool, states: SegmentStates) -> Pool:
    """Add to the pool the rounds that each segment recorded before segments shared data."""
    history, slopes = History(states.history), pool.slopes
    floors = history.mean(Field.LOG_FLOOR) + np.log(states.unit)[:, None, None]
    sold, capped = history.mean(Field.SOLD), history.mean(Field.CAPPED)
    # A history caps prices at a multiple of the floor, so the effect of the cap is removed.
    paid = sold + history.mean(Field.EXCESS) - CAP * capped.mean(axis=-1, keepdims=True)
    paid *= np.exp(floors)
    for slot in range(floors.shape[1]):
        seen = (each[:, slot] for each in (floors, history.auctions, paid, sold))
        slopes = _merge_closest(np.concatenate([slopes, _comparison(*seen)[..., None]], axis=-1))
    return replace(pool, slopes=slopes)


def _comparison(floors: Floats, auctions: Floats, paid: Floats, sold: Floats) -> Floats:
    """Return a round's weight, its two log floors, and the slopes of revenue and of share sold."""
    gap = floors[:, HIGH] - floors[:, LOW]
    found = np.empty((len(Slope), len(gap)))
    found[Slope.WEIGHT] = gap**2 * auctions.prod(axis=1) / (auctions.sum(axis=1) + _NOTHING)
    found[Slope.LOW], found[Slope.HIGH] = floors.T
    for field, mean in ((Slope.PAID, paid), (Slope.SOLD, sold)):
        found[field] = (mean[:, HIGH] - mean[:, LOW]) / np.where(gap > 0, gap, np.inf)
    return found


def _merge_closest(slopes: Floats) -> Floats:
    """Merge each segment's two most similar comparisons of floors, to make room for another."""
    floors = slopes[Slope.LOW : Slope.HIGH + 1]
    first, second = closest_pair(floors, slopes[Slope.WEIGHT] + _NOTHING)
    segments = np.arange(slopes.shape[1])
    kept, freed = slopes[:, segments, first], slopes[:, segments, second]
    weight = kept[Slope.WEIGHT] + freed[Slope.WEIGHT]
    merged = kept + (freed - kept) * (freed[Slope.WEIGHT] / (weight + _NOTHING))
    merged[Slope.WEIGHT] = weight
    slopes[:, segments, second] = slopes[:, :, -1]
    slopes[:, segments, first] = merged
    return slopes[:, :, :-1]


_KNOTS = C.first_knot + C.knot_spacing * np.arange(C.knots)
_OFFSETS = np.arange(C.lowest, _KNOTS[-1], C.spacing)
_STEP_SCALE = np.minimum(np.exp(C.low_floor_power * _KNOTS), 1.5)
"""The prior size of each step of a curve. It is small where floors lie far below the bids."""

_CORRELATION = 0.9 * np.exp(-0.5 * ((_KNOTS[:, None] - _KNOTS) / C.smoothness) ** 2)
_STEP_COVARIANCE = np.outer(_STEP_SCALE, _STEP_SCALE) * (_CORRELATION + 0.1 * np.eye(C.knots))


@dataclass(frozen=True, eq=False)
class SharedCurves:
    """Each segment's fitted curves of revenue and sell-through against the floor.

    A curve is that of a typical market plus a sum of smooth step functions. A step's height adds
    three Gaussian terms: one for all segments, one in proportion to how much the segment's winners
    bunch at the floor, and one for the segment alone. Revenue is per auction with a bidder, in
    multiples of the segment's median top bid.
    """

    heights: Floats  # (segments, knots, 2): the steps of revenue and of sell-through.
    offsets: Floats  # (segments, comparisons): the offset at which each comparison was made,
    evidence: Floats  # and its weight.

    @staticmethod
    def fitted(pool: Pool, level: Floats) -> "SharedCurves":
        (near, typical_near), fill = pool.counts[2:], fill_of(pool)[:, None]
        usual_near = (near.sum() + 1) / (typical_near.sum() + 1)
        bunching = np.log((near + _SALES_TO_TRUST) / (typical_near * usual_near + _SALES_TO_TRUST))

        low, high = pool.slopes[Slope.LOW : Slope.HIGH + 1] - level[:, None]
        gap = np.maximum(high - low, 1e-6)
        basis = (_steps(high) - _steps(low)) / gap[..., None]
        paid = pool.slopes[Slope.PAID] / (fill * np.exp(level)[:, None])
        paid -= (_typical_paid(high) - _typical_paid(low)) / gap
        sold = pool.slopes[Slope.SOLD] / fill - (_typical_sold(high) - _typical_sold(low)) / gap
        evidence = pool.slopes[Slope.WEIGHT] * fill / (C.noise * (2 - fill))
        root = np.sqrt(evidence / (1 + evidence * C.least_error**2))[..., None]
        # A segment with a wrong level shows an impossible slope. Where few others have tried that
        # offset, it would bend the shared curve by itself, so slopes are clipped.
        most = C.surprise + C.steepest * root
        seen = np.clip(np.stack([paid, sold], axis=-1) * root, -most, most)
        heights = _heights(basis * root, seen, bunching)
        return SharedCurves(heights, (low + high) / 2, evidence)

    def revenue(self, days: Floats, value: Floats) -> Floats:
        """Return each segment's revenue at every candidate floor, averaged over daily prices.

        `days` has each day's log price factor. An unsold auction earns `value` median top bids.
        """
        offsets, price_factor = _OFFSETS - days[:, None], np.exp(days)[:, None]
        steps = _steps(offsets)
        curve = self.heights[..., 0] @ (steps * price_factor[..., None]).mean(axis=0).T
        # Without optimism, bad luck at low floors could leave the better ones untried for good.
        # A segment also gets its own bonus, if it is busy enough to test the higher floors itself.
        shortfall = np.minimum(self.offsets - _TYPICAL_BEST, 0)
        tried = (self.evidence * _closeness(shortfall)).sum(axis=1)
        busy = 1 - _untried(self.evidence.sum(axis=1))
        own_optimism = C.own_optimism * busy * _untried(tried * C.own_halving)
        optimism = np.maximum(C.optimism * _untried(tried.sum()), own_optimism)
        curve += (_typical_paid(offsets) * price_factor).mean(axis=0)
        curve += optimism[:, None] * (_typical_gain(offsets) * price_factor).mean(axis=0)
        if value.any():
            sold = self.heights[..., 1] @ steps.mean(axis=0).T + _typical_sold(offsets).mean(axis=0)
            curve -= value[:, None] * np.minimum.accumulate(sold, axis=1)
        return curve

    def widths(self, offset: Floats) -> Floats:
        """Return how far from each reserve to test, as a share. Nearby evidence narrows it."""
        own = (self.evidence * _closeness(self.offsets - offset[:, None])).sum(axis=1)
        cells = np.clip(np.rint((self.offsets - C.lowest) / C.spacing), 0, len(_OFFSETS) - 1)
        total = sum_by(cells.astype(np.int64).ravel(), self.evidence.ravel(), len(_OFFSETS))
        total = np.interp(offset, _OFFSETS, _closeness(_OFFSETS[:, None] - _OFFSETS) @ total)
        borrowed = np.clip(total - own, 0, C.most_borrowed)
        narrowing = (1 + (C.own_worth * own + borrowed) / C.to_narrow) ** C.narrowing_power
        return np.maximum(C.widest * narrowing, C.narrowest)


def peak(curve: Floats) -> Floats:
    """Return where each segment's revenue curve peaks, as log(floor / median top bid)."""
    best, shift = refined_peaks(curve, np.argmax(curve, axis=1))
    return _OFFSETS[best] + C.spacing * shift


def fill_of(pool: Pool) -> Floats:
    """Estimate each segment's fill rate, the share of its auctions that have a bidder."""
    sales, typical_sales = pool.counts[:2]
    usual = (sales.sum() + 1) / (typical_sales.sum() + 1)
    return np.minimum((sales + _SALES_TO_TRUST) / (typical_sales + _SALES_TO_TRUST / usual), 1)


def _heights(basis: Floats, seen: Floats, bunching: Floats) -> Floats:
    """Return the posterior mean heights of the smooth steps that make up each segment's curves."""
    size = C.knots
    own = (basis.reshape(-1, size) @ (C.own**2 * _STEP_COVARIANCE)).reshape(basis.shape)
    unexplained = np.linalg.inv(own @ basis.mT + np.eye(basis.shape[1]))
    flat, weighted = basis.reshape(-1, size), (unexplained @ basis).reshape(-1, size).T
    # The second shared curve has the same steps as the first, times each segment's bunching.
    times = bunching.repeat(basis.shape[1])
    plain, mixed, squared = (weighted * times**power @ flat for power in range(3))
    prior = np.kron(np.diag([C.shared**2, C.by_bunching**2]), _STEP_COVARIANCE)
    mean = np.zeros((2 * C.knots, 2))
    mean[C.knots :] = C.bunching_gain * _STEP_SCALE[:, None] * (_KNOTS[:, None] < 1.2)
    normal = prior @ np.block([[plain, mixed], [mixed, squared]]) + np.eye(2 * size)
    shown = np.vstack([weighted @ (seen.reshape(-1, 2) * times[:, None] ** n) for n in range(2)])
    common = np.linalg.solve(normal, prior @ shown + mean)
    shared = common[:size] + bunching[:, None, None] * common[size:]
    return shared + own.mT @ (unexplained @ (seen - basis @ shared))


def _steps(offset: Floats) -> Floats:
    return 0.5 * np.tanh((offset[..., None] - _KNOTS) / C.step_width)


def _untried(evidence: Floats) -> Floats:
    return 1 / (1 + evidence / C.to_halve_optimism)


def _closeness(distance: Floats) -> Floats:
    return np.exp(-0.5 * (distance / C.knot_spacing) ** 2)


def pooled_start(states: SegmentStates) -> tuple[SegmentStates, Pool]:
    wide = np.full_like(states.width, C.widest)
    return replace(states, width=wide, history=states.history[:, :, :0]), Pool.empty(len(wide))


def pooled_step(
    learner: Learner,
    states: SegmentStates,
    pool: Pool,
    samples: Sequence[Sample],
    keys: Sequence[Ints],
    value: Floats,
    moves: Flags,
) -> tuple[SegmentStates, Pool]:
    """Add a log's samples to the pool, and move the floors of the segments flagged in `moves`.

    The last sample is from the round with the most auctions, and any others are from other rounds.
    `keys` has the segments' codes in each key column. `value` is what their unsold auctions earn.
    """
    if states.history.size:
        pool, states = with_history(pool, states), replace(states, history=states.history[:, :, :0])
    for sample in samples[:-1]:
        pool = replace(_with_sample(pool, sample, states, keys, 1.0)[0], days=pool.days)
    fading = 0.5 ** (1 / learner.options.half_life)
    pool, level, variance = _with_sample(pool, samples[-1], states, keys, fading)

    position, width = states.position, states.width
    if pool.certainty.any():
        curves, days = SharedCurves.fitted(pool, level), recent_days(pool.days)
        curve = curves.revenue(days, value / np.exp(level))
        position = _best_position(learner, curve, level - C.caution * variance)
        position = _limited(learner, states, position, value)
        width = curves.widths(np.log(position) - level - days.mean())
    # A segment with no sales may have no buyers, so only its low probe falls to look for them.
    unsold = pool.missed >= C.most_missed
    position = np.where(unsold, states.position, position)
    width = np.where(unsold, 1 - np.maximum((1 - states.width) / C.search, C.deepest), width)
    return learner.moved(states, position, width, moves, value), pool


def _best_position(learner: Learner, curve: Floats, level: Floats) -> Floats:
    """Return each curve's best price, pulled towards the better allowed price next to it."""
    position, window = np.exp(level + peak(curve)), learner.window
    beside = [learner.limits.round_down(position), learner.limits.round_up(position)]
    down, up = np.clip(beside, window.low, window.high)
    offsets = np.log(np.column_stack([down, up])) - level[:, None]
    at_down, at_up = between_columns(curve, (offsets - C.lowest) / C.spacing).T
    near = C.off_price * (up - down)
    return np.where(
        at_up > at_down, np.maximum(position, up - near), np.minimum(position, down + near)
    )


def _limited(learner: Learner, states: SegmentStates, wanted: Floats, value: Floats) -> Floats:
    """Return the `wanted` reserves, unrounded, and limited to the move that one round allows.

    A segment that first heads for an allowed price beyond `max_change` stops short of halfway.
    Floors on that side are then tested before the segment is reported as blocked.
    """
    moved = learner.moved(states, wanted, states.width, True, value)
    way, before = moved.position - states.reserve, states.position - states.reserve
    unseen = (learner.change_needed(moved) > 0) & (way * before <= 0)
    return np.where(unseen, states.reserve + 2 * C.off_price * way, moved.position)


def _with_sample(
    pool: Pool, sample: Sample, states: SegmentStates, keys: Sequence[Ints], fading: float
) -> tuple[Pool, Floats, Floats]:
    """Add a sample. Return the pool, each segment's log median top bid, and its variance."""
    pool = with_levels(pool, sample)
    level, variance = np.log(states.position) - pool.days[-1], np.zeros_like(states.position)
    if pool.certainty.any():
        level, variance = shrunk_levels(pool, np.log(states.unit / 2), keys)
    offset = np.log(sample.floors) - (level + pool.days[-1])[:, None]
    expected = fill_of(pool) * (sample.auctions * _typical_sold(offset)).sum(axis=1)
    missed = np.where(sample.sell_through.any(axis=1), 0.0, pool.missed + expected)
    # A segment that has stopped selling says nothing about the shape of the curve.
    informative = replace(sample, auctions=sample.auctions * (missed < C.most_missed)[:, None])
    return with_evidence(replace(pool, missed=missed), informative, level, fading), level, variance
