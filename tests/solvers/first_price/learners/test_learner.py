import numpy as np
import pytest

from reservekit.market.limits import Limits
from reservekit.solvers.first_price.learners import paper
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.state import History, Sample
from reservekit.solvers.first_price.options import ALGORITHMS, BidderOptions, LearnerOptions
from reservekit.solvers.first_price.simulation import Bidders, UniformBids


def rounds(learner, scales, start=0.5, auctions=100, trials=8):
    """The floors served and the states after each round, on uniform bids up to each scale."""
    random, state = np.random.default_rng(0), learner.start(np.full(trials, start), np.ones(trials))
    for scale in scales:
        floors = learner.probes(state)
        paid = Bidders(UniformBids(1, scale), BidderOptions()).paid(
            floors[..., None], (trials, 2, auctions), random
        )
        state = learner.step(state, Sample.of_draws(floors, paid))
        yield floors, state


def share(floors, scale):
    return Bidders(UniformBids(1, scale), BidderOptions()).revenue(floors).mean() / (0.625 * scale)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_floor_keeps_to_the_limits(algorithm):
    limits = Limits(0.4, 0.9, tick=0.05, max_change=0.15)
    before = np.full(8, 0.5)
    for floors, states in rounds(
        Learner(LearnerOptions(algorithm=algorithm, step_size=0.3), limits=limits), [1.0] * 20
    ):
        assert set(floors.ravel()) | set(states.reserve) <= set(np.arange(8, 19) / 20)
        assert (floors[:, 0] < floors[:, 1]).all()
        assert (np.abs(states.reserve / before - 1) <= 0.15 + 1e-9).all()
        before = states.reserve
    assert before.mean() > 0.55


@pytest.mark.parametrize("start", [0.02, 100.0])
def test_auto_finds_the_best_from_far_away(start):
    *_, (floors, _) = rounds(Learner(), [1.0] * 45, start, auctions=2000)
    assert share(floors, 1.0) > 0.97


def test_auto_does_not_return_to_floors_that_were_good_before_a_fall():
    served = [floors for floors, _ in rounds(Learner(), [1.0] * 25 + [0.5] * 25, auctions=1000)]
    assert np.mean([share(floors, 0.5) for floors in served[30:]]) > 0.97


def test_auto_rides_out_good_and_bad_days():
    scales = np.exp(0.15 * np.random.default_rng(1).normal(size=60))
    served = [floors for floors, _ in rounds(Learner(), scales, auctions=1000)]
    assert np.mean([share(floors, 1.0) for floors in served[30:]]) > 0.96


def test_a_seller_value_raises_the_reserve():
    *_, (_, states) = rounds(Learner(seller_value=0.5), [1.0] * 25, 1.0, auctions=5000)
    assert np.median(states.reserve) == pytest.approx(1.5, rel=0.08)


@pytest.mark.parametrize("model", ["logistic", "network"])
def test_demand_models_learn_the_sell_through(model):
    learner = Learner(
        LearnerOptions(algorithm="demand-bid-truncation", demand_model=model, half_life=np.inf)
    )
    *_, (floors, states) = rounds(learner, [1.0] * 40, auctions=1000)
    assert states.history[0].sum(axis=(1, 2)) == pytest.approx(80_000)
    if model == "network":
        modelled = paper.network_demand(states.network, floors)
    else:
        modelled = paper.logistic_demand(History(states.history), floors)
    np.testing.assert_allclose(modelled, 1 - 0.4 * floors, atol=0.03)
