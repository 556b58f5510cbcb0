from dataclasses import dataclass

import numpy as np
import pytest

from reservekit.core.arrays import (
    Columns,
    aligned_pieces,
    concat,
    factorize,
    order_of,
    place_finder,
)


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


@pytest.mark.parametrize("entries", [1, 40, 10_000])
def test_aligned_pieces_hold_each_entry_once_and_never_split_a_key(entries):
    random = np.random.default_rng(entries)
    spans = [(3, 90, 400), (60, 200, 300), (5, 6, 50), (3, 9, 0)]
    keys = [np.sort(random.integers(*span)) for span in spans]
    pieces = aligned_pieces(keys, entries, (3, 77, 200))
    assert [key for own, _ in pieces for key in range(own.start, own.stop)] == [*range(3, 200)]
    assert 77 in [own.start for own, _ in pieces]
    for own, slices in pieces:
        for each, rows in zip(keys, slices, strict=True):
            assert each[rows].tolist() == [key for key in each if own.start <= key < own.stop]
        assert sum(rows.stop - rows.start for rows in slices) <= 2 * entries + 60


def test_columns_are_picked_and_joined_together_and_an_absent_one_stays_absent():
    @dataclass(frozen=True)
    class Rows(Columns):
        key: np.ndarray
        price: np.ndarray
        weight: np.ndarray | None = None

    rows = Rows(np.arange(4), np.arange(4) / 2)
    joined = concat([rows[rows.key > 1], rows], [slice(None), slice(1)])
    assert (joined.key.tolist(), joined.price.tolist()) == ([2, 3, 0], [1, 1.5, 0])
    assert joined.weight is None
