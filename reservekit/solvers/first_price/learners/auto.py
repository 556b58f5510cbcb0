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
    SegmentStates,
    logistic,
)

Shape = tuple[tuple[float, float], tuple[float, float], float]
"""The prior of a fitted curve: (mean, deviation) of its intercept, (mean, deviation) of its slope,
and the deviation of each Gaussian basis function's coefficient.
"""

_SURPRISED, _SHIFTED = 1.8, 2.7
"""The standard deviations of surprise that raise the volatility, and that age the history."""

LEAST_VOLATILITY = 0.008
_SAME_FLOOR = 1e-4
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Constants:
    """The tuned constants of the `auto` learner. An offset is the log of a ratio of prices."""

    # Probes and steps
    widest: float = 0.10  # The probes' width with no data,
    narrowest: float = 0.04  # and with plenty.
    sales_to_narrow: float = 100  # The width shrinks as the nearby sales, in units of this,
    narrowing_power: float = -0.25  # raised to this power.
    max_step: float = 0.5  # The largest offset of one step.
    caution: float = 100  # The penalty on moving fades once nearby auctions far exceed this.
    least_sales: float = 0.5  # With fewer nearby sales than this, the floor can only fall.
    exploration: float = 0.015  # A bonus for the higher of two floors that seem to earn the same.

    # The curves
    spacing: float = 0.05  # The distance between the offsets at which curves are evaluated.
    points_aside: int = 40  # The number of those offsets on each side of the position.
    bumps_aside: int = 3  # The number of Gaussian basis functions on each side,
    bump_spacing: float = 0.45  # the distance between them,
    bump_width: float = 0.4  # and their width.
    nearby: float = 0.3  # The offset within which a floor counts as near.

    # Model error: variances that no number of auctions removes
    far_error: float = 0.02  # Per fourth power of a floor's offset.
    off_grid_error: float = 100  # Per square of its offset beyond the ends of the curves.
    least_probe_error: float = 2e-6  # The least for one probe.
    probe_error: float = 5  # One probe's own part of the error, per squared gap between the probes,
    widest_gap: float = 0.1  # up to this squared gap.
    round_error: float = 2.5  # The part that a round's two probes have in common.
    odds_of_share: float = 4  # Log odds vary this many times as much as a share does,
    odds_of_probe_error: float = 10  # and a probe's own error this many times as much.

    # Sell-through
    demand_prior: Shape = ((0.0, 10.0), (-1.0, 0.9), 0.33)  # Its slope is scaled by a guess,
    steepest_guess: float = 1.8  # which is at most this.
    slope_leeway: float = 0.4  # The prior narrows to this times the steepest possible slope,
    least_leeway: float = 0.05  # plus this.
    fill_of_sold: float = 1.5  # The share with a bidder is guessed from this times the share sold,
    sales_to_trust_fill: float = 5  # once there are more sales than this.
    lost_at_least: float = 0.7  # The weight of bunched winners among the sales that a rise loses,
    lost_if_all_bunch: float = 0.6  # plus this times their share of the winners,
    lost_power: int = 4  # raised to this power.

    # Prices paid
    background: float = 0.8  # Bids near the floor by chance, as a share of those in the next band.
    bunching_prior: Shape = ((0.2, 1.0), (0.2, 0.4), 0.12)  # For winners at or near the floor,
    bunching_variance: float = 0.2  # where one sale has this variance.
    capped_prior: Shape = ((0, 1), (0, 0.2), 0.1)  # For prices at the cap,
    capped_variance: float = 0.1  # where one sale has this variance.
    residual_prior: Shape = ((0.03, 0.1), (0.0, 0.03), 0.05)  # For the residual term,
    residual_if_exact: float = 0.9  # narrowed by this share if winners bid exactly the floor.
    residual_constant: float = 10.0  # The deviation of its constant of integration.
    residual_round: float = 0.1  # Its least variance between rounds, relative to a share's.
    sales_to_trust_variance: float = 5  # A price's variance is shrunk by this many sales.
    most_reweighting: float = 3  # The largest ratio of sell-through by which a probe is weighted.


C = Constants()


@dataclass(frozen=True)
class Prior:
    """Independent normal priors on regression coefficients, for all segments or for each."""

    mean: Floats
    deviation: Floats


def predict(basis: Floats, coefficients: Floats) -> Floats:
    segments, terms = coefficients.shape
    return (basis.reshape(segments, -1, terms) @ coefficients[..., None]).reshape(basis.shape[:-1])


def fit_linear(
    basis: Floats, observed: Floats, weight: Floats, prior: Prior, shared: Floats
) -> Floats:
    """Fit a Bayesian linear regression for each segment, and return the posterior mean.

    Observations come in pairs, and `shared` is the variance of an error common to a pair. `basis`
    is (segments, pairs, 2, terms), and `weight` is one over each observation's variance.
    """
    segments, terms = len(basis), basis.shape[-1]
    rows = np.concatenate([basis, observed[..., None]], axis=-1)
    weighted = rows * weight[..., None]
    moments = weighted.reshape(segments, -1, terms + 1).mT @ rows.reshape(segments, -1, terms + 1)
    both = weighted[:, :, 0] + weighted[:, :, 1]
    discount = shared / (1 + shared * (weight[..., 0] + weight[..., 1]))
    moments -= (both * discount[..., None]).mT @ both
    precision = prior.deviation**-2.0
    target = moments[:, :terms, terms] + precision * prior.mean
    normal = moments[:, :terms, :terms] + precision[..., None] * np.eye(terms)
    return np.linalg.solve(normal, target[..., None])[..., 0]


def market_shift(history: History, sample: Sample, states: SegmentStates) -> tuple[Floats, Floats]:
    """Detect a changed market. Return the half-lives to age old data by, and the new volatility.

    In an unchanged market a higher floor never sells more. A segment's data is aged if this round
    breaks that rule against an earlier one by more than chance and the volatility explain. The
    volatility is the variance between rounds of a sale's log odds, and rises with such surprises.
    """
    unit, volatility = states.unit, states.volatility
    then, then_variance = _log_odds(history.sums[Field.SOLD], history.auctions)
    now, now_variance = _log_odds(sample.sell_through * sample.auctions, sample.auctions)
    # Each probe of this round, on the first axis, against each probe of each slot.
    latest = np.s_[..., None, None]
    raised = np.log(sample.floors.T / unit)[latest] - history.mean(Field.LOG_FLOOR)
    gained = now.T[latest] - then
    breach = np.where(np.abs(raised) < _SAME_FLOOR, np.abs(gained), gained * np.sign(raised))
    swings = 2 * volatility[latest] + 10 * history.staleness
    deviation = np.sqrt(now_variance.T[latest] + then_variance + swings)
    surprise = (breach / deviation).max(axis=(0, 2, 3))
    factor = np.where(surprise > _SURPRISED, 3.0, 0.9 ** sample.auctions.any(axis=1))
    ageing = np.clip(2.5 * (surprise - _SHIFTED), 0, 16)
    return ageing, np.clip(volatility * factor, LEAST_VOLATILITY, 1.0)


def _log_odds(sold: Floats, auctions: Floats) -> tuple[Floats, Floats]:
    """Return the log odds of a sale, and the estimate's variance (huge with no auctions)."""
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
    """Return the best change in the log of each segment's reserve, between `down` and `up`.

    `centre` is the log of the reserve over the segment's price scale, and `seller_value` is a
    multiple of the reserve. Moves are penalised while data is scarce, so noise causes no big jump.
    Of floors that seem equal the higher is preferred, since a floor below all bids teaches nothing.
    """
    data = _Observations.around(history, centre, volatility)
    curve, sell_through = _revenue_curve(data, seller_value)
    binding = data.nearby[Field.NEAR] / (data.nearby[Field.SOLD] + 1)
    unsure = binding * C.caution / (data.nearby[Field.AUCTIONS] + 1)
    caution = sell_through[:, _HERE] * np.sqrt(unsure)
    curve += C.exploration * _integral(_PRICE * sell_through) - caution[:, None] * OFFSETS**2
    down, up = np.clip(down, -C.max_step, up), np.clip(up, down, C.max_step)
    return np.where(data.nearby[Field.SOLD] < C.least_sales, down, _peak(curve, down, up))


def probe_width(history: History, centre: Floats) -> Floats:
    """Return how far from each reserve to test, as a share of it. More sales narrow the gap."""
    offset = history.mean(Field.LOG_FLOOR) - centre[:, None, None]
    sales = (history.sums[Field.SOLD] * _closeness(offset)).sum(axis=(1, 2))
    return np.maximum(C.widest * (1 + sales / C.sales_to_narrow) ** C.narrowing_power, C.narrowest)


@dataclass(frozen=True, eq=False)
class _Observations:
    """Each segment's past rounds, prepared for a regression around its current reserve.

    Old rounds may come from a different market, and distant floors need not fit a local curve. Both
    add a model error, a variance that no number of auctions removes.
    """

    sums: Floats  # `History.sums`.
    offset: Floats  # (segments, slots, 2): each probe's offset from the position.
    basis: Floats  # The basis functions at those offsets.
    probe_error: Floats  # The variance of the model error of each probe alone,
    round_error: Floats  # and of the error that a slot's two probes have in common.
    nearby: Floats  # (`Field`, segments): the sums over floors near the position.

    @staticmethod
    def around(history: History, centre: Floats, volatility: Floats) -> "_Observations":
        offset = history.mean(Field.LOG_FLOOR) - centre[:, None, None]
        on_grid = np.clip(offset, OFFSETS[0], OFFSETS[-1] - 1e-9)
        error = C.far_error * np.square(offset**2) + C.off_grid_error * (offset - on_grid) ** 2
        error += history.staleness
        error = np.where(history.auctions > 0, error, 0).max(axis=-1)
        gap = np.minimum((offset[..., 1] - offset[..., 0]) ** 2, C.widest_gap)
        rounds = np.maximum(history.sums[Field.ROUNDS].max(axis=-1), 1)
        return _Observations(
            sums=history.sums,
            offset=on_grid,
            basis=_basis(on_grid),
            probe_error=(C.least_probe_error + C.probe_error * gap * error)[..., None],
            round_error=volatility[:, None] / C.odds_of_share / rounds + C.round_error * error,
            nearby=np.einsum("flsp,lsp->fl", history.sums, _closeness(offset)),
        )

    def per_sale(self, field: Field) -> Floats:
        return self.sums[field] / (self.sums[Field.SOLD] + 1e-30)

    def weight(self, variance: Floats | float) -> Floats:
        """Return the precision of the mean sale at each past floor. `variance` is per sale."""
        return self.sums[Field.SOLD] / (variance + self.sums[Field.SOLD] * self.probe_error)

    def share_of_sales(self, observed: Floats, variance: float, shape: Shape) -> Floats:
        """Smooth a share of sales seen at past floors into a curve over candidate floors."""
        weight, shared = self.weight(variance), self.round_error / C.odds_of_share
        fitted = fit_linear(self.basis, observed, weight, _prior(*shape), shared)
        return np.clip(fitted @ _ON_GRID, 0, 1)


def _revenue_curve(data: _Observations, seller_value: Floats) -> tuple[Floats, Floats]:
    """Estimate each segment's revenue and share of auctions sold at every candidate floor.

    Revenue is in multiples of the current reserve, and is known only up to an added constant.
    """
    odds = _fit_log_odds(data)
    sell_through = logistic(odds @ _ON_GRID)

    # If responding winners bid exactly the floor, other bids near it are there by chance. The
    # next band up shows how many such bids to expect.
    at_floor, near = (data.sums[each].sum(axis=(1, 2)) for each in (Field.AT_FLOOR, Field.NEAR))
    exact = (at_floor / (near + 1))[:, None, None]
    bunched = data.per_sale(Field.NEAR) - C.background * exact * data.per_sale(Field.NEXT)
    bunching = data.share_of_sales(bunched, C.bunching_variance, C.bunching_prior)

    # A winner who does not bunch pays the same at a higher floor, so its excess falls.
    excess = -_integral(_PRICE * sell_through * (1 - bunching))
    excess += _residual_term(data, odds, excess, leeway=1 - C.residual_if_exact * exact)
    return (_PRICE - seller_value[:, None]) * sell_through + excess, sell_through


def _fit_log_odds(data: _Observations) -> Floats:
    """Fit the log odds of a sale by Bayesian logistic regression, and return the coefficients."""
    history, prior = History(data.sums), _demand_prior(data)
    own, shared = C.odds_of_probe_error * data.probe_error, C.odds_of_share * data.round_error
    auctions, sold = history.auctions, history.mean(Field.SOLD)
    chance = (history.sums[Field.SOLD] + 0.5) / (auctions + 1)
    logit = np.log(chance / (1 - chance))
    for _ in range(_NEWTON_STEPS):
        variance = chance * (1 - chance)
        weight = auctions * variance
        # A full Newton step from a chance near 0 or 1 would overshoot.
        working = logit + np.minimum(np.maximum((sold - chance) / variance, -4), 4)
        coefficients = fit_linear(data.basis, working, weight / (1 + weight * own), prior, shared)
        logit = predict(data.basis, coefficients)
        chance = logistic(logit)
    return coefficients


def _demand_prior(data: _Observations) -> Prior:
    """Return a prior on how fast sales fall as the floor rises, from the prices paid.

    No one bids above their value, so a higher floor can lose only auctions that are won near the
    current one. Winners who bunch there have mostly raised their bids, and fewer of them are lost.
    """
    sales = data.nearby[Field.SOLD]
    unsold = 1 - (sales + 0.5) / (data.nearby[Field.AUCTIONS] + 1)
    near, beyond = (
        (data.nearby[each] + 1) / (sales + 1) / unsold for each in (Field.NEAR, Field.NEXT)
    )
    steepest, natural = near / _BAND_WIDTH, np.minimum(beyond / near, 1)
    # Where most auctions go unsold, many of them would have had no bidder at any floor.
    untried = C.sales_to_trust_fill / (sales + C.sales_to_trust_fill)
    filled = np.maximum(np.minimum(C.fill_of_sold * (1 - unsold), 1) ** 2, untried)
    # If nearly every winner bids the floor, the floor is more likely to be too high.
    lost = C.lost_at_least + C.lost_if_all_bunch * (near * unsold) ** C.lost_power
    guess = np.minimum(lost * (1 - natural) * near + natural * steepest * filled, C.steepest_guess)
    shape = _prior(*C.demand_prior)
    deviation = shape.deviation * np.minimum(C.slope_leeway * steepest + C.least_leeway, 1)[:, None]
    deviation[:, 0] = shape.deviation[0]
    return Prior(shape.mean * guess[:, None], deviation)


def _residual_term(data: _Observations, odds: Floats, explained: Floats, leeway: Floats) -> Floats:
    """Fit what winners pay above the floor, less the part that the curve `explained` predicts.

    `leeway` scales the standard deviations of the prior.
    """
    sell_through, at_probes = logistic(odds @ _ON_GRID), logistic(predict(data.basis, odds))
    here = sell_through[:, _HERE, None, None]
    # The cap on recorded prices rises with the floor, and that must not count as a gain.
    capped = data.share_of_sales(data.per_sale(Field.CAPPED), C.capped_variance, C.capped_prior)
    expected = explained + CAP * _integral(_PRICE * sell_through * capped)

    excess, sales = data.per_sale(Field.EXCESS), data.sums[Field.SOLD]
    variance = np.maximum(data.per_sale(Field.EXCESS_SQUARED) - excess**2, 0)
    variance = (variance * sales + 1) / (sales + C.sales_to_trust_variance)
    variance += C.capped_variance * (CAP * capped[:, _HERE, None, None]) ** 2
    floor, shape = np.exp(data.offset), _prior(*C.residual_prior)
    fitted = fit_linear(
        # The last term is the constant of integration.
        np.concatenate([data.basis * leeway[..., None], 1 / floor[..., None]], axis=-1),
        (excess * at_probes - _interpolated(expected, data.offset) / floor) / here,
        data.weight(variance) * np.minimum(here / at_probes, C.most_reweighting) ** 2,
        Prior(np.append(shape.mean, 0.0), np.append(shape.deviation, C.residual_constant)),
        data.round_error * (C.residual_round + excess.mean(axis=-1) ** 2),
    )
    return fitted[:, :-1] @ _ON_GRID * _PRICE * (here * leeway)[:, 0]


def _basis(offset: Floats) -> Floats:
    """Evaluate the regression basis (a constant, a line, Gaussian bumps) at log price ratios."""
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
    """Integrate each row cumulatively over the grid of log floors, by the trapezoid rule."""
    return (np.cumsum(values, axis=1) - values / 2) * C.spacing


def _interpolated(curve: Floats, offset: Floats) -> Floats:
    place = (offset.reshape(len(curve), -1) - OFFSETS[0]) / C.spacing
    return between_columns(curve, place).reshape(offset.shape)


def _peak(curve: Floats, down: Floats, up: Floats) -> Floats:
    """Return the log change in floor, from `down` to `up`, at which each row of `curve` peaks."""
    allowed = (down[:, None] - C.spacing < OFFSETS) & (up[:, None] + C.spacing > OFFSETS)
    best, shift = refined_peaks(curve, np.argmax(np.where(allowed, curve, -np.inf), axis=1))
    return np.clip(OFFSETS[best] + C.spacing * shift, down, up)
