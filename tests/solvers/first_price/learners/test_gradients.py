"""The estimators against the theorems of Feng et al., on values that lie in [0, 1]."""

import numpy as np
import pytest

from reservekit.solvers.first_price.learners import paper
from reservekit.solvers.first_price.learners.state import Sample
from reservekit.solvers.first_price.options import RESPONSES, BidderOptions
from reservekit.solvers.first_price.simulation import Bidders, UniformBids

REPEATS, COUNT, EPSILON = 3000, 100, 0.01
FLOORS = np.array([0.25, 0.35])
DELTA = 0.1


def market(response):
    base = UniformBids(2, 0.5) if response == "equilibrium" else UniformBids(1, 0.4)
    return Bidders(base, BidderOptions(response=response, epsilon=EPSILON))


def sampled(bidders):
    floors = np.tile(FLOORS, (REPEATS, 1))
    paid = bidders.paid(floors[..., None], (REPEATS, 2, COUNT), np.random.default_rng(0))
    return Sample.of_draws(floors, paid)


def bidding_slope(bidders):
    return np.diff(bidders.revenue(FLOORS) - FLOORS * bidders.sell_through(FLOORS))[0] / DELTA


def noise(estimates):
    return 4 * estimates.std() / REPEATS**0.5


@pytest.mark.parametrize("response", RESPONSES)
def test_naive_slope_meets_theorem_3_2(response):
    bidders = market(response)
    estimates = paper.naive_slope(sampled(bidders))
    assert abs(estimates.mean() - np.diff(bidders.revenue(FLOORS))[0] / DELTA) < noise(estimates)
    assert estimates.var() <= 1 / (2 * DELTA**2 * COUNT)


@pytest.mark.parametrize("response", RESPONSES)
def test_revenue_is_the_bidding_part_and_the_demand_part(response):
    sample = sampled(market(response))
    parts = sample.mean(paper.excess(sample)) + sample.floors * sample.sell_through
    np.testing.assert_allclose(parts, sample.paid.reshape(REPEATS, 2, COUNT).mean(axis=-1))
    whole = paper.quantile_truncated_slope(sample, 1.0)
    whole += paper.demand_slope(sample.floors, sample.sell_through)
    np.testing.assert_allclose(whole, paper.naive_slope(sample), atol=1e-9)


@pytest.mark.parametrize(("response", "epsilon"), [("perfect", 0), ("epsilon", EPSILON)])
def test_bid_truncation_meets_theorem_4_2(response, epsilon):
    bidders = market(response)
    estimates = paper.bid_truncated_slope(sampled(bidders))
    assert abs(estimates.mean() - bidding_slope(bidders)) < 2 * epsilon / DELTA + noise(estimates)
    assert estimates.var() <= 1 / (4 * COUNT)


def test_bid_truncation_is_biased_when_high_bids_respond():
    bidders = market("equilibrium")
    estimates = paper.bid_truncated_slope(sampled(bidders))
    assert estimates.mean() < bidding_slope(bidders) - 0.1


@pytest.mark.parametrize("quantile", [0.5, 0.8, 0.95])
def test_quantile_truncation_meets_theorem_4_3(quantile):
    bidders = market("equilibrium")
    estimates = paper.quantile_truncated_slope(sampled(bidders), quantile)
    value = quantile**0.5
    moved = np.diff((FLOORS**2 + value**2) / (2 * value))[0]
    bias = bidding_slope(bidders) - estimates.mean()
    assert abs(bias) <= (1 - quantile) * moved / DELTA + noise(estimates)
    # The bias is what bids over the quantile gain, which here has a closed form.
    assert bias == pytest.approx(FLOORS.sum() * (1 - value), abs=noise(estimates) + 1 / COUNT)
    assert estimates.var() <= 2 * min(quantile + COUNT ** (-2 / 3), 1) / (COUNT * DELTA**2)
