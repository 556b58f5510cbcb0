import numpy as np
import polars as pl
import pytest
from scipy import stats

import reservekit


@pytest.mark.parametrize("users", [2, 3, 12])
def test_a_few_equal_users_get_students_interval(users):
    second = np.resize([1.0, 1.5], users)
    log = pl.DataFrame({"top_bid": 3.0, "second_bid": second.repeat(50)})
    log = log.with_columns(user=np.arange(users).repeat(50))
    report = reservekit.evaluate(log, pl.DataFrame({"reserve": [2.0]}), unit_col="user").report
    lift = 2 / second.mean() - 1
    error = stats.sem(2 - second - lift * second) / second.mean()
    expected = lift + stats.t.ppf(0.975, users - 1) * error
    assert report["revenue"]["lift_ci95"][1] == pytest.approx(expected)


def test_the_lift_interval_matches_a_paired_bootstrap():
    random = np.random.default_rng(0)
    second, top = np.sort(random.lognormal(0, 0.6, (2, 3000)), axis=0)
    weight = random.uniform(0.5, 2, 3000)
    log = pl.DataFrame({"top_bid": top, "second_bid": second, "w": weight})
    report = reservekit.evaluate(log, pl.DataFrame({"reserve": [0.9]}), weight_col="w").report
    before, after = weight * second, weight * (top >= 0.9) * np.maximum(second, 0.9)
    draws = random.integers(0, 3000, (3000, 3000))
    lifts = after[draws].sum(axis=1) / before[draws].sum(axis=1) - 1
    assert report["revenue"]["lift_ci95"] == pytest.approx(
        np.quantile(lifts, [0.025, 0.975]), abs=0.0015
    )


def test_a_few_small_gains_with_no_loss_yet_prove_nothing():
    log = pl.DataFrame({"top_bid": [10.0] * 40, "second_bid": [8.9] * 10 + [9.5] * 30})
    revenue = reservekit.evaluate(log, pl.DataFrame({"reserve": [9.0]})).report["revenue"]
    assert revenue["lift_ci95"][0] < 0 < revenue["lift"]


def test_lift_is_null_on_a_zero_baseline():
    report = reservekit.optimize_single(
        pl.DataFrame({"top_bid": np.arange(200.0), "second_bid": 0.0})
    ).report
    assert report["revenue"] == {"baseline": 0, "optimized": 100 * 100, "lift": None}
    assert report["holdout"]["lift"] is report["holdout"]["lift_ci95"] is None
    assert report["holdout"]["gain_ci95"][0] > 0
