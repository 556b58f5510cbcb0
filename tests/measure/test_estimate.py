import math

import numpy as np
import pytest
from scipy import stats

from reservekit.measure.estimate import (
    critical_value,
    from_residuals,
    ratio_from_totals,
    ratio_of_sums,
)


def from_totals(y, x=None):
    x = np.ones_like(y) if x is None else x
    sums = [each.sum(axis=-1) for each in (y, x, y * y, x * y, x * x)]
    return ratio_from_totals(y.shape[-1], *sums)


def covered(interval, truth):
    low, high = interval
    return ((low <= truth) & (truth <= high)).mean()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_critical_values_match_the_closed_forms(level):
    one, two, normal = critical_value((1 + level) / 2, [1, 2, np.inf])
    assert one == pytest.approx(math.tan(math.pi * level / 2))
    assert two == pytest.approx(level * math.sqrt(2 / (1 - level**2)))
    assert math.erf(normal / math.sqrt(2)) == pytest.approx(level)
    assert critical_value((1 + level) / 2) == normal


@pytest.mark.parametrize("count", [2, 3, 30])
def test_a_plain_mean_has_students_interval(count):
    y = np.random.default_rng(0).uniform(size=count)
    expected = stats.ttest_1samp(y, 0).confidence_interval(0.9)
    assert from_totals(y).interval(0.9) == pytest.approx(expected)
    assert ratio_of_sums(y, np.ones(count)).interval(0.9) == pytest.approx(expected)


def test_the_variance_of_a_ratio_is_the_delta_methods():
    random = np.random.default_rng(0)
    x = random.gamma(2, size=50)
    y = x * random.gamma(5, size=50)
    slopes = np.array([1 / x.mean(), -y.mean() / x.mean() ** 2])
    for found in (ratio_of_sums(y, x), from_totals(y, x)):
        assert found.value == pytest.approx(y.sum() / x.sum())
        assert found.variance == pytest.approx(slopes @ np.cov(y, x) @ slopes / 50)


def test_independent_samples_get_welchs_interval():
    random = np.random.default_rng(0)
    a, b = random.normal(5, 3, 8), random.normal(4, 1, 20)
    found, welch = from_totals(a).minus(from_totals(b)), stats.ttest_ind(a, b, equal_var=False)
    assert found.df == pytest.approx(welch.df)
    assert found.interval() == pytest.approx(welch.confidence_interval())


def test_paired_samples_get_the_paired_interval():
    random = np.random.default_rng(0)
    before = random.gamma(2, size=25)
    after = before + random.uniform(size=25)
    first, second = (ratio_of_sums(each, np.ones(25)) for each in (after, before))
    expected = stats.ttest_rel(after, before).confidence_interval()
    assert first.minus(second, paired=True).interval() == pytest.approx(expected)
    direct = ratio_of_sums(after, before)
    assert first.over(second, paired=True).interval() == pytest.approx(direct.interval())


def test_empty_places_are_not_units():
    y, x = np.array([3.0, 1, 4, 0, 0]), np.array([1.0, 2, 2, 0, 0])
    assert ratio_of_sums(y, x, 3).interval() == pytest.approx(
        ratio_of_sums(y[:3], x[:3]).interval()
    )


def test_each_row_is_an_estimate_of_its_own():
    y, x = np.random.default_rng(0).lognormal(size=(2, 3, 40))
    rows = [ratio_of_sums(*row).interval() for row in zip(y, x, strict=True)]
    assert np.transpose(ratio_of_sums(y, x).interval()) == pytest.approx(np.array(rows))


def test_the_degrees_of_freedom_fall_as_the_kurtosis_rises():
    residuals = stats.laplace.ppf((np.arange(500) + 0.5) / 500)
    kurtosis = stats.kurtosis(residuals, fisher=False)
    assert from_residuals(0, residuals).df == pytest.approx(2 * 500 / (kurtosis - 1))
    assert from_residuals(0, np.append(residuals, 1e6)).df == pytest.approx(2, abs=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", [ratio_of_sums, from_totals])
def test_too_little_data_gives_nan_and_no_spread_gives_no_width(estimator):
    one, flat = estimator(np.array([2.0]), np.ones(1)), estimator(np.full(4, 2.0), np.ones(4))
    assert one.value == 2
    assert np.isnan([*one.interval(), *one.over(flat).interval()]).all()
    for count in (0, 3):
        nothing = estimator(np.zeros(count), np.zeros(count))
        assert np.isnan([nothing.value, *nothing.interval(), flat.over(nothing).value]).all()
    assert flat.interval() == (2, 2)
    assert flat.over(flat).log_interval() == (1, 1)


def test_intervals_cover_for_users_of_unequal_size():
    random = np.random.default_rng(0)
    auctions = 1.0 + random.poisson(5, (2, 4000, 200))
    control, treated = auctions * random.gamma(2, 0.5, auctions.shape)
    arms = [ratio_of_sums(control, auctions[0]), ratio_of_sums(1.1 * treated, auctions[1])]
    assert covered(arms[0].interval(), 1) == pytest.approx(0.95, abs=0.012)
    assert covered(arms[1].over(arms[0]).log_interval(), 1.1) == pytest.approx(0.95, abs=0.012)
    replayed = control * random.normal(1.1, 0.2, control.shape)
    assert covered(ratio_of_sums(replayed, control).interval(), 1.1) == pytest.approx(
        0.95, abs=0.012
    )


def test_arms_that_share_no_unit_cover_when_treated_as_paired():
    random = np.random.default_rng(0)
    in_control = np.tile(np.arange(300) < 60, (4000, 1))
    revenue = random.gamma(4, 0.25, in_control.shape)
    control, treated = (
        ratio_of_sums(revenue * side, 1.0 * side, side.sum(axis=1))
        for side in (in_control, ~in_control)
    )
    found = treated.over(control, paired=True)
    assert covered(found.log_interval(), 1) == pytest.approx(0.95, abs=0.012)
