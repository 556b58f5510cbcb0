"""The shortcuts that only a large log takes change nothing."""

import numpy as np
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from reservekit.solvers.pooling import sums


@pytest.mark.parametrize("prices", [[0, 0.01, 0.01, 0.5, 1, 1.0001, 70, np.inf], [0, 0, np.inf]])
def test_leading_bits_give_the_cell_that_a_search_does(prices):
    prices = np.array(prices, float)
    near = [*prices[:-1], *np.nextafter(prices[1:], 0), 5e-324, 1e50]
    asked = np.append(np.random.default_rng(0).lognormal(0, 4, 40_000), near)
    expected = [(prices <= price).sum() - 1 for price in asked]
    assert sums.PriceGrid(prices, 0.01, 0.0).cell(asked).tolist() == expected


def test_sums_merged_a_range_at_a_time_give_the_same_table(monkeypatch):
    log = reservekit.generate(auctions=1500, slots=8).table
    expected = reservekit.optimize_lazy(log, by="slot", pooling="auto", holdout=0).table
    monkeypatch.setattr(Budget, "block_rows", 700)
    monkeypatch.setattr(sums, "_ENTRIES_AT_ONCE", 200)
    assert reservekit.optimize_lazy(log, by="slot", pooling="auto", holdout=0).table.equals(
        expected
    )


def test_the_default_does_without_pooling_where_that_has_no_room(monkeypatch):
    monkeypatch.setattr(Budget, "solver", 1e6)
    log, options = reservekit.generate(auctions=3000, slots=300).table, {"by": "slot", "holdout": 0}
    with pytest.raises(reservekit.MemoryLimitError, match="pooling this many rows"):
        reservekit.optimize_lazy(log, pooling="auto", **options)
    result = reservekit.optimize_lazy(log, **options)
    assert result.table.equals(reservekit.optimize_lazy(log, min_auctions="auto", **options).table)
    assert "Pooling would pass --memory-limit" in result.summary()
