"""Estimates first-price floors from a log that ran with none, under an assumed bidder response.

Each segment's top two bids go into a histogram. From that follows the gain of every floor under
each response, and the chosen floor lies just below the peak of that gain.

In equilibrium, a first-price auction earns what a second-price one would on the same values, so the
gain follows from the values behind the bids. Those are estimated in two ways. *Constant shading*
takes every bid to be the same share of its value, namely the mean second bid over the mean top bid,
which holds even if auctions differ in price level. *Varying shading* lets the share depend on the
bid, as Guerre, Perrigne and Vuong (2000) do, and is misled where auctions differ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache, cached_property, partial

import numpy as np

from reservekit.core.arrays import Floats, Ints, between_columns, round_sig, sum_by
from reservekit.core.errors import InputError
from reservekit.market.auctions import UNNAMED, Auctions
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.market.tally import Tally, tally_log
from reservekit.solvers.first_price.learners.learner import LEAST_PRICE
from reservekit.solvers.first_price.options import CAUTIOUS, CAUTIOUS_LOSS, START_RESPONSES
from reservekit.solvers.guardrails import held_to_minimums

STEP, ASIDE = 0.02, 250
"""The price grid's spacing in logs, and its number of points on each side of a segment's level."""

PRICES: Floats = np.exp(np.arange(-ASIDE, ASIDE + 1) * STEP)

_BORROWED = 300
"""The weight, in auctions, of the pooled histogram in each segment's own histogram."""


@dataclass(frozen=True, eq=False)
class BidShares:
    """Histograms of the top and second bids, (segments, prices), as shares of auctions with a bid.

    An auction with only one bid adds nothing to `seconds`.
    """

    tops: Floats
    seconds: Floats


@dataclass(frozen=True, eq=False)
class Histograms:
    """Counts of each segment's top two bids, on a price grid centred on its typical top bid."""

    level: Ints  # The log of the segment's typical top bid, in units of `STEP`.
    weight: Floats  # The total weight of its auctions with a bid,
    count: Floats  # and their number.
    tally: Tally  # Its prices are indices into `PRICES`, to which bids are rounded down.

    @staticmethod
    def of(log: AuctionLog) -> "Histograms":
        weight, count, logs, squares = log.total(_moments)
        if not weight.any():
            raise InputError("no auction in the log has a bid", "Check --bid-col or --top-col.")
        level = np.rint(_shrunk_levels(weight, count, logs, squares) / STEP).astype(np.int64)
        return Histograms(level, weight, count, tally_log(log, partial(_on_grid, level)))

    @cached_property
    def overall(self) -> BidShares:
        place, total = self.tally.price.astype(np.int64), self.tally.tops.sum()
        both = (self.tally.tops, self.tally.seconds)
        return BidShares(*(sum_by(place, each, len(PRICES))[None] / total for each in both))

    def shares(self, first: int, count: int) -> BidShares:
        """Return bid histograms for a range of segments, shrunk towards the whole log's."""
        own, rows = self.tally.groups(first, count), slice(first, first + count)
        trust = (self.count[rows] / (self.count[rows] + _BORROWED))[:, None]
        dense = np.zeros((2, count, len(PRICES)))
        dense[:, own.group, own.price.astype(np.int64)] = own.tops, own.seconds
        dense *= trust / np.maximum(self.weight[rows], 1e-300)[:, None]
        tops, seconds = dense + (1 - trust) * np.array([self.overall.tops, self.overall.seconds])
        return BidShares(tops, seconds)


def _moments(batch: Auctions) -> Floats:
    weight = batch.weight * (batch.top > 0)
    logs = np.log(np.where(weight > 0, batch.top, 1.0))
    terms = (weight, weight > 0, weight * logs, weight * logs**2)
    return np.array([sum_by(batch.segment, term, batch.names.segment_count) for term in terms])


def _shrunk_levels(weight: Floats, count: Floats, logs: Floats, squares: Floats) -> Floats:
    """Return each segment's mean log top bid, shrunk towards the overall mean if it is noisy."""
    seen = count > 0
    mean = logs / np.where(seen, weight, 1.0)
    spread = count @ (squares / np.where(seen, weight, 1.0) - mean**2)
    within = max(float(spread) / max(int(count.sum() - seen.sum()), 1), 1e-9)
    between = max(mean[seen].var() - (within / count[seen]).mean(), 1e-3)
    usual = mean[seen].mean()
    return usual + (mean - usual) * count / (count + within / between)


def _on_grid(level: Ints, batch: Auctions) -> Tally:
    kept = (batch.top > 0) & (batch.weight > 0)
    own = batch.segment[kept], batch.top[kept], batch.second[kept], batch.weight[kept]
    bids = Tally.of_sales(*own)
    place = np.floor(np.log(bids.price) / STEP + 1e-9) - level[bids.group] + ASIDE
    return Tally.of(bids.group, np.clip(place, 0, 2 * ASIDE), bids.tops, bids.seconds)


_LEAST_SHADING = 1 / 3
_BANDWIDTH = 0.15
_FEWEST_ABOVE = 0.05
_INDICES = np.arange(len(PRICES))


@dataclass(frozen=True, eq=False)
class Gains:
    """What a floor gains per auction with a bid, under each assumed response of the bidders.

    Each array is (segments, prices), in multiples of the segment's typical top bid.
    """

    none: Floats  # If no bid changes.
    perfect: Floats  # If bids rise to the floor wherever the value allows.
    constant: Floats  # In equilibrium, by constant shading,
    varying: Floats  # and by varying shading.
    perfect_sold: Floats  # The share of auctions that still sell under `perfect`,
    constant_sold: Floats  # and under constant shading.
    revenue: Floats  # The revenue with no floor, repeated at every price.

    def under(self, response: str) -> Floats:
        """Return the gains for a bidder response. `equilibrium` takes the lower estimate."""
        if response == "equilibrium":
            return np.minimum(self.constant, self.varying)
        return self.perfect if response == "perfect" else self.none


def with_rivals(bids: BidShares, bidders: int | None) -> BidShares:
    """Replace the second bids with those that `bidders` identical bidders imply, unless None."""
    if bidders is None:
        return bids
    one = np.cumsum(bids.tops, axis=1).clip(0, 1) ** (1 / bidders)
    under = one**bidders + bidders * (1 - one) * one ** (bidders - 1)
    return BidShares(bids.tops, np.diff(under, axis=1, prepend=0))


def constant_shading(bids: BidShares) -> Floats:
    return np.clip((bids.seconds @ PRICES) / (bids.tops @ PRICES), _LEAST_SHADING, 1)


def gains_of(bids: BidShares, shading: float, value: Floats) -> Gains:
    """Compute the gain of every candidate floor, under each way that bidders may respond.

    Bidders who rise to meet a floor are taken to bid the share `shading` of their value without
    one. An unsold auction earns `value` times the segment's typical top bid.
    """
    tops, seconds = _sum_below(bids.tops), _sum_below(bids.seconds)
    paid, rivals = _sum_below(bids.tops * PRICES), _sum_below(bids.seconds * PRICES)
    revenue, value = (bids.tops @ PRICES)[:, None], value[:, None]
    # The share of auctions in which exactly one bid reaches each price.
    alone = np.maximum(1 - bids.seconds.sum(axis=1, keepdims=True) + seconds - tops, 0)

    unable = _shifted(tops, np.full(len(tops), shading))
    share = constant_shading(bids)
    unsold = _shifted(tops, share)
    constant = PRICES * _shifted(alone, share) - _shifted(rivals, share) / share[:, None]
    # Where the shading was clipped to its minimum, the second values are less than what is paid.
    shortfall = 1 - (bids.seconds @ PRICES / share)[:, None] / revenue
    constant += value * unsold - shortfall * _shifted(paid, share)
    none = value * tops - paid
    return Gains(
        none=none,
        perfect=PRICES * (tops - unable) - paid + value * unable,
        constant=constant,
        varying=_varying_gain(bids, alone, none, tops, constant),
        perfect_sold=1 - unable,
        constant_sold=1 - unsold,
        revenue=revenue.repeat(len(PRICES), axis=1),
    )


def _varying_gain(
    bids: BidShares, alone: Floats, lost: Floats, tops: Floats, constant: Floats
) -> Floats:
    """Estimate each floor's gain in equilibrium, if the ratio of bid to value varies with the bid.

    A floor equal to one bidder's value loses all lower bids, and makes a lone higher bidder pay
    more. Where bids are too rare to estimate this, the fixed-ratio estimate `constant` is kept.
    """
    # Take each bin's mean, to match the histogram of second bids.
    middle = alone + (bids.seconds - bids.tops) / 2
    density = bids.seconds @ _kernel() / STEP
    markup = np.maximum(middle @ _kernel(), 0) / np.maximum(density, 1e-12)
    usable = tops < 1 - _FEWEST_ABOVE
    values = np.where(usable, PRICES * (1 + markup), np.inf)
    # A higher bid cannot come from a lower value, so values are lowered until they ascend.
    values = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    found = constant.copy()
    for row, keep in enumerate(usable & (tops > 0)):
        if keep.any():
            own = values[row, keep]
            gain = alone[row, keep] * (own - PRICES[keep]) + lost[row, keep]
            known = PRICES[: np.searchsorted(PRICES, own[-1])]
            found[row, : len(known)] = np.interp(known, [0, *own], [0, *gain])
    return found


def _sum_below(values: Floats) -> Floats:
    return np.cumsum(values, axis=1) - values


def _shifted(values: Floats, share: Floats) -> Floats:
    """Interpolate each row, a function of price, at `share` times each price on the grid."""
    return between_columns(values, _INDICES + np.log(share)[:, None] / STEP)


@cache
def _kernel() -> Floats:
    weights = np.exp(-0.5 * ((_INDICES[:, None] - _INDICES) * STEP / _BANDWIDTH) ** 2)
    weights[weights < 1e-6] = 0
    return weights / weights.sum(axis=0)


MULTIPLES: Floats = np.arange(1, 76) / 50

_NEAR_THE_PEAK = 0.995
_AGREEMENT = 0.9
"""A floor is kept if, by varying shading, it has at least this share of the best gain."""

_HARMLESS = 1e-4
"""A share of revenue that is small enough to ignore."""

_RISKS = np.append(CAUTIOUS_LOSS * 0.93 ** np.arange(32), _HARMLESS)
"""The shares of its revenue that a segment may risk, in the order in which they are tried."""

_BIDS_TO_TRUST = 5
_LEAST_SOLD = 0.1
_FEW_RIVALS = 0.02
_USUAL_BIDDERS = 2
_AT_ONCE = 500
_Batches = Iterator[tuple[slice, Gains]]


@dataclass(frozen=True, eq=False)
class Start:
    """The starting floors that `solve_start` chose, and their estimated gains."""

    table: ReserveTable
    reserves: Floats  # The floor that applies to each of the log's segments.
    gains: dict[str, Floats]  # By response, the log's gain at `MULTIPLES` of those floors.
    bidders: int | None  # The number assumed, or None if the log's own second bids were used.
    shading: float  # The bid as a share of the value that the equilibrium implies.


def _gains_in_batches(
    bids: Histograms, bidders: int | None, shading: float, seller_value: float
) -> _Batches:
    for first in range(0, len(bids.level), _AT_ONCE):
        level = bids.level[rows := slice(first, first + _AT_ONCE)]
        shares = with_rivals(bids.shares(first, len(level)), bidders)
        yield rows, gains_of(shares, shading, seller_value / np.exp(level * STEP))


def solve_start(
    log: AuctionLog, spec: FitSpec, response: str, shading: float, bidders: int | None
) -> Start:
    """Choose a starting floor for each segment, and a fallback floor from the whole log."""
    bids = Histograms.of(log)
    if bidders is None and bids.overall.seconds.sum() < _FEW_RIVALS:
        bidders = _USUAL_BIDDERS
    batches = partial(_gains_in_batches, bids, bidders, shading, spec.seller_value)
    steps = np.arange(bids.level.min() - ASIDE, bids.level.max() + ASIDE + 1)
    own, whole = [], np.zeros((len(fields(Gains)), 1, len(steps)))
    for rows, gains in batches():
        own.append(bids.level[rows] - ASIDE + _candidates(gains, response, bids.count[rows]))
        whole[:, 0] += _summed_gains(gains, bids.level[rows], bids.weight[rows], steps)
    fallback = steps[_candidates(Gains(*whole / bids.weight.sum()), response, bids.count.sum())]

    segment = np.arange(len(bids.level))
    kept = log.names.may_have_row(segment) & (bids.count > 0) & bool(log.names.by)
    kept &= log.segment_sizes >= spec.min_auctions
    minimums = spec.limits.minimums_for(log.names.keys(segment), len(segment))
    # Thin segments borrow their shape or their floor, so the loss is checked on the log's own bids.
    for choice in np.hstack([*own, fallback]):
        reserves = _allowed(np.exp(choice * STEP), spec)
        served = np.maximum(np.where(kept, reserves[:-1], reserves[UNNAMED]), minimums)
        if _loss(bids, served, spec.seller_value) <= CAUTIOUS_LOSS:
            break
    listed = np.append(segment[kept], UNNAMED)
    sizes = np.append(log.segment_sizes, log.count)
    table = ReserveTable.from_codes(
        log.names, "first-price", listed, None, reserves[listed], sizes[listed]
    )
    table = held_to_minimums(table, spec.limits.minimums)
    implied = float(constant_shading(with_rivals(bids.overall, bidders))[0])
    return Start(table, served, _gains_at(bids, batches(), served), bidders, implied)


def _candidates(gains: Gains, response: str, count: Floats) -> Ints:
    """Return candidate floors as indices into the price grid, with one column per segment.

    There is one row, unless `response` is `cautious`. Then each row risks less than the one before.
    """
    if response != CAUTIOUS:
        return _best_floor(gains, response)[None]
    # A level estimated from few bids overfits them, so a thin segment risks less.
    stake = gains.revenue * np.reshape(count / (count + _BIDS_TO_TRUST), (-1, 1))
    within = [(gains.none >= -risk * stake).sum(axis=1) - 1 for risk in _RISKS]
    return np.minimum(_best_floor(gains, "equilibrium"), within)


def _loss(bids: Histograms, reserves: Floats, seller_value: float) -> float:
    """Return the largest share of revenue that these floors can lose if no bid changes."""
    tally = bids.tally
    bid = np.exp((bids.level[tally.group] - ASIDE + tally.price) * STEP)
    lost = (bid < reserves[tally.group] * (1 - 1e-9)) * (bid * np.exp(STEP) - seller_value)
    return float(tally.tops @ lost / (tally.tops @ bid))


def _best_floor(gains: Gains, response: str) -> Ints:
    """Return the grid index of each best floor, or of the highest loss-free floor if higher."""
    negligible = _HARMLESS * gains.revenue[:, :1]
    harms = gains.none < gains.none.max(axis=1, keepdims=True) - negligible
    harms &= np.arange(harms.shape[1]) > gains.none.argmax(axis=1)[:, None]
    safe = np.where(harms.any(axis=1), harms.argmax(axis=1), gains.none.argmax(axis=1) + 1) - 1
    if response == "none":
        return safe
    if response == "perfect":
        return np.maximum(safe, _below_peak(gains.perfect, gains.perfect_sold, negligible))
    constant = _below_peak(gains.constant, gains.constant_sold, negligible)
    varying = _below_peak(gains.varying, gains.constant_sold, negligible)
    rows = np.arange(len(safe))
    disagree = gains.varying[rows, constant] < _AGREEMENT * gains.varying[rows, varying]
    return np.maximum(safe, np.where(disagree, np.minimum(constant, varying), constant))


def _below_peak(gain: Floats, sold: Floats, negligible: Floats) -> Ints:
    """Return the index of the lowest floor that sells enough and has nearly the best gain."""
    gain = np.where(sold >= _LEAST_SOLD, gain, -np.inf)
    peak = gain.max(axis=1, keepdims=True)
    return np.argmax((gain >= _NEAR_THE_PEAK * peak) & (peak > negligible), axis=1)


def _summed_gains(gains: Gains, level: Ints, weight: Floats, steps: Ints) -> Floats:
    """Sum each field of `gains` over the segments, on one common grid of absolute prices."""
    place = (level[:, None] - ASIDE - steps[0] + np.arange(len(PRICES))).ravel()
    sums = []
    for name, values in vars(gains).items():
        scale = weight if name.endswith("sold") else weight * np.exp(level * STEP)
        changes = np.diff(values, axis=1, prepend=values[:, :1]) * scale[:, None]
        sums.append(values[:, 0] @ scale + np.cumsum(sum_by(place, changes.ravel(), len(steps))))
    return np.array(sums)


def _allowed(reserves: Floats, spec: FitSpec) -> Floats:
    """Round reserves down to allowed prices, but not to 0, since tuning moves them by ratios."""
    window = spec.limits.window(max(spec.seller_value, LEAST_PRICE), np.zeros(1))
    if spec.limits.tick is None and not spec.limits.ladder:
        digit = 10.0 ** (np.floor(np.log10(reserves)) - 2)
        reserves = round_sig(np.floor(reserves / digit + 1e-9) * digit)
    return np.clip(spec.limits.round_down(reserves), window.low, window.high)


def _gains_at(bids: Histograms, batches: _Batches, reserves: Floats) -> dict[str, Floats]:
    """Return, by bidder response, the log's total gain at a range of multiples of `reserves`."""
    totals = {response: np.zeros(len(MULTIPLES)) for response in START_RESPONSES}
    for rows, gains in batches:
        level = bids.level[rows]
        place = np.log(reserves[rows, None] * MULTIPLES) / STEP - level[:, None] + ASIDE
        nearest = np.clip(np.rint(place), 0, 2 * ASIDE).astype(np.int64)
        scale = bids.weight[rows] * np.exp((level + 0.5) * STEP)
        for response, total in totals.items():
            total += scale @ np.take_along_axis(gains.under(response), nearest, axis=1)
    return totals
