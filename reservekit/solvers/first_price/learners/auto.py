"""The default learner: a revenue curve from all past rounds, and its peak within a trust region.

Raising a first-price floor loses the sales that no longer clear it, and gains from the winners
who raise their bids. With D the sell-through and v the seller value,

    d revenue / d floor = (floor - v) * D'(floor) + bunching(floor) + the rest

*Bunching* is the share of auctions won at or just over the floor. One probe shows it with little
noise, and for bidders who just meet the floor it is the whole gain. *The rest* is whatever other
bids do. It starts near zero and is learned from the prices paid, so with enough auctions the
curve is that of revenue itself, whatever the response.

Each part is a smooth function of the *offset*, the log of a floor over the lane's position, and
every price enters as a multiple of a floor. So there is no step size and no price scale.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, between_columns, refined_peaks
from reservekit.market.experiment import Field
from reservekit.solvers.first_price.learners.auto_constants import CONSTANTS as C
from reservekit.solvers.first_price.learners.auto_constants import Shape
from reservekit.solvers.first_price.learners.history import BAND, CAP, History
from reservekit.solvers.first_price.learners.regression import (
    Prior,
    fit_linear,
    fit_sell_through,
    logistic,
    predict,
)

OFFSETS: Floats = np.arange(-C.points_aside, C.points_aside + 1, dtype=np.float64) * C.spacing
_HERE = C.points_aside
_PRICE = np.exp(OFFSETS)
_KNOTS = np.arange(-C.bumps_aside, C.bumps_aside + 1) * C.bump_spacing
_BAND_WIDTH = np.log(BAND)


def best_move(
    history: History,
    centre: Floats,
    volatility: Floats,
    seller_value: Floats,
    down: Floats,
    up: Floats,
) -> Floats:
    """The offset of each lane's next position, from `down` to `up`.

    `centre` is the log of the position in the lane's unit, and `seller_value` a multiple of the
    position. While evidence is short a move has a cost, which keeps noise from throwing the lane.
    A floor that binds no one shows nothing, so of floors that seem alike the higher is tried.
    """
    seen = _Seen.around(history, centre, volatility)
    curve, sell_through = _revenue_curve(seen, seller_value)
    binding = seen.nearby[Field.NEAR] / (seen.nearby[Field.SOLD] + 1)
    unsure = binding * C.caution / (seen.nearby[Field.AUCTIONS] + 1)
    caution = sell_through[:, _HERE] * np.sqrt(unsure)
    curve += C.curiosity * _integral(_PRICE * sell_through) - caution[:, None] * OFFSETS**2
    down, up = np.clip(down, -C.trust, up), np.clip(up, down, C.trust)
    return np.where(seen.nearby[Field.SOLD] < C.least_sales, down, _peak(curve, down, up))


def probe_width(history: History, centre: Floats) -> Floats:
    """Probes narrow as sales near the position add up."""
    offset = history.mean(Field.LOG_FLOOR) - centre[:, None, None]
    sales = (history.sums[Field.SOLD] * _closeness(offset)).sum(axis=(1, 2))
    return np.maximum(C.widest * (1 + sales / C.sales_to_narrow) ** C.narrowing_power, C.narrowest)


@dataclass(frozen=True, eq=False)
class _Seen:
    """A history from where each lane stands. Arrays are (lanes, slots, 2) unless noted.

    Old rounds may be of another market, and far floors need not fit a curve that is drawn for here.
    That doubt is a variance that no number of auctions removes. Most of it is in `day` (lanes,
    slots), which a slot's two probes share, and the rest in `slack`. `nearby` (fields, lanes) sums
    the auctions at floors near here.
    """

    sums: Floats
    offset: Floats
    basis: Floats
    slack: Floats
    day: Floats
    nearby: Floats

    @staticmethod
    def around(history: History, centre: Floats, volatility: Floats) -> "_Seen":
        offset = history.mean(Field.LOG_FLOOR) - centre[:, None, None]
        on_grid = np.clip(offset, OFFSETS[0], OFFSETS[-1] - 1e-9)
        doubt = C.far_doubt * np.square(offset**2) + C.off_grid_doubt * (offset - on_grid) ** 2
        doubt += history.staleness
        doubt = np.where(history.auctions > 0, doubt, 0).max(axis=-1)
        gap = np.minimum((offset[..., 1] - offset[..., 0]) ** 2, C.widest_gap)
        rounds = np.maximum(history.sums[Field.ROUNDS].max(axis=-1), 1)
        return _Seen(
            sums=history.sums,
            offset=on_grid,
            basis=_basis(on_grid),
            slack=(C.least_slack + C.slack_of_doubt * gap * doubt)[..., None],
            day=volatility[:, None] / C.odds_of_share / rounds + C.day_of_doubt * doubt,
            nearby=np.einsum("flsp,lsp->fl", history.sums, _closeness(offset)),
        )

    def per_sale(self, field: Field) -> Floats:
        return self.sums[field] / (self.sums[Field.SOLD] + 1e-30)

    def weight(self, variance: Floats | float) -> Floats:
        """Of a mean over sales, where one sale has this variance."""
        return self.sums[Field.SOLD] / (variance + self.sums[Field.SOLD] * self.slack)

    def share_of_sales(self, observed: Floats, variance: float, shape: Shape) -> Floats:
        """A smooth curve on `OFFSETS` through an observed share."""
        day = self.day / C.odds_of_share
        fitted = fit_linear(self.basis, observed, self.weight(variance), _prior(*shape), day)
        return np.clip(fitted @ _ON_GRID, 0, 1)


def _revenue_curve(seen: _Seen, seller_value: Floats) -> tuple[Floats, Floats]:
    """Revenue in multiples of the position, up to a constant, and sell-through, on `OFFSETS`."""
    slack, day = C.odds_slack * seen.slack, C.odds_of_share * seen.day
    odds = fit_sell_through(seen.basis, History(seen.sums), _demand_prior(seen), slack, day)
    sell_through = logistic(odds @ _ON_GRID)

    # Where winners sit exactly on the floor, the other bids near it would be there anyway, and
    # the band above says how many those are.
    at_floor, near = (seen.sums[each].sum(axis=(1, 2)) for each in (Field.AT_FLOOR, Field.NEAR))
    exact = (at_floor / (near + 1))[:, None, None]
    bunched = seen.per_sale(Field.NEAR) - C.there_anyway * exact * seen.per_sale(Field.NEXT)
    bunching = seen.share_of_sales(bunched, C.bunching_variance, C.bunching_prior)

    # A winner who does not bunch pays the same at a higher floor, and so less over it.
    excess = -_integral(_PRICE * sell_through * (1 - bunching))
    excess += _the_rest(seen, odds, excess, leeway=1 - C.rest_held_by_exact * exact)
    return (_PRICE - seller_value[:, None]) * sell_through + excess, sell_through


def _demand_prior(seen: _Seen) -> Prior:
    """What the prices paid say of the slope of the log odds of a sale.

    No one bids over their value, so a higher floor can lose only auctions that are won near this
    one. Winners who bunch there have mostly been lifted to it, and fewer of them will be lost.
    """
    sales = seen.nearby[Field.SOLD]
    unsold = 1 - (sales + 0.5) / (seen.nearby[Field.AUCTIONS] + 1)
    near, beyond = (
        (seen.nearby[each] + 1) / (sales + 1) / unsold for each in (Field.NEAR, Field.NEXT)
    )
    steepest, natural = near / _BAND_WIDTH, np.minimum(beyond / near, 1)
    # Where most auctions go unsold, many of them would have had no bidder at any floor.
    untried = C.sales_to_trust_fill / (sales + C.sales_to_trust_fill)
    filled = np.maximum(np.minimum(C.fill_of_sold * (1 - unsold), 1) ** 2, untried)
    # A floor that nearly every winner sits on has outrun the bids, and is more likely too high.
    lost = C.lost_at_least + C.lost_if_all_bunch * (near * unsold) ** C.lost_power
    guess = np.minimum(lost * (1 - natural) * near + natural * steepest * filled, C.steepest_guess)
    shape = _prior(*C.demand_prior)
    deviation = shape.deviation * np.minimum(C.slope_leeway * steepest + C.least_leeway, 1)[:, None]
    deviation[:, 0] = shape.deviation[0]
    return Prior(shape.mean * guess[:, None], deviation)


def _the_rest(seen: _Seen, odds: Floats, explained: Floats, leeway: Floats) -> Floats:
    """What winners pay over the floor beyond the `explained` curve. `leeway` scales its prior."""
    sell_through, at_probes = logistic(odds @ _ON_GRID), logistic(predict(seen.basis, odds))
    here = sell_through[:, _HERE, None, None]
    # The cap on recorded prices rises with the floor, which is no gain.
    capped = seen.share_of_sales(seen.per_sale(Field.CAPPED), C.capped_variance, C.capped_prior)
    expected = explained + CAP * _integral(_PRICE * sell_through * capped)

    excess, sales = seen.per_sale(Field.EXCESS), seen.sums[Field.SOLD]
    variance = np.maximum(seen.per_sale(Field.EXCESS_SQUARED) - excess**2, 0)
    variance = (variance * sales + 1) / (sales + C.sales_to_trust_variance)
    variance += C.capped_variance * (CAP * capped[:, _HERE, None, None]) ** 2
    floor, shape = np.exp(seen.offset), _prior(*C.rest_prior)
    fitted = fit_linear(
        # The last term is the constant of integration.
        np.concatenate([seen.basis * leeway[..., None], 1 / floor[..., None]], axis=-1),
        (excess * at_probes - _interpolated(expected, seen.offset) / floor) / here,
        seen.weight(variance) * np.minimum(here / at_probes, C.most_reweighting) ** 2,
        Prior(np.append(shape.mean, 0.0), np.append(shape.deviation, C.rest_constant)),
        seen.day * (C.rest_day + excess.mean(axis=-1) ** 2),
    )
    return fitted[:, :-1] @ _ON_GRID * _PRICE * (here * leeway)[:, 0]


def _basis(offset: Floats) -> Floats:
    """A level, a slope and a row of bumps."""
    offset = offset[..., None]
    bumps = np.exp(-0.5 * ((offset - _KNOTS) / C.bump_width) ** 2)
    return np.concatenate([np.ones_like(offset), offset, bumps], axis=-1)


_ON_GRID = _basis(OFFSETS).T


def _prior(level: tuple[float, float], slope: tuple[float, float], bump: float) -> Prior:
    mean, deviation = np.array([level, slope, *[(0.0, bump)] * len(_KNOTS)], float).T
    return Prior(mean, deviation)


def _closeness(offset: Floats) -> Floats:
    return np.exp(-0.5 * (offset / C.nearby) ** 2)


def _integral(values: Floats) -> Floats:
    """Over the offset, by trapezoids, up to a constant."""
    return (np.cumsum(values, axis=1) - values / 2) * C.spacing


def _interpolated(curve: Floats, offset: Floats) -> Floats:
    place = (offset.reshape(len(curve), -1) - OFFSETS[0]) / C.spacing
    return between_columns(curve, place).reshape(offset.shape)


def _peak(curve: Floats, down: Floats, up: Floats) -> Floats:
    """The offset of the highest point in range, refined by a parabola through its neighbours."""
    allowed = (down[:, None] - C.spacing < OFFSETS) & (up[:, None] + C.spacing > OFFSETS)
    best, shift = refined_peaks(curve, np.argmax(np.where(allowed, curve, -np.inf), axis=1))
    return np.clip(OFFSETS[best] + C.spacing * shift, down, up)
