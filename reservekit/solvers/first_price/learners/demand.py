"""The paper's two models of sell-through against the reserve (Feng et al., section 5.2).

Both are trained on all past rounds, with prices in the lane's unit.
"""

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.market.experiment import HIDDEN, Field
from reservekit.solvers.first_price.learners.history import History
from reservekit.solvers.first_price.learners.regression import logistic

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


def trained(network: Floats, history: History) -> Floats:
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
