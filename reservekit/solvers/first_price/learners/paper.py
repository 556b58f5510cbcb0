"""The estimators, demand models and schedules behind the five algorithms of Feng et al. (2020).

Each algorithm estimates the slope of revenue between the two probes, and steps uphill. By Theorem
4.1, revenue at reserve r is E(r) + r D(r). The *bidding* part E is what winners pay above the
reserve, and the *demand* part is the reserve times the share of auctions that sell. Every slope and
bound here is an array with one entry per segment.
"""

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.arm_labels import HIGH, LOW
from reservekit.solvers.first_price.learners.state import HIDDEN, Field, History, Sample, logistic
from reservekit.solvers.first_price.options import LearnerOptions


def naive_slope(sample: Sample) -> Floats:
    """Of all revenue, from its mean at each probe (equation 2)."""
    return slope(sample.floors, sample.mean(sample.paid))


def demand_slope(floors: Floats, sell_through: Floats) -> Floats:
    """Of the demand part, from observed or modelled sell-through (equation 4)."""
    return slope(floors, floors * sell_through)


def bid_truncated_slope(sample: Sample) -> Floats:
    """Of the bidding part, if bids over the high probe ignore the reserve (equation 5)."""
    apart = gap(sample.floors)
    lost = np.minimum(excess(sample), sample.spread(apart.repeat(2)))
    return -sample.mean(lost)[:, LOW] / apart


def quantile_truncated_slope(sample: Sample, quantile: float | Floats) -> Floats:
    """Of the bidding part, if bids over this quantile ignore the reserve (equation 6)."""
    kept = sample.total(sample.lowest(quantile) * excess(sample))
    return slope(sample.floors, kept) - (1 - quantile)


def excess(sample: Sample) -> Floats:
    """What each entry paid over its floor."""
    return np.maximum(sample.paid - sample.floor, 0)


def slope(floors: Floats, values: Floats) -> Floats:
    """Between the low and the high probe."""
    return (values[:, HIGH] - values[:, LOW]) / gap(floors)


def gap(floors: Floats) -> Floats:
    """Limits may leave one price for both probes, and the slope is then 0."""
    apart = floors[:, HIGH] - floors[:, LOW]
    return np.where(apart > 0, apart, np.inf)


_CANDIDATES = np.arange(20, 0, -1) / 20
"""The highest comes first, so that a tie cuts least."""


def best_quantile(sample: Sample) -> Floats:
    """The quantile with the least bound on squared bias plus variance."""
    errors = [
        bias**2 + variance
        for bias, variance in (quantile_error_bounds(sample, q) for q in _CANDIDATES)
    ]
    return _CANDIDATES[np.argmin(errors, axis=0)]


def quantile_error_bounds(sample: Sample, quantile: float) -> tuple[Floats, Floats]:
    """On the bias and the variance of `quantile_truncated_slope`.

    The theorem's variance has the value at the quantile, which no seller sees. This has the step
    before it, Lemma C.9, which needs only the price. The proof also takes the auction at the
    quantile to sell at both probes. Otherwise there is no bound, though the formula gives 0.
    """
    floors, price = sample.floors, sample.price_at(quantile)
    bias = (1 - quantile) * np.abs(slope(floors, price))
    spread = np.maximum(price - floors, 0) ** 2 / np.maximum(sample.auctions, 1)
    variance = spread.sum(axis=1) / gap(floors) ** 2
    return np.where((price > 0).all(axis=1) | (quantile == 1), bias, np.inf), variance


_NEWTON_STEPS = 2
_PENALTY = np.array([[1e-4, 0, 1], [0, 0, 0]])[..., None]
"""A ridge of 1 on the slope of the logistic model, and next to none on its level."""

_EPOCHS = 40
_LEARNING_RATE = 0.01
_DECAY = 0.3


def logistic_demand(history: History, prices: Floats) -> Floats:
    """Sell-through at (lanes, any) prices, with log odds that are linear in the price."""
    lanes = len(prices)
    floors = np.exp(history.mean(Field.LOG_FLOOR)).reshape(lanes, -1)
    auctions, sold = (
        history.sums[each].reshape(lanes, -1) for each in (Field.AUCTIONS, Field.SOLD)
    )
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


def new_network(lanes: int) -> Floats:
    """(lanes, 3 * HIDDEN + 1): input weights, hidden biases, output weights and output bias.

    The units start with their kinks spread over the likely prices, so no seed is needed.
    """
    kinks = np.append(0.0, np.geomspace(0.1, 5.0, HIDDEN - 1))
    return np.tile(np.concatenate([np.ones(HIDDEN), -kinks, np.zeros(HIDDEN + 1)]), (lanes, 1))


def network_demand(network: Floats, prices: Floats) -> Floats:
    """Sell-through at (lanes, any) prices, from one hidden layer of rectified units."""
    return _forward(network, prices)[1]


def trained_network(network: Floats, history: History) -> Floats:
    """The network after more epochs of Adam on the log loss, held loosely to where it began."""
    lanes = len(network)
    prices = np.exp(history.mean(Field.LOG_FLOOR)).reshape(lanes, -1)
    auctions = history.auctions.reshape(lanes, -1)
    sold = history.sums[Field.SOLD].reshape(lanes, -1)
    origin, momentum, power = new_network(1), np.zeros_like(network), np.zeros_like(network)
    for epoch in range(1, _EPOCHS + 1):
        gradient = loss_gradient(network, prices, auctions, sold) + _DECAY * (network - origin)
        momentum += 0.1 * (gradient - momentum)
        power += 0.001 * (gradient**2 - power)
        size = np.sqrt(power / (1 - 0.999**epoch)) + 1.0
        network = network - _LEARNING_RATE * momentum / (1 - 0.9**epoch) / size
    return network


def loss_gradient(network: Floats, prices: Floats, auctions: Floats, sold: Floats) -> Floats:
    """Of the log loss summed over auctions, by each weight."""
    hidden, chance = _forward(network, prices)
    error = auctions * chance - sold
    through = np.stack([error * prices, error], axis=1) @ (hidden > 0)
    through *= network[:, None, 2 * HIDDEN : -1]
    outer = (error[:, None] @ hidden)[:, 0]
    return np.hstack([through[:, 0], through[:, 1], outer, error.sum(axis=1, keepdims=True)])


def _forward(network: Floats, prices: Floats) -> tuple[Floats, Floats]:
    inner, bias, outer = (network[:, None, at * HIDDEN : (at + 1) * HIDDEN] for at in range(3))
    hidden = np.maximum(prices[..., None] * inner + bias, 0)
    return hidden, logistic((hidden @ outer.mT)[..., 0] + network[:, -1:])


_EVEN_AT = 400
"""After this many rounds, or in a run of that length, every schedule has the same step."""

_NARROWEST, _WIDEST = 0.01, 0.9
"""Shares of the reserve. Probes must differ in three digits, and the low one must stay over 0."""


def step_size(options: LearnerOptions, number: int, rounds: int | None) -> float:
    """For the round `number`, from 1, in a run of so many `rounds` if that is known."""
    if options.schedule == "constant":
        return options.step_size
    count = rounds if options.schedule == "theorem" and rounds else number
    return float(options.step_size * (_EVEN_AT / count) ** 0.5)


def probe_width(options: LearnerOptions, position: Floats, unit: Floats) -> Floats:
    """The paper's beta. Its delta, the distance between the probes, is `perturbation` units."""
    if options.schedule == "constant":
        return np.full_like(position, options.perturbation)
    return np.clip(options.perturbation * unit / (2 * position), _NARROWEST, _WIDEST)
