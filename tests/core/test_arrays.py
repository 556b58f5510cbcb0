import numpy as np
import pytest

from reservekit.core.arrays import order_of


@pytest.mark.parametrize("count", [0, 1, 2, 1024, 1025, 40_000])
def test_the_order_of_floats_is_that_of_a_stable_sort(count):
    random = np.random.default_rng(count)
    neighbours = 1 + np.arange(8) * np.finfo(float).eps
    hard = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, -5e-324, *neighbours, *-neighbours]
    values = np.where(
        random.random(count) < 0.5, random.choice(hard, count), random.normal(size=count)
    )
    assert np.array_equal(order_of(values), np.argsort(values, kind="stable"))
