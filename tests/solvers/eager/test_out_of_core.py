"""A log past memory: the bound is still a proof, and the table is nearly as good."""

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from reservekit.market.fit import FitSpec
from reservekit.market.log import MemoryLog
from reservekit.solvers.eager import out_of_core
from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.options import SearchOptions
from reservekit.solvers.sweep import Terms
from tests.solvers.eager.oracles import optimum, posed, random_sales
from tests.support import brute

LOG = reservekit.generate(auctions=6000, bidders=6, slots=4, seed=3).table


def in_parts(log, limit, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "solver", limit)
        patch.setattr(Budget, "block_rows", 8000)
        result = reservekit.optimize_eager_lp(log, **{"holdout": 0, "pooling": "none", **options})
    assert "dual" not in result.report
    return result


@pytest.mark.parametrize("bits", [(0, 0), (10, 10)])
def test_the_bound_is_never_under_the_brute_force_optimum(bits, monkeypatch):
    """A few auctions fit at a time. With 0 bits, each cell is a whole doubling of the price."""
    monkeypatch.setattr(out_of_core, "_SHARE_OF_MEMORY", 16 * 400 / 1e9)
    monkeypatch.setattr(out_of_core, "_BITS", bits)
    for seed in range(8):
        sales, seller_value = random_sales(seed, "abc", (12, 16), "sst"), seed % 3 * 0.75
        log = MemoryLog(posed(sales, by="segment")[0].log.collect())
        log.memory_limit = 1e9
        fit = out_of_core.solve_in_parts(log, FitSpec(seller_value), SearchOptions(), True, Clock())
        best = optimum(sales, seller_value)
        earned = brute.table_revenue(sales, fit.table, "eager", seller_value)
        assert max(fit.methods["baselines"].values()) * (1 - 1e-12) <= earned <= best * (1 + 1e-12)
        assert best * (1 - 1e-12) <= fit.upper_bound <= best * (1.1 if bits[0] else 2)


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "slot", "min_auctions": 50}, {"tick": 0.05, "seller_value": 0.2, "max_reserve": 1}],
)
def test_it_earns_and_proves_nearly_what_the_search_in_memory_does(options, monkeypatch):
    whole = reservekit.optimize_eager_lp(LOG, holdout=0, method="dual", draws=2, **options)
    table, report = in_parts(LOG, 3e6, monkeypatch, draws=2, **options)
    revenue, expected = report["revenue"], whole.report["revenue"]
    assert revenue["lift"] >= 0.95 * expected["lift"]
    assert expected["optimized"] <= revenue["upper_bound"] <= 1.005 * expected["upper_bound"]
    assert table.drop("reserve").equals(whole.table.drop("reserve"))
    assert table.filter(bidder="*").equals(whole.table.filter(bidder="*"))
    for name in ("zero", "single"):
        assert report["baselines"][name] == pytest.approx(whole.report["baselines"][name])
    if "tick" in options:
        assert set(table["reserve"]) <= {step / 20 for step in range(4, 21)}


def test_polishing_on_every_auction_adds_to_the_sample_and_ignores_row_order(monkeypatch):
    polished = in_parts(LOG, 1.5e6, monkeypatch, draws=2)
    with monkeypatch.context() as patch:
        patch.setattr(out_of_core, "polish_in_passes", lambda segment, start, clock: start)
        sampled = in_parts(LOG, 1.5e6, monkeypatch, draws=2)
    assert polished.report["revenue"]["lift"] > 1.05 * sampled.report["revenue"]["lift"]
    shuffled = LOG.sample(fraction=1, shuffle=True, seed=0)
    assert in_parts(shuffled, 1.5e6, monkeypatch, draws=2).table.equals(polished.table)


def test_with_no_time_there_is_still_a_table_and_a_true_bound(monkeypatch):
    best = reservekit.optimize_eager_lp(LOG, holdout=0, method="lazy").report["revenue"]
    report = in_parts(LOG, 3e6, monkeypatch, time_limit=0, holdout=0.2).report
    assert report["search"]["stopped_early"]
    assert report["revenue"]["upper_bound"] >= best["optimized"]
    assert report["revenue"]["optimized"] >= max(report["baselines"].values())


@pytest.mark.parametrize("options", [{"method": "lp"}, {"min_sell_through": 0.9}])
def test_what_needs_every_segment_at_once_is_refused_with_the_way_out(options, monkeypatch):
    with pytest.raises(reservekit.MemoryLimitError, match="--sample"):
        in_parts(LOG, 3e6, monkeypatch, **options)


def test_a_segment_with_no_bids_is_harmless(monkeypatch):
    log = LOG.with_columns(bid=pl.when(pl.col("slot") != pl.col("slot").min()).then("bid"))
    assert in_parts(log, 3e6, monkeypatch, by="slot", draws=2).report["revenue"]["lift"] > 0


def test_cells_round_both_ways_and_keep_their_lowest_price():
    own, prices = out_of_core.PriceCells(1), np.array([0.0, 1.0, 1.0001, 1.0002, 0.07, 3e40])
    down, up = own.round_down(prices), own.round_up(prices)
    assert (down <= prices).all()
    assert (prices <= up).all()
    assert (up <= down * (1 + 2**-10)).all()
    summed = own.summed([Terms(np.array([0, 0, 1, 1, 1, 1]), prices, np.ones(6), prices)])
    assert summed.price.tolist() == [1.0, 0.07, 1.0001, 3e40]
    assert summed.slope.tolist() == [1, 1, 2, 1]
