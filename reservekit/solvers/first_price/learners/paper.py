"""The estimators, demand models and schedules behind the five algorithms of Feng et al. (2020).

Each algorithm estimates the slope of revenue between two tested floors, and steps uphill. By
Theorem 4.1, revenue at reserve r is E(r) + r D(r). The *bidding* part E is what winners pay above
the reserve, and the *demand* part is the reserve times the share of auctions that sell. Every slope
and bound here is an array with one entry per segment.
"""

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.arm_labels import HIGH, LOW
from reservekit.solvers.first_price.learners.state import HIDDEN, Field, History, Sample, logistic
from reservekit.solvers.first_price.options import LearnerOptions

_CANDIDATES = np.arange(20, 0, -1) / 20
"""The quantiles to choose among. The highest comes first, so that a tie truncates least."""

_PENALTY = np.array([[1e-4, 0, 1], [0, 0, 0]])[..., None]
"""The ridge penalty of the logistic model: 1 on its slope, and almost none on its intercept."""

_EVEN_AT = 400
"""The round number, or length of run, at which all three schedules have the same step size."""

_NARROWEST, _WIDEST = 0.01, 0.9
"""Limits on a probe's width, so that the probes differ in three digits and stay positive."""

_NEWTON_STEPS = 2
_EPOCHS = 40
_LEARNING_RATE = 0.01
_DECAY = 0.3


def naive_slope(sample: Sample) -> Floats:
    """Estimate revenue's slope from its means at the two floors (Feng et al., equation 2)."""
    return slope(sample.floors, sample.mean(sample.paid))


def demand_slope(floors: Floats, sell_through: Floats) -> Floats:
    """Estimate the slope of floor times share sold, between two floors (Feng et al., eq. 4)."""
    return slope(floors, floors * sell_through)


def bid_truncated_slope(sample: Sample) -> Floats:
    """Estimate the slope of what winners pay above the floor, by bid truncation.

    This is Feng et al.'s equation 5. It assumes that bids above both tested floors do not respond.
    """
    apart = gap(sample.floors)
    lost = np.minimum(excess(sample), sample.spread(apart.repeat(2)))
    return -sample.mean(lost)[:, LOW] / apart


def quantile_truncated_slope(sample: Sample, quantile: float | Floats) -> Floats:
    """Estimate the slope of what winners pay above the floor, by quantile truncation.

    This is Feng et al.'s equation 6. It assumes that bids above `quantile` ignore the floor.
    """
    kept = sample.total(sample.lowest(quantile) * excess(sample))
    return slope(sample.floors, kept) - (1 - quantile)


def excess(sample: Sample) -> Floats:
    """Return how much each of the sample's prices exceeds its floor."""
    return np.maximum(sample.paid - sample.floor, 0)


def slope(floors: Floats, values: Floats) -> Floats:
    """Return the change in `values` from the low floor to the high one, per unit of floor."""
    return (values[:, HIGH] - values[:, LOW]) / gap(floors)


def gap(floors: Floats) -> Floats:
    """Return the high floor minus the low. Equal floors give infinity, so that slopes are 0."""
    apart = floors[:, HIGH] - floors[:, LOW]
    return np.where(apart > 0, apart, np.inf)


def best_quantile(sample: Sample) -> Floats:
    """Choose the quantile above which to ignore bids when estimating the slope of revenue.

    It has the lowest bound on mean squared error (Feng et al., Theorem 4.3). A low quantile drops
    bids that respond to the floor, and a high one lets in their noise.
    """
    bounds = (quantile_error_bounds(sample, quantile) for quantile in _CANDIDATES)
    errors = [bias**2 + variance for bias, variance in bounds]
    return _CANDIDATES[np.argmin(errors, axis=0)]


def quantile_error_bounds(sample: Sample, quantile: float) -> tuple[Floats, Floats]:
    """Bound the bias and variance of a revenue slope that ignores bids above `quantile`.

    Feng et al.'s Theorem 4.3 needs the bidder's value at the quantile, which no seller sees, so the
    variance comes from their Lemma C.9, which needs only the price. The bias is unbounded unless
    the auction at the quantile sells at both tested floors.
    """
    floors, price = sample.floors, sample.price_at(quantile)
    bias = (1 - quantile) * np.abs(slope(floors, price))
    spread = np.maximum(price - floors, 0) ** 2 / np.maximum(sample.auctions, 1)
    variance = spread.sum(axis=1) / gap(floors) ** 2
    return np.where((price > 0).all(axis=1) | (quantile == 1), bias, np.inf), variance


def logistic_demand(history: History, prices: Floats) -> Floats:
    """Predict the share sold at each segment's `prices`, by logistic regression on past floors."""
    floors, auctions, sold = _training_data(history)
    powers = np.stack([np.ones_like(floors), floors, floors * floors], axis=1)
    # Newton's method from the observed log odds, with its two equations solved by hand.
    chance = (sold + 0.5) / (auctions + 1)
    logit = np.log(chance / (1 - chance))
    for step in range(_NEWTON_STEPS):
        chance = logistic(logit) if step else chance
        weight = auctions * chance * (1 - chance)
        sums = powers @ np.stack([weight, weight * logit + sold - auctions * chance], axis=-1)
        (ones, firsts, seconds), (total, moment, _) = sums.T + _PENALTY
        determinant = ones * seconds - firsts * firsts
        level = ((seconds * total - firsts * moment) / determinant)[:, None]
        slope = ((ones * moment - firsts * total) / determinant)[:, None]
        logit = level + slope * floors
    return logistic(level + slope * prices)


def new_network(segments: int) -> Floats:
    """Return the initial weights of a small neural network of demand for each segment.

    A row holds the input weights, hidden biases, output weights and output bias. The hidden units
    start with their kinks spread over the likely prices, so no random seed is needed.
    """
    kinks = np.append(0.0, np.geomspace(0.1, 5.0, HIDDEN - 1))
    return np.tile(np.concatenate([np.ones(HIDDEN), -kinks, np.zeros(HIDDEN + 1)]), (segments, 1))


def network_demand(network: Floats, prices: Floats) -> Floats:
    """Predict sell-through at each segment's `prices` with its one-layer ReLU network."""
    return _forward(network, prices)[1]


def trained_network(network: Floats, history: History) -> Floats:
    """Train the demand network further with Adam, with weight decay towards its initial weights."""
    prices, auctions, sold = _training_data(history)
    origin, momentum, power = new_network(1), np.zeros_like(network), np.zeros_like(network)
    for epoch in range(1, _EPOCHS + 1):
        gradient = loss_gradient(network, prices, auctions, sold) + _DECAY * (network - origin)
        momentum += 0.1 * (gradient - momentum)
        power += 0.001 * (gradient**2 - power)
        size = np.sqrt(power / (1 - 0.999**epoch)) + 1.0
        network = network - _LEARNING_RATE * momentum / (1 - 0.9**epoch) / size
    return network


def loss_gradient(network: Floats, prices: Floats, auctions: Floats, sold: Floats) -> Floats:
    """Return the gradient of the network's total log loss with respect to each weight."""
    hidden, chance = _forward(network, prices)
    error = auctions * chance - sold
    through = np.stack([error * prices, error], axis=1) @ (hidden > 0)
    through *= network[:, None, 2 * HIDDEN : -1]
    outer = (error[:, None] @ hidden)[:, 0]
    return np.hstack([through[:, 0], through[:, 1], outer, error.sum(axis=1, keepdims=True)])


def _training_data(history: History) -> Floats:
    """Return every past floor, its auctions and its sales, as arrays with a row per segment."""
    data = [np.exp(history.mean(Field.LOG_FLOOR)), history.auctions, history.sums[Field.SOLD]]
    return np.reshape(data, (len(data), len(history.auctions), -1))


def _forward(network: Floats, prices: Floats) -> tuple[Floats, Floats]:
    inner, bias, outer = (network[:, None, at * HIDDEN : (at + 1) * HIDDEN] for at in range(3))
    hidden = np.maximum(prices[..., None] * inner + bias, 0)
    return hidden, logistic((hidden @ outer.mT)[..., 0] + network[:, -1:])


def step_size(options: LearnerOptions, number: int, rounds: int | None) -> float:
    """Return the learning rate for round `number`, counted from 1, in a run of `rounds` rounds.

    constant  the same rate throughout (appendix D)
    theorem   in proportion to 1 / sqrt(T) in each of T rounds (Theorem C.2)
    decaying  in proportion to 1 / sqrt(t) in round t, for a run with no known end
    """
    if options.schedule == "constant":
        return options.step_size
    count = rounds if options.schedule == "theorem" and rounds else number
    return float(options.step_size * (_EVEN_AT / count) ** 0.5)


def probe_width(options: LearnerOptions, position: Floats, unit: Floats) -> Floats:
    """Return how far the two test floors lie from the reserve, as a share of it (Feng's beta).

    Unless the schedule is constant, they are `perturbation` times the price scale `unit` apart.
    """
    if options.schedule == "constant":
        return np.full_like(position, options.perturbation)
    return np.clip(options.perturbation * unit / (2 * position), _NARROWEST, _WIDEST)
