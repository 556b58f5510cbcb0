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
    logistic,
)


@dataclass(frozen=True)
class PoolConstants:
    # Price levels
    bid_spread: float = 0.33  # The scale of a logistic curve through a segment's log bids.
    rarest: float = 0.05  # A smaller share of sales on one side of a price only bounds the level.
    level_noise: float = 0.05  # How far one round's level strays, however many auctions it has,
    level_drift: float = 0.015  # and how far the level itself moves in a round.
    surprise: float = 4.0  # Standard deviations beyond which a segment's prices have jumped,
    sales_to_jump: float = 10  # if the round has this many sales to show it.
    day_spread: float = 0.2  # How far all prices are expected to stray in one round.
    day_margin: float = 0.1  # Rounds this far outside the week before begin a new market.
    unknown_spread: float = 0.8  # Of the levels of segments, before any is seen.

    # The curves
    first_knot: float = -2.1  # The places of the smooth steps that make up a curve,
    knot_spacing: float = 0.3
    knots: int = 17
    step_width: float = 0.3  # and how wide each is.
    reach: float = 2.5  # Under the level, steps shrink with this power of the floor.
    smoothness: float = 0.5  # The distance over which neighbouring steps are alike.
    shared: float = 0.12  # The deviation of a step of the curve that all segments share,
    own: float = 0.06  # of one segment's departure from it,
    by_bunching: float = 0.07  # and of the departure that goes with its bunching.
    bunching_gain: float = 0.1  # That last step is expected to be this high.
    noise: float = 0.8  # Scales the variance of one auction's revenue.
    slack: float = 0.02  # The least deviation of a slope, however many auctions show it.
    steepest: float = 1.5  # No true slope departs further from the typical one.
    cap: float = 2.0  # Prices count up to this multiple of the level or the high probe.

    # Floors and probes
    lowest: float = -1.2  # The lowest place worth serving,
    spacing: float = 0.05  # and the distance between the places that are tried.
    hope: float = 2.0  # The typical gain counts this many times more while its place is untried,
    own_hope: float = 1.5  # or this many for a busy segment that has not tried it itself.
    to_disappoint: float = 150  # This much evidence at or over that place halves the hope,
    own_disappointment: float = 10  # and a segment's own counts this many times against its own.
    wariness: float = 0.7  # A place is lowered by this times the variance of the level.
    off_rung: float = 0.4  # A position keeps within this share of a step of the best tick or rung.
    widest: float = 0.4  # How far the probes lie from the position with no evidence,
    narrowest: float = 0.06  # and with plenty.
    to_narrow: float = 300  # They narrow by a power of the nearby evidence in units of this,
    narrowing_power: float = -0.25  # and this is the power.
    own_worth: float = 30.0  # A segment's own evidence counts this many times.
    most_borrowed: float = 25_000  # The most evidence that the other segments can supply.

    # Segments that do not sell
    dry: float = 6.0  # With this many expected sales missing, a segment stays where it is,
    search: float = 3.0  # and its low probe falls by this factor in each round,
    deepest: float = 0.001  # down to this multiple of its floor.


C = PoolConstants()


COMPARISONS, POOLED_ROUNDS = 6, 14
"""How many comparisons of two floors a lane keeps for the pool, and how many rounds' prices."""


class Slope(IntEnum):
    """One comparison of two floors. `PAID` and `SOLD` are changes for each log of the floor."""

    WEIGHT = 0
    LOW = 1
    HIGH = 2
    PAID = 3
    SOLD = 4


@dataclass(frozen=True, eq=False)
class Pool:
    """What lanes know that they can share. Prices are logs, less the `days` entry of their round.

    `days` has how dear each of the latest rounds was over all lanes, the newest last. `level` is a
    lane's median top bid, by its own evidence alone, and `certainty` one over its variance.
    `counts` (4, lanes) has the sales, and those at or near the floor, each beside the number that a
    typical market would give. `missed` is the number of sales that were expected since a lane's
    last one. `slopes` is (fields, lanes, `COMPARISONS`).
    """

    days: Floats
    level: Floats
    certainty: Floats
    counts: Floats
    missed: Floats
    slopes: Floats

    @staticmethod
    def empty(lanes: int) -> "Pool":
        slopes = np.zeros((len(Slope), lanes, COMPARISONS))
        level, certainty, missed = np.zeros((3, lanes))
        return Pool(np.zeros(POOLED_ROUNDS), level, certainty, np.zeros((4, lanes)), missed, slopes)

    def take(self, lanes: Ints) -> "Pool":
        own = (self.level, self.certainty, self.counts, self.missed)
        level, certainty, counts, missed = (each[..., lanes] for each in own)
        return Pool(self.days, level, certainty, counts, missed, self.slopes[:, lanes])

    def without(self, lanes: Flags) -> "Pool":
        """With nothing known of these lanes."""
        own = (self.level, self.certainty, self.counts, self.missed)
        level, certainty, counts, missed = (np.where(lanes, 0.0, each) for each in own)
        slopes = np.where(lanes[:, None], 0.0, self.slopes)
        return Pool(self.days, level, certainty, counts, missed, slopes)


_TYPICAL_BEST = 0.35


def _typical_paid(place: Floats) -> Floats:
    """Revenue from an auction with a bidder, in levels. A floor near the level adds a little."""
    return logistic((1.25 - place) / 0.25) + _typical_gain(place)


def _typical_gain(place: Floats) -> Floats:
    return 0.1 * np.exp(-0.5 * ((place - _TYPICAL_BEST) / 0.4) ** 2)


def _typical_sold(place: Floats) -> Floats:
    """The share of auctions with a bidder that sell."""
    return logistic((0.65 - place) / 0.36)


def _typical_bunched(place: Floats) -> Floats:
    """The share of sales that are at or near the floor."""
    return logistic((place - 0.05) / 0.33)


_LEAST_RUN = 3
_TINY = 1e-12


def with_levels(pool: Pool, sample: Sample) -> Pool:
    """After one more round. A segment whose prices have jumped takes its past floors along."""
    usual = recent_days(pool.days).mean()
    seen, precision = _seen_levels(sample, np.where(pool.certainty > 0, pool.level + usual, np.nan))
    joint = precision * pool.certainty / (precision + pool.certainty + _TINY)
    day = usual + joint @ (seen - pool.level - usual) / (joint.sum() + C.day_spread**-2)
    day = _robust_mean(seen - pool.level, joint, day, usual)
    news = seen - day - pool.level
    # Bids have long tails, so among many thin segments some always have one that is far out.
    sales = (sample.sell_through * sample.auctions).sum(axis=1)
    jumped = (joint * news**2 > C.surprise**2) & (sales >= C.sales_to_jump)
    certainty = np.where(jumped, 0.0, pool.certainty / (1 + pool.certainty * C.level_drift**2))
    move = news * precision / (certainty + precision + _TINY)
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


def _robust_mean(news: Floats, joint: Floats, day: float, usual: float) -> float:
    for _ in range(3):
        weight = joint / (1 + joint * (news - day) ** 2 / C.surprise**2)
        day = usual + weight @ (news - usual) / (weight.sum() + C.day_spread**-2)
    return day


def recent_days(days: Floats) -> Floats:
    """The rounds that the next may be like: the last week, or those since a lasting change."""
    for count in range(_LEAST_RUN, WEEK):
        since, before = days[-count:], days[-count - WEEK : -count]
        if max(since.min() - before.max(), before.min() - since.max()) > C.day_margin:
            return since
    return days[-WEEK:]


def borrowed_levels(pool: Pool, start: Floats, keys: Sequence[Ints]) -> tuple[Floats, Floats]:
    """Each level and its variance, where little evidence leans on the other segments.

    They say how levels go with the log of the `start`, and with each column of `keys`.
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


def _seen_levels(sample: Sample, expected: Floats) -> tuple[Floats, Floats]:
    """What this round alone says of each level, and one over its variance."""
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


_FIRST, _SECOND = np.triu_indices(COMPARISONS + 1, 1)
_NOTHING = 1e-30


def with_evidence(pool: Pool, sample: Sample, level: Floats, fading: float) -> Pool:
    """After one more round, whose entry in `days` is there already. The past is times `fading`."""
    day, floors = pool.days[-1], np.log(sample.floors)
    place = floors - (level + day)[:, None]
    sales = sample.sell_through * sample.auctions
    near = sample.mean((sample.paid > 0) & (sample.paid <= BAND * sample.floor)) * sample.auctions
    counts = [sales, sample.auctions * _typical_sold(place), near, sales * _typical_bunched(place)]

    cap = C.cap * np.maximum(1.5 * np.exp(level + day), sample.floors[:, HIGH])
    paid = sample.mean(np.minimum(sample.paid, sample.spread(cap.repeat(2)))) * np.exp(-day)
    newest = _comparison(floors - day, sample.auctions, paid, sample.sell_through)
    slopes = np.concatenate([pool.slopes, newest[..., None]], axis=-1)
    slopes[Slope.WEIGHT, :, :-1] *= fading
    return replace(
        pool, counts=pool.counts * fading + np.sum(counts, axis=-1), slopes=_one_fewer(slopes)
    )


def with_history(pool: Pool, lanes: SegmentStates) -> Pool:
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
    found[Slope.WEIGHT] = gap**2 * auctions.prod(axis=1) / (auctions.sum(axis=1) + _NOTHING)
    found[Slope.LOW], found[Slope.HIGH] = floors.T
    for field, mean in ((Slope.PAID, paid), (Slope.SOLD, sold)):
        found[field] = (mean[:, HIGH] - mean[:, LOW]) / np.where(gap > 0, gap, np.inf)
    return found


def _one_fewer(slopes: Floats) -> Floats:
    """With the two comparisons of each lane that lose least by it, by Ward's criterion, as one."""
    lightness, lanes = 1 / (slopes[Slope.WEIGHT] + _NOTHING), np.arange(slopes.shape[1])
    distance = sum(
        (ends[:, _FIRST] - ends[:, _SECOND]) ** 2 for ends in slopes[Slope.LOW : Slope.HIGH + 1]
    )
    pair = np.argmin(distance / (lightness[:, _FIRST] + lightness[:, _SECOND]), axis=1)
    kept, freed = slopes[:, lanes, _FIRST[pair]], slopes[:, lanes, _SECOND[pair]]
    weight = kept[Slope.WEIGHT] + freed[Slope.WEIGHT]
    merged = kept + (freed - kept) * (freed[Slope.WEIGHT] / (weight + _NOTHING))
    merged[Slope.WEIGHT] = weight
    slopes[:, lanes, _SECOND[pair]] = slopes[:, :, -1]
    slopes[:, lanes, _FIRST[pair]] = merged
    return slopes[:, :, :-1]


_KNOTS = C.first_knot + C.knot_spacing * np.arange(C.knots)
_PLACES = np.arange(C.lowest, _KNOTS[-1], C.spacing)
_REACH = np.minimum(np.exp(C.reach * _KNOTS), 1.5)
"""A floor far under the bids can change little."""

_ALIKE = 0.9 * np.exp(-0.5 * ((_KNOTS[:, None] - _KNOTS) / C.smoothness) ** 2)
_STEPS = np.outer(_REACH, _REACH) * (_ALIKE + 0.1 * np.eye(C.knots))
_SALES_TO_TRUST = 20


@dataclass(frozen=True, eq=False)
class SharedCurves:
    """`heights` is (lanes, knots, 2): the steps of revenue, and of sell-through.

    `places` and `evidence` are (lanes, comparisons), and say where each was made and its weight.
    """

    heights: Floats
    places: Floats
    evidence: Floats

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
        root = np.sqrt(evidence / (1 + evidence * C.slack**2))[..., None]
        # A lane with a wrong level shows a slope that no market has. Where few others have tried
        # that place, it alone would bend the curve of them all.
        most = C.surprise + C.steepest * root
        seen = np.clip(np.stack([paid, sold], axis=-1) * root, -most, most)
        heights = _heights(basis * root, seen, bunching)
        return SharedCurves(heights, (low + high) / 2, evidence)

    def revenue(self, days: Floats, value: Floats) -> Floats:
        """(lanes, places), over such days. An unsold auction earns `value` levels."""
        places, dear = _PLACES - days[:, None], np.exp(days)[:, None]
        steps = _steps(places)
        curve = self.heights[..., 0] @ (steps * dear[..., None]).mean(axis=0).T
        # Without hope, a little bad luck at low floors would keep the better ones untried for good.
        # A lane has its own hope too, if it is busy enough to put that to the test.
        tried = (self.evidence * _closeness(np.minimum(self.places - _TYPICAL_BEST, 0))).sum(axis=1)
        busy = 1 - _untried(self.evidence.sum(axis=1))
        own_hope = C.own_hope * busy * _untried(tried * C.own_disappointment)
        hope = np.maximum(C.hope * _untried(tried.sum()), own_hope)
        curve += (_typical_paid(places) * dear).mean(axis=0)
        curve += hope[:, None] * (_typical_gain(places) * dear).mean(axis=0)
        if value.any():
            sold = self.heights[..., 1] @ steps.mean(axis=0).T + _typical_sold(places).mean(axis=0)
            curve -= value[:, None] * np.minimum.accumulate(sold, axis=1)
        return curve

    def widths(self, place: Floats) -> Floats:
        """Probes narrow as evidence near their place adds up, a lane's own or borrowed."""
        own = (self.evidence * _closeness(self.places - place[:, None])).sum(axis=1)
        cells = np.clip(np.rint((self.places - C.lowest) / C.spacing), 0, len(_PLACES) - 1)
        lent = sum_by(cells.astype(np.int64).ravel(), self.evidence.ravel(), len(_PLACES))
        lent = np.interp(place, _PLACES, _closeness(_PLACES[:, None] - _PLACES) @ lent)
        borrowed = np.clip(lent - own, 0, C.most_borrowed)
        narrowing = (1 + (C.own_worth * own + borrowed) / C.to_narrow) ** C.narrowing_power
        return np.maximum(C.widest * narrowing, C.narrowest)


def peak(curve: Floats) -> Floats:
    """The place of each row's highest point, refined by a parabola through its neighbours."""
    best, shift = refined_peaks(curve, np.argmax(curve, axis=1))
    return _PLACES[best] + C.spacing * shift


def height(curve: Floats, places: Floats) -> Floats:
    """Each row's values at its own places."""
    return between_columns(curve, (places - C.lowest) / C.spacing)


def fill_of(pool: Pool) -> Floats:
    """Each lane's share of auctions with a bidder."""
    sales, typical_sales = pool.counts[:2]
    usual = (sales.sum() + 1) / (typical_sales.sum() + 1)
    return np.minimum((sales + _SALES_TO_TRUST) / (typical_sales + _SALES_TO_TRUST / usual), 1)


def _heights(basis: Floats, seen: Floats, bunching: Floats) -> Floats:
    """The posterior mean, from (lanes, comparisons, any) arrays whose noise has a variance of 1."""
    size = C.knots
    own = (basis.reshape(-1, size) @ (C.own**2 * _STEPS)).reshape(basis.shape)
    unexplained = np.linalg.inv(own @ basis.mT + np.eye(basis.shape[1]))
    flat, weighted = basis.reshape(-1, size), (unexplained @ basis).reshape(-1, size).T
    # The second shared curve has the same steps as the first, times each lane's bunching.
    times = bunching.repeat(basis.shape[1])
    plain, mixed, squared = (weighted * times**power @ flat for power in range(3))
    prior = np.kron(np.diag([C.shared**2, C.by_bunching**2]), _STEPS)
    mean = np.zeros((2 * C.knots, 2))
    mean[C.knots :] = C.bunching_gain * _REACH[:, None] * (_KNOTS[:, None] < 1.2)
    normal = prior @ np.block([[plain, mixed], [mixed, squared]]) + np.eye(2 * size)
    shown = np.vstack([weighted @ (seen.reshape(-1, 2) * times[:, None] ** n) for n in range(2)])
    common = np.linalg.solve(normal, prior @ shown + mean)
    shared = common[:size] + bunching[:, None, None] * common[size:]
    return shared + own.mT @ (unexplained @ (seen - basis @ shared))


def _steps(place: Floats) -> Floats:
    return 0.5 * np.tanh((place[..., None] - _KNOTS) / C.step_width)


def _untried(evidence: Floats) -> Floats:
    return 1 / (1 + evidence / C.to_disappoint)


def _closeness(distance: Floats) -> Floats:
    return np.exp(-0.5 * (distance / C.knot_spacing) ** 2)


@dataclass(frozen=True, eq=False)
class Traits:
    """Each lane's starting floor, the worth of its unsold auctions, and its code under each key."""

    start: Floats
    value: Floats
    keys: Sequence[Ints]


def pooled_start(lanes: SegmentStates) -> tuple[SegmentStates, Pool]:
    wide = np.full_like(lanes.width, C.widest)
    return replace(lanes, width=wide, history=lanes.history[:, :, :0]), Pool.empty(len(wide))


def pooled_step(
    learner: Learner,
    lanes: SegmentStates,
    pool: Pool,
    samples: Sequence[Sample],
    traits: Traits,
    moves: Flags,
) -> tuple[SegmentStates, Pool]:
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


def _within_reach(learner: Learner, lanes: SegmentStates, wanted: Floats, value: Floats) -> Floats:
    """A lane is not held fast before its probes have looked at the rung that it cannot reach."""
    moved = learner.moved(lanes, wanted, lanes.width, True, value)
    way, before = moved.position - lanes.reserve, lanes.position - lanes.reserve
    unseen = (learner.change_needed(moved) > 0) & (way * before <= 0)
    return np.where(unseen, lanes.reserve + 2 * C.off_rung * way, moved.position)


def _after(
    pool: Pool, sample: Sample, lanes: SegmentStates, traits: Traits, fading: float
) -> tuple[Pool, Floats, Floats]:
    """The pool with one more sample, and each lane's level with its variance."""
    pool = with_levels(pool, sample)
    level, variance = np.log(lanes.position) - pool.days[-1], np.zeros_like(lanes.position)
    if pool.certainty.any():
        level, variance = borrowed_levels(pool, np.log(traits.start), traits.keys)
    place = np.log(sample.floors) - (level + pool.days[-1])[:, None]
    expected = fill_of(pool) * (sample.auctions * _typical_sold(place)).sum(axis=1)
    missed = np.where(sample.sell_through.any(axis=1), 0.0, pool.missed + expected)
    # A lane that has run dry says nothing of the shape of a market.
    telling = replace(sample, auctions=sample.auctions * (missed < C.dry)[:, None])
    return with_evidence(replace(pool, missed=missed), telling, level, fading), level, variance
