import numpy as np
import pytest

from benchmarks.first_price_loop import revenue
from reservekit.market.limits import Limits
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.options import RESPONSES, BidderOptions
from reservekit.solvers.first_price.simulation import Bidders, LoggedBids, UniformBids

LOGGED = LoggedBids(np.array([0, 0.3, 0.7, 1.1, 2.9]), np.array([2.0, 1, 3, 2.5, 1]))


@pytest.mark.parametrize("response", ["perfect", "epsilon", "equilibrium", "mixture"])
def test_uniform_revenue_is_the_closed_form(response):
    bidders = Bidders(
        UniformBids(2 if response == "equilibrium" else 1), BidderOptions(response=response)
    )
    reserves = np.linspace(0.1, 3, 30)
    expected = [revenue(response, each) for each in reserves]
    np.testing.assert_allclose(bidders.revenue(reserves), expected, atol=1e-9)


@pytest.mark.parametrize("response", RESPONSES)
def test_logged_revenue_is_the_mean_of_the_draws(response):
    bidders, reserves = (
        Bidders(LOGGED, BidderOptions(response=response, bidders=3)),
        np.array([0.2, 0.7, 1.75, 4.0]),
    )
    paid = bidders.paid(reserves[:, None], (4, 100_000), np.random.default_rng(0))
    earned = np.where(paid > 0, paid, 0.15).mean(axis=1)
    np.testing.assert_allclose(bidders.revenue(reserves, 0.15), earned, atol=0.015)


@pytest.mark.parametrize("response", RESPONSES)
def test_best_reserve_is_brute_force_on_the_tick(response):
    bidders, learner = (
        Bidders(LOGGED, BidderOptions(response=response)),
        Learner(limits=Limits(0.2, 2.6, tick=0.1)),
    )
    prices = np.arange(2, 27) / 10
    best = bidders.best_reserve(learner.window, learner.limits)
    assert best == prices[np.argmax(bidders.revenue(prices))]
