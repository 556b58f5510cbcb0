"""The floor for each segment: on the low side of the peak of its gain."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from reservekit.core.arrays import Floats, Ints, round_sig, sum_by
from reservekit.market.auctions import UNNAMED
from reservekit.market.fit import FitSpec
from reservekit.market.log import AuctionLog
from reservekit.market.policies.table import ReserveTable
from reservekit.solvers.first_price.learners.learner import LEAST_PRICE
from reservekit.solvers.first_price.options import CAUTIOUS, CAUTIOUS_LOSS, START_RESPONSES
from reservekit.solvers.first_price.start.gains import Gains, even_shading, gains_of, with_rivals
from reservekit.solvers.first_price.start.histograms import (
    ASIDE,
    PRICES,
    STEP,
    BidShares,
    Histograms,
)
from reservekit.solvers.guardrails import held_to_minimums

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
