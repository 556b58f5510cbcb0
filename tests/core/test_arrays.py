import numpy as np
import pytest

from reservekit.core.arrays import factorize, order_of, place_finder


@pytest.mark.parametrize("count", [0, 1, 2, 1024, 1025, 40_000])
def test_the_order_of_floats_is_that_of_a_stable_sort(count):
    random = np.random.default_rng(count)
    neighbours = 1 + np.arange(8) * np.finfo(float).eps
    hard = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, -5e-324, *neighbours, *-neighbours]
    values = np.where(
        random.random(count) < 0.5, random.choice(hard, count), random.normal(size=count)
    )
    assert np.array_equal(order_of(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("spread", [1, 10**4, 10**7, 2**55])
def test_dense_and_sparse_codes_are_numbered_alike(spread):
    codes = np.random.default_rng(0).integers(0, 90, 200) * spread
    distinct, place = np.unique(codes, return_inverse=True)
    assert [each.tolist() for each in factorize(codes)] == [distinct.tolist(), place.tolist()]
    assert place_finder(distinct)(codes).tolist() == place.tolist()
