"""A typical first-price market at each place, which is believed until auctions say otherwise."""

import numpy as np

from reservekit.core.arrays import Floats
from reservekit.solvers.first_price.learners.regression import logistic

BEST = 0.35


def paid(place: Floats) -> Floats:
    """Revenue from an auction with a bidder, in levels. A floor near the level adds a little."""
    return logistic((1.25 - place) / 0.25) + gain(place)


def gain(place: Floats) -> Floats:
    return 0.1 * np.exp(-0.5 * ((place - BEST) / 0.4) ** 2)


def sold(place: Floats) -> Floats:
    """The share of auctions with a bidder that sell."""
    return logistic((0.65 - place) / 0.36)


def bunched(place: Floats) -> Floats:
    """The share of sales that are at or near the floor."""
    return logistic((place - 0.05) / 0.33)
