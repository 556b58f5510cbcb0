import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reservekit.solvers.contextual.choice import BUCKETS, best_partitions


def cost(groups):
    """The paper's Phi_h, pair by pair, for groups of (prediction, weight)."""
    return sum(
        math.sqrt(sum(v * w * (x - y) ** 2 for x, v in group for y, w in group)) for group in groups
    )


def split(points, edges):
    limits = [-math.inf, *edges, math.inf]
    return [[p for p in points if low < p[0] <= high] for low, high in itertools.pairwise(limits)]


@given(
    st.lists(
        st.tuples(st.sampled_from([-3, 0, 0.01, 0.02, 1, 2, 2.5, 7, 40, 1e9]), st.integers(1, 3)),
        min_size=1,
        max_size=9,
    ),
    st.integers(1, 3),
)
def test_dynamic_program_equals_exhaustive_search(points, least):
    prediction, weight = np.array(points, float).T
    found = best_partitions(prediction, weight, 5, least)
    cuts = sorted(set(prediction))[:-1]
    for count in range(1, 6):
        ways = [split(points, edges) for edges in itertools.combinations(cuts, count - 1)]
        ways = [way for way in ways if count == 1 or min(map(len, way)) >= least]
        assert (count <= len(found)) == bool(ways)
        if ways:
            groups = split(points, found[count - 1])
            assert groups in ways
            assert cost(groups) == pytest.approx(min(map(cost, ways)), rel=1e-9)


def test_the_objective_is_not_that_of_k_means():
    prediction = np.array([-0.5] * 10 + [1.0] * 10 + [5.0])
    # k-means sets the 5 apart, for a sum of squares of 11.25 against 14.5.

    assert best_partitions(prediction, np.ones(21), 2)[1].tolist() == [0.25]


def test_buckets_cost_next_to_nothing_on_skewed_predictions():
    prediction = np.sort(np.random.default_rng(0).lognormal(0, 2, 3 * BUCKETS))

    def total(cut):
        return sum(len(part) * part.std() for part in np.split(prediction, [cut]))

    (edge,) = best_partitions(prediction, np.ones(len(prediction)), 2)[1]
    exact = min(total(cut) for cut in range(1, len(prediction)))
    assert total(np.searchsorted(prediction, edge)) <= 1.001 * exact


def test_neighbouring_floats_are_kept_apart():
    prediction = np.array([np.nextafter(1.0, 0), 1.0])
    (edge,) = best_partitions(prediction, np.ones(2), 2)[1]
    assert prediction[0] <= edge < prediction[1]
