"""Feng et al.: the choice of quantile, the schedules, and demand fitted on past rounds."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks import first_price_theory as theory
from reservekit import UsageError, simulate_fpa, tune_fpa
from reservekit.solvers.first_price.learners import paper
from reservekit.solvers.first_price.learners.learner import Learner
from reservekit.solvers.first_price.learners.state import Sample
from reservekit.solvers.first_price.options import LearnerOptions
from tests.support.live_market import codes, guesses, serve

GAP = np.diff(theory.FLOORS)[0]


@pytest.mark.parametrize("quantile", [0.3, 0.5, 0.8])
def test_the_bounds_that_a_round_shows_are_the_closed_forms(quantile):
    bias, variance = paper.quantile_error_bounds(theory.sampled("equilibrium", 50_000, 4), quantile)
    exact = theory.exact_bounds(quantile, 50_000)
    assert (bias.mean(), variance.mean()) == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("quantile", [0.3, 0.5, 0.8, 0.95])
def test_the_bounds_hold(quantile):
    slopes = paper.quantile_truncated_slope(theory.sampled("equilibrium", 200, 2000), quantile)
    # Revenue is 2/3 + r^2/2 - r^3/3, and the demand part is r - r^3/4.
    r = theory.FLOORS
    truth = np.diff(r**2 / 2 - r**3 / 12 - r)[0] / GAP
    bias, variance = theory.exact_bounds(quantile, 200)
    assert abs(slopes.mean() - truth) <= bias + 3 * slopes.std() / 2000**0.5
    assert slopes.var() <= variance


def test_the_chosen_quantile_follows_the_least_exact_bound():
    def least(auctions):
        grid = np.arange(4, 21) / 20
        bias, variance = np.array([theory.exact_bounds(q, auctions) for q in grid]).T
        return grid[np.argmin(bias**2 + variance)]

    assert least(200) < least(2000) - 0.1
    for auctions in (200, 2000):
        chosen = paper.best_quantile(theory.sampled("equilibrium", auctions, 200))
        assert np.median(chosen) == pytest.approx(least(auctions), abs=0.051)


def test_the_cut_is_never_among_unsold_auctions():
    sample = theory.sampled("perfect", 50, 500)
    assert (paper.best_quantile(sample) > 1 - sample.sell_through.min(axis=1)).all()
    nothing = Sample.of_draws(theory.FLOORS[None], np.zeros((1, 2, 10)))
    assert paper.best_quantile(nothing) == [1.0]


def test_a_fixed_quantile_stops_short_and_the_chosen_one_does_not():
    """Past a floor of 1 the true slope is 1 - 0.8 r, and a cut at q takes 1 - q from it."""
    options = {"algorithm": "quantile-truncation", "samples": 4000, "trials": 3, "rounds": 60}
    options |= {"step_size": 0.1, "initial_reserve": 1.2}
    fixed, chosen = (
        simulate_fpa(quantile=0.9, **options),
        simulate_fpa(choose_quantile=True, **options),
    )
    assert fixed.report["learning"]["reserve"] == pytest.approx(0.9 / 0.8, abs=0.04)
    assert chosen.report["learning"]["reserve"] == pytest.approx(1.25, abs=0.04)
    assert chosen.frames["trace"]["quantile"][-1] == 1
    assert "quantile" not in fixed.frames["trace"].columns


@pytest.mark.parametrize(
    ("schedule", "step"),
    [("constant", lambda t: 0.05), ("theorem", lambda t: 9**-0.5), ("decaying", lambda t: t**-0.5)],
)
def test_a_schedule_follows_its_recursion(schedule, step):
    """Under a floor of 1, revenue is 0.5 + 0.1 r^2, whose slope between any probes is 0.2 r."""
    options = {"algorithm": "naive", "initial_reserve": 0.3, "perturbation": 0.3, "rounds": 9}
    trace = simulate_fpa(schedule=schedule, samples=40_000, trials=10, **options).frames["trace"]
    reserve = 0.3 * np.cumprod([1] + [1 + 0.2 * step(t) for t in range(1, 9)])
    np.testing.assert_allclose(trace["reserve"], reserve, rtol=0.05)
    # Probes that lie d to each side earn 0.1 d^2 more than their middle.
    half = 0.3 * reserve if schedule == "constant" else 0.15
    served = trace["served_share_of_best"] - trace["share_of_best"]
    np.testing.assert_allclose(served * 0.625, 0.1 * half**2, rtol=0.1)


@pytest.mark.parametrize(("corollary", "power"), [("3.1", 1 / 4), ("4.1", 1 / 3)])
def test_the_squared_slope_falls_at_the_corollary_s_rate(corollary, power):
    """The rates are for a demand model with no error, and hold up to logarithms."""
    with theory.true_demand("perfect"):
        few, many = (theory.convergence(corollary, n, trials=10)[2] for n in (10**4, 10**5))
    assert math.log10(few / many) == pytest.approx(power, abs=0.05)


def test_the_slope_that_corollary_c_1_leaves_is_the_closed_form():
    """A cut at q takes r (1 - sqrt q) from the slope r (1 - r), and a distance d takes d^2 / 12."""
    with theory.true_demand("equilibrium"):
        _, gap, squared, _ = theory.convergence("C.1", 10**5, trials=5)
    settled = np.roots([-1, 0.8**0.5, -(gap**2) / 12]).max()
    assert squared == pytest.approx((settled * (1 - settled)) ** 2, rel=0.2)


def test_the_observed_demand_slope_meets_theorem_c_5():
    sample = theory.sampled("perfect", 50, 4000)
    slopes = paper.demand_slope(sample.floors, sample.sell_through)
    sold = 1 - 0.4 * theory.FLOORS
    assert slopes.mean() == pytest.approx(1 - 0.8 * 0.8, abs=4 * slopes.std() / 4000**0.5)
    exact = (theory.FLOORS**2 * sold * (1 - sold)).sum() / (50 * GAP**2)
    assert slopes.var() == pytest.approx(exact, rel=0.1)
    assert slopes.var() <= theory.FLOORS[1] ** 2 / (2 * 50 * GAP**2)


def selling(floors, sales):
    """A round of 1,000 auctions at each probe, whose winners pay the floor: no bidding part."""
    floors = np.array([floors])
    return Sample.of_draws(floors, floors[..., None] * (np.arange(1000) < np.c_[sales]))


def last_slope(model, *rounds):
    learner = Learner(
        LearnerOptions(algorithm="demand-bid-truncation", demand_model=model, half_life=math.inf)
    )
    states = learner.start(np.ones(1), np.ones(1))
    for each in rounds:
        before, states = states, learner.step(states, selling(*each))
    return (states.position - before.position)[0] / 0.05


ROUNDS = [([0.4, 0.6], [840, 760]), ([1.4, 1.6], [440, 360]), ([0.9, 1.1], [700, 450])]


@pytest.mark.parametrize(("model", "fitted"), [("logistic", 3), ("past-logistic", 2)])
def test_the_demand_slope_is_that_of_the_likeliest_logistic_curve(model, fitted):
    floors, sales = np.concatenate(ROUNDS[:fitted], axis=1)

    def loss(line):
        odds = line[0] + line[1] * floors
        return (1000 * np.logaddexp(0, odds) - sales * odds).sum()

    level, slope = minimize(loss, [0, 0]).x
    probes = np.array(ROUNDS[-1][0])
    expected = np.diff(probes * expit(level + slope * probes))[0] / 0.2
    assert last_slope(model, *ROUNDS) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("model", ["logistic", "network"])
def test_demand_from_past_rounds_has_none_of_this_round_s_noise(model):
    other = [*ROUNDS[:2], ([0.9, 1.1], [600, 600])]
    assert last_slope(f"past-{model}", *ROUNDS) == last_slope(f"past-{model}", *other)
    assert last_slope(model, *ROUNDS) != pytest.approx(last_slope(model, *other))
    assert last_slope(f"past-{model}", ROUNDS[0]) == pytest.approx((0.6 * 0.76 - 0.4 * 0.84) / 0.2)


def test_a_live_experiment_keeps_its_schedule():
    random = np.random.default_rng(0)
    result = tune_fpa(
        initial_reserve=0.5,
        algorithm="naive",
        schedule="decaying",
        perturbation=0.3,
        control_share=0,
    )
    for number in (1, 2, 3):
        before, log = guesses(result)[None], serve(result.table, {"a": 1}, 4000, random)
        means = log.select("floor", "bid").fill_null(0).group_by("floor").mean().sort("floor")
        slope = means["bid"].diff()[1] / means["floor"].diff()[1]
        result = tune_fpa(log, state=result.model, floor_col="floor")
        assert guesses(result)[None] == pytest.approx(before + slope / number**0.5, abs=0.002)
        assert result.table["reserve"].diff()[1] == pytest.approx(0.3, abs=0.01)
    again = tune_fpa(state=result, schedule="constant")
    assert "schedule" not in again.model["settings"]


def test_a_live_experiment_chooses_its_quantile_beside_an_idle_segment():
    def guess(**options):
        random = np.random.default_rng(0)
        result = tune_fpa(
            initial_reserve=1.2,
            by="slot",
            algorithm=theory.MODELLED,
            demand_model="past-logistic",
            **options,
        )
        for scales in ({"a": 1, "b": 1}, {"b": 1}):
            log = serve(result.table, scales, 2000, random)
            result = tune_fpa(log, state=result.model, floor_col="floor")
        return guesses(result)

    # Every winner pays the floor, so any cut adds bias and removes no noise.
    assert guess(choose_quantile=True) == guess(quantile=1) != guess()


def test_options_that_cannot_apply():
    with pytest.raises(UsageError, match="decaying"):
        tune_fpa(initial_reserve=1, algorithm="naive", schedule="theorem")
    with pytest.raises(UsageError, match="decaying"):
        simulate_fpa(market="steady", algorithm="naive", schedule="theorem")
    cut = {"algorithm": "quantile-truncation", "quantile": 0.5}
    for options in (
        {"schedule": "decaying"},
        {"choose_quantile": True},
        {"choose_quantile": True, **cut},
    ):
        assert codes(tune_fpa(initial_reserve=1, **options)) == ["unused-options"]
