from dataclasses import replace

import lightgbm
import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

from reservekit.solvers.contextual.dc import dc_loss, fit_dc, two_slope_regression
from reservekit.solvers.contextual.training import DesignMatrix, blank_term, fit_linear, forest_of


def fitted(features, target, logarithmic=False, weight=None):
    terms = [blank_term(column) for column in features]
    design = DesignMatrix.of(terms, [term.read(features) for term in terms], logarithmic, 1e9)
    weight = np.ones(len(target)) if weight is None else weight
    return design.predictor(*fit_linear(design, target, weight))


def test_linear_equals_weighted_least_squares():
    random = np.random.default_rng(0)
    x, weight = random.normal(5, [1, 100, 0.01], (500, 3)), random.uniform(1, 5, 500)
    target = 900 + x @ [2, 0.5, -40] + random.normal(size=500)
    matrix, root = np.column_stack([np.ones(500), x]), np.sqrt(weight)
    expected = matrix @ np.linalg.lstsq(matrix * root[:, None], target * root)[0]
    features = pl.DataFrame(x)
    assert fitted(features, target, weight=weight)(features) == pytest.approx(expected, abs=1e-3)


def test_rows_of_a_design_can_be_had_without_its_matrix():
    features = pl.DataFrame({"x": [1.0, 3.0, None, 9.0] * 5, "flat": 2.0, "site": ["a", "b"] * 10})
    terms = [blank_term(column) for column in features]
    design = DesignMatrix.of(terms, [term.read(features) for term in terms], True, 1e9)
    rows = np.array([7, 2, 0])
    assert np.array_equal(replace(design, matrix=None).matrix_at(rows), design.matrix[rows])


def test_missing_and_unseen_values():
    features = pl.DataFrame({"x": [1.0, 3.0, None] * 200, "site": ["007", "7"] * 300})
    target = np.array([11.0, 13.0, 50.0] * 200) + np.array([-2.0, 2.0] * 300)
    new = pl.DataFrame({"x": [2.0, None, 2.0, 1e30], "site": ["007", "7", "new", "new"]})
    # The last is held to three spans above the greatest value seen.
    assert fitted(features, target)(new) == pytest.approx([10, 52, 12, 19], rel=0.01)


def test_a_value_never_missing_before_gets_the_mean():
    predictor = fitted(pl.DataFrame({"x": [10.0, 30.0] * 50}), np.array([1.0, 3.0] * 50))
    assert predictor(pl.DataFrame({"x": [None]})) == pytest.approx([2.0])


def test_a_power_law_is_recovered_on_the_logarithmic_scale():
    x = np.random.default_rng(0).lognormal(5, 2, 400)
    features = pl.DataFrame({"x": x})
    predictor = fitted(features, np.log(3 * x**0.8), logarithmic=True)
    assert predictor(features) == pytest.approx(3 * x**0.8, rel=1e-3)


def test_many_levels_keep_their_signal_and_lose_their_noise():
    random = np.random.default_rng(0)
    real, noise = random.integers(0, 2000, (2, 20_000))
    truth = 20 + random.normal(0, 2, 2000)[real]
    features = pl.DataFrame({"real": real, "noise": noise}).cast(pl.String)
    predictor = fitted(features, truth + random.normal(size=20_000))
    assert np.mean((predictor(features) - truth) ** 2) < 0.12  # Ten auctions a level give 0.1.
    assert predictor.terms[1].effects.std() < 0.05


def test_the_forest_predicts_what_lightgbm_does():
    random = np.random.default_rng(0)
    x = np.column_stack([random.normal(size=(3000, 2)), random.integers(0, 12, 3000)])
    target = x[:, 0] * x[:, 1] + np.isin(x[:, 2], [0, 3, 4, 11])
    x[:300, 0] = x[200:400, 2] = np.nan
    settings = {"verbosity": -1, "num_threads": 1, "num_leaves": 32, "min_data_per_group": 5}
    model = lightgbm.train(settings, lightgbm.Dataset(x, target, categorical_feature=[2]), 25)
    forest = forest_of(model)
    cuts = [b.test for tree in forest.trees for b in tree.branches if b.input == 1]
    x[: len(cuts), 1], x[-50:, 2] = cuts, 99
    assert any(isinstance(b.test, tuple) for tree in forest.trees for b in tree.branches)
    predicted = forest(list(x.T))
    assert predicted == pytest.approx(model.predict(x, num_threads=1), abs=1e-12)
    assert forest(list(x[7:8].T))[0] == predicted[7]


@pytest.mark.parametrize("gamma", [0.001, 0.1, 1.0])
def test_the_convex_step_equals_the_linear_program(gamma):
    random = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(200), random.normal(size=(200, 3))])
    target = matrix @ [1, 0.2, 0, -0.1] + random.normal(0, 0.1, 200)
    tangent = random.choice([-1, 0, 0, 0, 1 / gamma], 200)
    below, above = -1 - tangent, 1 / gamma - tangent
    error = matrix @ two_slope_regression(matrix, target, below, above) - target
    dual = linprog(target, A_eq=matrix.T, b_eq=np.zeros(4), bounds=np.column_stack([below, above]))
    assert np.maximum(below * error, above * error).sum() == pytest.approx(-dual.fun, rel=1e-4)


def test_the_loss_is_the_difference_of_the_two_convex_parts():
    reserve, top, second, gamma = np.linspace(-1, 5, 61), 3.0, 1.0, 0.25
    ramp = (reserve - (1 + gamma) * top) / gamma
    expected = np.maximum(-reserve, ramp) - np.maximum(np.maximum(second - reserve, 0), ramp)
    assert dc_loss(reserve, top, second, gamma) == pytest.approx(expected)


def test_dc_finds_bids_that_are_linear():
    matrix = np.column_stack([np.ones(300), np.random.default_rng(0).uniform(1, 2, (300, 2))])
    top = matrix @ [1.0, 2.0, 3.0]
    found = fit_dc(matrix, top, top * 0, np.ones(300), np.array([1.0, 0.0, 0.0]), 0.01)
    assert found == pytest.approx([1, 2, 3], abs=1e-3)
