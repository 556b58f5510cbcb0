from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reservekit
from reservekit.core.arrays import order_by
from reservekit.market.tally import Tally


@pytest.mark.parametrize("groups", [1, 40, 2**40])
@pytest.mark.parametrize("digits", [0, 2, 5, 15])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_way_of_counting_agrees_with_a_counter(groups, digits, weighted, monkeypatch):
    monkeypatch.setattr("reservekit.market.tally._ENTRIES_AT_ONCE", 100)
    random = np.random.default_rng(digits)
    group = random.integers(0, groups, 600)
    second, top = np.sort(np.round(random.choice(random.random(30) * 2, (2, 600)), digits), axis=0)
    top, weight = top + 1, random.integers(1, 4, 600) * 1.0 if weighted else None
    halves = [slice(0, 300), slice(300, 600)]
    tally = Tally.merge(
        [
            Tally.of_sales(group[h], top[h], second[h], weight[h] if weighted else None)
            for h in halves
        ]
    )
    tops, seconds = Counter(), Counter()
    for at in range(600):
        tops[group[at], top[at]] += weight[at] if weighted else 1
        if second[at] > 0:
            seconds[group[at], second[at]] += weight[at] if weighted else 1
    expected = [(*cell, tops[cell], seconds[cell]) for cell in sorted({*tops, *seconds})]
    assert list(zip(tally.group, tally.price, tally.tops, tally.seconds, strict=True)) == expected


@pytest.mark.parametrize("method", ["optimal", "monopoly"])
def test_a_tally_taken_in_small_pieces_gives_the_same_table(method, monkeypatch):
    log = reservekit.generate(auctions=2000, slots=30).table
    options = {"by": "slot", "holdout": 0, "max_reserve": 3, "method": method}
    whole = reservekit.optimize_lazy(log, **options).table
    monkeypatch.setattr("reservekit.market.tally._ENTRIES_AT_ONCE", 50)
    assert reservekit.optimize_lazy(log, **options).table.equals(whole)


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 2**62]), st.sampled_from([0, 5, 2**40])), min_size=1)
)
def test_order_by_is_a_stable_sort_however_wide_the_keys(rows):
    order = order_by(*np.array(rows).T)
    assert order.tolist() == sorted(range(len(rows)), key=rows.__getitem__)
