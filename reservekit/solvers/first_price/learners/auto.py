"""The `auto` learner for a segment that learns alone: it fits a revenue curve and seeks the peak.

Raising a first-price floor loses the sales that no longer clear it, and gains from the winners who
raise their bids. With D the sell-through and v the seller value,

    d revenue / d floor = (floor - v) * D'(floor) + bunching(floor) + residual(floor)

*Bunching* is the share of auctions won at or just above the floor. One probe measures it with
little noise, and for bidders who just meet the floor it is the whole gain. The *residual* is any
other change in bids. It starts near zero and is learned from the prices paid, so with enough
auctions the curve is that of true revenue, however bidders respond.

Each term is a smooth function of the *offset*, the log of a floor divided by the segment's
position. Every price enters as a multiple of a floor, so there is no step size or price scale.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, between_columns, refined_peaks
from reservekit.solvers.first_price.learners.state import (
    BAND,
    CAP,
    Field,
    History,
    Sample,
    logistic,
)

Shape = tuple[tuple[float, float], tuple[float, float], float]
"""A curve's prior: the mean and deviation of its level and of its slope, and a bump's deviation."""


@dataclass(frozen=True)
class Constants:
    # Probes and steps
    widest: float = 0.10  # How far the probes lie from the position with no evidence,
    narrowest: float = 0.04  # and with plenty.
    sales_to_narrow: float = 100  # They narrow by a power of the nearby sales in units of this,
    narrowing_power: float = -0.25  # and this is the power.
    trust: float = 0.5  # The greatest offset of one step.
    caution: float = 100  # A move's cost fades once nearby auctions far exceed this.
    least_sales: float = 0.5  # With fewer nearby sales, the only way is down.
    curiosity: float = 0.015  # A slope that favours the higher of floors that seem alike.

    # The curves
    spacing: float = 0.05  # Between the offsets at which curves are drawn.
    points_aside: int = 40  # How many of those lie on each side of the position.
    bumps_aside: int = 3  # Likewise for the bumps that bend a curve,
    bump_spacing: float = 0.45  # which lie this far apart,
    bump_width: float = 0.4  # and are this wide.
    nearby: float = 0.3  # The offset within which a floor counts as near.

    # Doubt: variances that no number of auctions removes
    far_doubt: float = 0.02  # For each fourth power of a floor's offset.
    off_grid_doubt: float = 100  # For each square of its offset beyond the curves' ends.
    least_slack: float = 2e-6  # Of one probe, at least.
    slack_of_doubt: float = 5  # A probe's own part of the doubt, for each squared gap of the two,
    widest_gap: float = 0.1  # up to this squared gap.
    day_of_doubt: float = 2.5  # The part that a round's two probes share.
    odds_of_share: float = 4  # Log odds vary this many times as much as a share does.
    odds_slack: float = 10  # And a probe's slack is this many times as great in log odds.

    # Sell-through
    demand_prior: Shape = ((0.0, 10.0), (-1.0, 0.9), 0.33)  # The slope is scaled by a guess,
    steepest_guess: float = 1.8  # which is at most this.
    slope_leeway: float = 0.4  # The prior narrows to this times the steepest possible slope,
    least_leeway: float = 0.05  # plus this.
    fill_of_sold: float = 1.5  # Auctions with a bidder are guessed from this times those sold,
    sales_to_trust_fill: float = 5  # once there are more sales than this.
    lost_at_least: float = 0.7  # The weight of bunched winners among the sales to be lost,
    lost_if_all_bunch: float = 0.6  # and what is added when nearly every winner bunches,
    lost_power: int = 4  # by this power of their share.

    # Prices paid
    there_anyway: float = 0.8  # The share of the next band's bids that the floor's would have had.
    bunching_prior: Shape = ((0.2, 1.0), (0.2, 0.4), 0.12)  # For winners at or near the floor,
    bunching_variance: float = 0.2  # where one sale has this variance.
    capped_prior: Shape = ((0, 1), (0, 0.2), 0.1)  # For prices at the cap,
    capped_variance: float = 0.1  # where one sale has this variance.
    rest_prior: Shape = ((0.03, 0.1), (0.0, 0.03), 0.05)  # For what the other bids do,
    rest_held_by_exact: float = 0.9  # narrowed by this share if winners sit exactly on the floor.
    rest_constant: float = 10.0  # The deviation of its constant of integration.
    rest_day: float = 0.1  # Its least variance between rounds, in units of a share's.
    sales_to_trust_variance: float = 5  # A price's variance is shrunk by this many sales.
    most_reweighting: float = 3  # The greatest ratio of sell-through that weighs a probe.


C = Constants()


_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Prior:
    """Independent normal coefficients. Each array is (terms,) or (lanes, terms)."""

    mean: Floats
    deviation: Floats


def predict(basis: Floats, coefficients: Floats) -> Floats:
    lanes, terms = coefficients.shape
    return (basis.reshape(lanes, -1, terms) @ coefficients[..., None]).reshape(basis.shape[:-1])


def fit_linear(
    basis: Floats, observed: Floats, weight: Floats, prior: Prior, shared: Floats | None = None
) -> Floats:
    """The posterior mean. `weight` is one over each observation's own variance.

    `shared` is (lanes, slots): the variance of an error that both probes of a slot have in common.
    """
    lanes, terms = len(basis), basis.shape[-1]
    rows = np.concatenate([basis, observed[..., None]], axis=-1)
    weighted = rows * weight[..., None]
    moments = weighted.reshape(lanes, -1, terms + 1).mT @ rows.reshape(lanes, -1, terms + 1)
    if shared is not None:
        both = weighted[:, :, 0] + weighted[:, :, 1]
        discount = shared / (1 + shared * (weight[..., 0] + weight[..., 1]))
        moments -= (both * discount[..., None]).mT @ both
    precision = prior.deviation**-2.0
    target = moments[:, :terms, terms] + precision * prior.mean
    normal = moments[:, :terms, :terms] + precision[..., None] * np.eye(terms)
    return np.linalg.solve(normal, target[..., None])[..., 0]


def fit_sell_through(
    basis: Floats,
    history: History,
    prior: Prior,
    slack: Floats | float = 0.0,
    shared: Floats | None = None,
) -> Floats:
    """A logistic regression of sales, by Newton's method from the observed log odds.

    `slack` is a variance added to each observation's log odds.
    """
    auctions, sold = history.auctions, history.mean(Field.SOLD)
    chance = (history.sums[Field.SOLD] + 0.5) / (auctions + 1)
    logit = np.log(chance / (1 - chance))
    for _ in range(_NEWTON_STEPS):
        variance = chance * (1 - chance)
        weight = auctions * variance
        # A far step from a chance near 0 or 1 would overshoot.
        working = logit + np.minimum(np.maximum((sold - chance) / variance, -4), 4)
        coefficients = fit_linear(basis, working, weight / (1 + weight * slack), prior, shared)
        logit = predict(basis, coefficients)
        chance = logistic(logit)
    return coefficients


CALM = 0.008
"""The least volatility, and a new lane's."""

_SURPRISED, _SHIFTED = 1.8, 2.7
"""Standard deviations of a breach that raise the volatility, and that age the past."""

_SAME_FLOOR = 1e-4


def market_shift(
    history: History, sample: Sample, unit: Floats, volatility: Floats
) -> tuple[Floats, Floats]:
    """The half-lives by which each lane's past should age, and its next volatility."""
    then, then_variance = _log_odds(history.sums[Field.SOLD], history.auctions)
    now, now_variance = _log_odds(sample.sell_through * sample.auctions, sample.auctions)
    # Each probe of this round, on the first axis, against each probe of each slot.
    latest = np.s_[..., None, None]
    raised = np.log(sample.floors.T / unit)[latest] - history.mean(Field.LOG_FLOOR)
    gained = now.T[latest] - then
    breach = np.where(np.abs(raised) < _SAME_FLOOR, np.abs(gained), gained * np.sign(raised))
    swings = 2 * volatility[latest] + 10 * history.staleness
    surprise = (breach / np.sqrt(now_variance.T[latest] + then_variance + swings)).max(
        axis=(0, 2, 3)
    )
    factor = np.where(surprise > _SURPRISED, 3.0, 0.9 ** sample.auctions.any(axis=1))
    return np.clip(2.5 * (surprise - _SHIFTED), 0, 16), np.clip(volatility * factor, CALM, 1.0)


def _log_odds(sold: Floats, auctions: Floats) -> tuple[Floats, Floats]:
    """With its variance, which is vast where there are no auctions."""
    sold, unsold = sold + 0.5, np.maximum(auctions - sold, 0) + 0.5
    return np.log(sold / unsold), 1 / sold + 1 / unsold + 1 / (auctions + 1e-9)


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
