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
"""The log of the ratio of one price to the next, and how many lie on each side of the level."""

PRICES: Floats = np.exp(np.arange(-ASIDE, ASIDE + 1) * STEP)

_BORROWED = 300
"""Each segment is given this many auctions' worth of the shape that all of them have."""


@dataclass(frozen=True, eq=False)
class BidShares:
    """`tops` and `seconds` are (segments, prices), as shares of the auctions that have a bid.

    An auction with one bid has no entry in `seconds`.
    """

    tops: Floats
    seconds: Floats


@dataclass(frozen=True, eq=False)
class Histograms:
    """For each segment: its `level` in steps, and the weight and number of auctions with a bid.

    The prices of `tally` are places in `PRICES`, to which bids are rounded down.
    """

    level: Ints
    weight: Floats
    count: Floats
    tally: Tally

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
        """Of these segments, where thin ones lean on the rest."""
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
    """Each segment's mean log top bid, drawn towards the others' as far as it is in doubt."""
    seen = count > 0
    mean = logs / np.where(seen, weight, 1.0)
    spread = count @ (squares / np.where(seen, weight, 1.0) - mean**2)
    within = max(float(spread) / max(int(count.sum() - seen.sum()), 1), 1e-9)
    between = max(mean[seen].var() - (within / count[seen]).mean(), 1e-3)
    usual = mean[seen].mean()
    return usual + (mean - usual) * count / (count + within / between)


def _on_grid(level: Ints, batch: Auctions) -> Tally:
    kept = (batch.top > 0) & (batch.weight > 0)
    bids = Tally.of_sales(
        batch.segment[kept], batch.top[kept], batch.second[kept], batch.weight[kept]
    )
    place = np.floor(np.log(bids.price) / STEP + 1e-9) - level[bids.group] + ASIDE
    return Tally.of(bids.group, np.clip(place, 0, 2 * ASIDE), bids.tops, bids.seconds)


_LEAST_SHADING = 1 / 3
_BANDWIDTH = 0.15
_FEWEST_ABOVE = 0.05
_PLACES = np.arange(len(PRICES))


@dataclass(frozen=True, eq=False)
class Gains:
    """Each is (segments, prices), in multiples of the segment's level.

    `even` and `uneven` are the two readings of the equilibrium, and `even_sold` and `perfect_sold`
    the shares that still sell. `revenue` is that with no floor, and is the same at every price.
    """

    none: Floats
    perfect: Floats
    even: Floats
    uneven: Floats
    perfect_sold: Floats
    even_sold: Floats
    revenue: Floats

    def under(self, response: str) -> Floats:
        """The equilibrium's is the lesser of its two readings."""
        if response == "equilibrium":
            return np.minimum(self.even, self.uneven)
        return self.perfect if response == "perfect" else self.none


def with_rivals(bids: BidShares, bidders: int) -> BidShares:
    """With the second bids that this many like bidders would make, given the top ones."""
    one = np.cumsum(bids.tops, axis=1).clip(0, 1) ** (1 / bidders)
    under = one**bidders + bidders * (1 - one) * one ** (bidders - 1)
    return BidShares(bids.tops, np.diff(under, axis=1, prepend=0))


def even_shading(bids: BidShares) -> Floats:
    return np.clip((bids.seconds @ PRICES) / (bids.tops @ PRICES), _LEAST_SHADING, 1)


def gains_of(bids: BidShares, shading: float, value: Floats) -> Gains:
    """`shading` is for the perfect response. An unsold auction earns `value` levels."""
    tops, seconds, paid, rivals = (
        _under(each)
        for each in (bids.tops, bids.seconds, bids.tops * PRICES, bids.seconds * PRICES)
    )
    revenue, value = (bids.tops @ PRICES)[:, None], value[:, None]
    # The share of auctions in which exactly one bid reaches each price.
    alone = np.maximum(1 - bids.seconds.sum(axis=1, keepdims=True) + seconds - tops, 0)

    unable = _shifted(tops, np.full(len(tops), shading))
    share = even_shading(bids)
    unsold = _shifted(tops, share)
    even = PRICES * _shifted(alone, share) - _shifted(rivals, share) / share[:, None]
    # Where the share was held to its least, the second values fall short of what is paid.
    shortfall = 1 - (bids.seconds @ PRICES / share)[:, None] / revenue
    even += value * unsold - shortfall * _shifted(paid, share)
    none = value * tops - paid
    return Gains(
        none=none,
        perfect=PRICES * (tops - unable) - paid + value * unable,
        even=even,
        uneven=_uneven(bids, alone, none, tops, even),
        perfect_sold=1 - unable,
        even_sold=1 - unsold,
        revenue=revenue.repeat(len(PRICES), axis=1),
    )


def _uneven(bids: BidShares, alone: Floats, lost: Floats, tops: Floats, even: Floats) -> Floats:
    """A floor at the value behind a bid loses the lower bids, and each lone higher one pays more.

    It is `even` beyond the bids that are common enough to tell.
    """
    # Means over the width of a cell, as the counts of second bids are.
    middle = alone + (bids.seconds - bids.tops) / 2
    density = bids.seconds @ _kernel() / STEP
    markup = np.maximum(middle @ _kernel(), 0) / np.maximum(density, 1e-12)
    usable = tops < 1 - _FEWEST_ABOVE
    values = np.where(usable, PRICES * (1 + markup), np.inf)
    # A higher bid cannot come from a lower value, and the lower of two is the safer.
    values = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    found = even.copy()
    for row, keep in enumerate(usable & (tops > 0)):
        if keep.any():
            own = values[row, keep]
            gain = alone[row, keep] * (own - PRICES[keep]) + lost[row, keep]
            known = PRICES[: np.searchsorted(PRICES, own[-1])]
            found[row, : len(known)] = np.interp(known, [0, *own], [0, *gain])
    return found


def _under(values: Floats) -> Floats:
    """The sum over all lower prices."""
    return np.cumsum(values, axis=1) - values


def _shifted(values: Floats, share: Floats) -> Floats:
    """Each row's values at a share of each price."""
    return between_columns(values, _PLACES + np.log(share)[:, None] / STEP)


@cache
def _kernel() -> Floats:
    weights = np.exp(-0.5 * ((_PLACES[:, None] - _PLACES) * STEP / _BANDWIDTH) ** 2)
    weights[weights < 1e-6] = 0
    return weights / weights.sum(axis=0)


MULTIPLES: Floats = np.arange(1, 76) / 50

_NEAR_THE_PEAK = 0.995
_AGREEMENT = 0.9
"""A floor is accepted by the second reading of the equilibrium if it has this share of its gain."""

_HARMLESS = 1e-4
"""The share of revenue that is taken for nothing."""

_RISKS = np.append(CAUTIOUS_LOSS * 0.93 ** np.arange(32), _HARMLESS)
"""The shares of its revenue that each segment may put at risk, in the order that they are tried."""

_BIDS_TO_TRUST = 5
_LEAST_SOLD = 0.1
_FEW_RIVALS = 0.02
_USUAL_BIDDERS = 2
_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Start:
    """`reserves` has the floor that each of the log's segments meets.

    `gains` has the log's gain under each response at `MULTIPLES` of those floors. `bidders` is None
    if the second bids were the log's own, and `shading` is the share that the equilibrium implies.
    """

    table: ReserveTable
    reserves: Floats
    gains: dict[str, Floats]
    bidders: int | None
    shading: float


@dataclass(frozen=True, eq=False)
class _Market:
    bids: Histograms
    bidders: int | None
    shading: float
    seller_value: float

    def rivalled(self, shares: BidShares) -> BidShares:
        return shares if self.bidders is None else with_rivals(shares, self.bidders)

    def pieces(self) -> Iterator[tuple[slice, Gains]]:
        for first in range(0, len(self.bids.level), _AT_ONCE):
            level = self.bids.level[rows := slice(first, first + _AT_ONCE)]
            shares = self.rivalled(self.bids.shares(first, len(level)))
            yield rows, gains_of(shares, self.shading, self.seller_value / np.exp(level * STEP))


def solve_start(
    log: AuctionLog, spec: FitSpec, response: str, shading: float, bidders: int | None
) -> Start:
    """The `*` row has the one floor that would gain most over all segments."""
    bids = Histograms.of(log)
    if bidders is None and bids.overall.seconds.sum() < _FEW_RIVALS:
        bidders = _USUAL_BIDDERS
    market = _Market(bids, bidders, shading, spec.seller_value)
    steps = np.arange(bids.level.min() - ASIDE, bids.level.max() + ASIDE + 1)
    own, whole = [], np.zeros((len(fields(Gains)), 1, len(steps)))
    for rows, gains in market.pieces():
        own.append(bids.level[rows] - ASIDE + _choices(gains, response, bids.count[rows]))
        whole[:, 0] += _together(gains, bids.level[rows], bids.weight[rows], steps)
    fallback = steps[_choices(Gains(*whole / bids.weight.sum()), response, bids.count.sum())]

    segment = np.arange(len(bids.level))
    kept = log.names.may_have_row(segment) & (bids.count > 0) & bool(log.names.by)
    kept &= log.segment_sizes >= spec.min_auctions
    minimums = spec.limits.minimums_for(log.names.keys(segment), len(segment))
    # Thin segments borrow their shape or their floor, so the log's own bids have the last word.
    for choice in np.hstack([*own, fallback]):
        reserves = _allowed(np.exp(choice * STEP), spec)
        served = np.maximum(np.where(kept, reserves[:-1], reserves[UNNAMED]), minimums)
        if _loss(market, served) <= CAUTIOUS_LOSS:
            break
    listed = np.append(segment[kept], UNNAMED)
    sizes = np.append(log.segment_sizes, log.count)
    table = ReserveTable.from_codes(
        log.names, "first-price", listed, None, reserves[listed], sizes[listed]
    )
    table = held_to_minimums(table, spec.limits.minimums)
    implied = float(even_shading(market.rivalled(bids.overall))[0])
    return Start(table, served, _gains_at(market, served), bidders, implied)


def _choices(gains: Gains, response: str, count: Floats) -> Ints:
    """(choices, rows): places of floors. Only `cautious` has several, and they fall."""
    if response != CAUTIOUS:
        return _chosen(gains, response)[None]
    # A level that rests on few bids fits those better than it will fit the next ones.
    stake = gains.revenue * np.reshape(count / (count + _BIDS_TO_TRUST), (-1, 1))
    within = [(gains.none >= -risk * stake).sum(axis=1) - 1 for risk in _RISKS]
    return np.minimum(_chosen(gains, "equilibrium"), within)


def _loss(market: _Market, reserves: Floats) -> float:
    """The greatest share of the log's revenue that these floors can lose if no bid changes."""
    tally = market.bids.tally
    bid = np.exp((market.bids.level[tally.group] - ASIDE + tally.price) * STEP)
    lost = (bid < reserves[tally.group] * (1 - 1e-9)) * (bid * np.exp(STEP) - market.seller_value)
    return float(tally.tops @ lost / (tally.tops @ bid))


def _chosen(gains: Gains, response: str) -> Ints:
    """The place of each row's floor. It is never under the highest that harms nothing."""
    nothing = _HARMLESS * gains.revenue[:, :1]
    harms = gains.none < gains.none.max(axis=1, keepdims=True) - nothing
    harms &= np.arange(harms.shape[1]) > gains.none.argmax(axis=1)[:, None]
    safe = np.where(harms.any(axis=1), harms.argmax(axis=1), gains.none.argmax(axis=1) + 1) - 1
    if response == "none":
        return safe
    if response == "perfect":
        return np.maximum(safe, _low_side(gains.perfect, gains.perfect_sold, nothing))
    even, uneven = (
        _low_side(each, gains.even_sold, nothing) for each in (gains.even, gains.uneven)
    )
    at_even, at_own = (
        np.take_along_axis(gains.uneven, at[:, None], 1)[:, 0] for at in (even, uneven)
    )
    return np.maximum(safe, np.where(at_even < _AGREEMENT * at_own, np.minimum(even, uneven), even))


def _low_side(gain: Floats, sold: Floats, nothing: Floats) -> Ints:
    """A peak that rests on the few highest bids is passed over."""
    gain = np.where(sold >= _LEAST_SOLD, gain, -np.inf)
    peak = gain.max(axis=1, keepdims=True)
    return np.argmax((gain >= _NEAR_THE_PEAK * peak) & (peak > nothing), axis=1)


def _together(gains: Gains, level: Ints, weight: Floats, steps: Ints) -> Floats:
    """Each field's sum over these segments, on one grid of prices for all of them."""
    place = (level[:, None] - ASIDE - steps[0] + np.arange(len(PRICES))).ravel()
    sums = []
    for name, values in vars(gains).items():
        scale = weight if name.endswith("sold") else weight * np.exp(level * STEP)
        changes = np.diff(values, axis=1, prepend=values[:, :1]) * scale[:, None]
        sums.append(values[:, 0] @ scale + np.cumsum(sum_by(place, changes.ravel(), len(steps))))
    return np.array(sums)


def _allowed(reserves: Floats, spec: FitSpec) -> Floats:
    """Rounded down, and positive, since probes are a share under and over a start."""
    window = spec.limits.window(max(spec.seller_value, LEAST_PRICE), np.zeros(1))
    if spec.limits.tick is None and not spec.limits.ladder:
        digit = 10.0 ** (np.floor(np.log10(reserves)) - 2)
        reserves = round_sig(np.floor(reserves / digit + 1e-9) * digit)
    return np.clip(spec.limits.round_down(reserves), window.low, window.high)


def _gains_at(market: _Market, reserves: Floats) -> dict[str, Floats]:
    totals = {response: np.zeros(len(MULTIPLES)) for response in START_RESPONSES}
    for rows, gains in market.pieces():
        level = market.bids.level[rows]
        place = np.log(reserves[rows, None] * MULTIPLES) / STEP - level[:, None] + ASIDE
        nearest = np.clip(np.rint(place), 0, 2 * ASIDE).astype(np.int64)
        scale = market.bids.weight[rows] * np.exp((level + 0.5) * STEP)
        for response, total in totals.items():
            total += scale @ np.take_along_axis(gains.under(response), nearest, axis=1)
    return totals
