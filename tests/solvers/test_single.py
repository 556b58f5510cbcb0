import numpy as np
import polars as pl
import pytest
from hypothesis import given

import reservekit
from tests.support import brute
from tests.support.brute import Sale
from tests.support.strategies import SELLER_VALUES, logs

COLUMNS = {
    "weight_col": "weight",
    "floor_col": "logged_floor",
    "by": "segment",
    "holdout": 0,
    "pooling": "none",
}


@given(logs() | logs(floors=True), SELLER_VALUES)
def test_every_row_is_the_lowest_brute_force_optimum(sales, seller_value):
    table, report = reservekit.optimize_single(
        brute.frame(sales), seller_value=seller_value, **COLUMNS
    )
    assert table["segment"].to_list() == sorted({"*", *(sale.segment for sale in sales)})
    total = 0.0
    for segment, reserve, mechanism, auctions in table.iter_rows():
        own = [sale for sale in sales if segment in ("*", sale.segment)]
        best, earned = brute.best_single(own, seller_value, min(sale.floor for sale in own))
        assert (reserve, mechanism, auctions) == (best, "single", len(own))
        total += earned * (segment != "*")
    assert report["revenue"]["optimized"] == pytest.approx(total)
    baseline = brute.revenue(sales, lambda _: seller_value, seller_value=seller_value)
    assert report["revenue"]["baseline"] == pytest.approx(baseline)


@given(logs(), SELLER_VALUES)
def test_unweighted_logs_reach_the_optimum_too(sales, seller_value):
    sales = [Sale(sale.bids) for sale in sales]
    table, _ = reservekit.optimize_single(brute.frame(sales), seller_value=seller_value)
    assert table["reserve"].to_list() == [brute.best_single(sales, seller_value)[0]]


def test_two_uniform_bidders_give_one_half_and_five_twelfths():
    count = 200_000
    table, report = reservekit.optimize_single(reservekit.generate("uniform", auctions=count).table)
    assert table["reserve"][0] == pytest.approx(1 / 2, abs=0.03)
    assert report["revenue"]["optimized"] / count == pytest.approx(5 / 12, abs=0.002)
    assert report["revenue"]["baseline"] / count == pytest.approx(1 / 3, abs=0.002)
    low, high = report["holdout"]["lift_ci95"]
    assert low < 1 / 4 < high


def test_a_segment_of_cents_is_exact_beside_one_of_trillions():
    small = [Sale([("a", top / 100), ("b", 0.01)], "small") for top in (3, 4, 4, 7)]
    large = [
        Sale([("a", 9e14 + n), ("b", 3e14)], name) for name in ("large", "vast") for n in range(50)
    ]
    table, _ = reservekit.optimize_single(
        brute.frame(small + large), by="segment", holdout=0, pooling="none"
    )
    assert table.filter(segment="small")["reserve"].item() == brute.best_single(small)[0] == 0.03


def test_thin_rows_are_left_to_the_fallback():
    sales = [Sale([("a", 5.0)], "thick")] * 3 + [Sale([("a", 6.0)], "thin")]
    table, report = reservekit.optimize_single(brute.frame(sales), by="segment", min_auctions=2)
    assert table.select("segment", "reserve").rows() == [("*", 5.0), ("thick", 5.0)]
    assert report["revenue"]["optimized"] == 20


@given(logs(floors=True), SELLER_VALUES)
def test_the_curve_is_the_replay_at_each_reserve(sales, seller_value):
    result = reservekit.optimize_single(
        brute.frame(sales), seller_value=seller_value, curve=True, **COLUMNS
    )
    for segment, reserve, revenue, sell_through in result.frames["curve"].iter_rows():
        own = [sale for sale in sales if segment in ("*", sale.segment)]
        flat = lambda _, reserve=reserve: reserve  # noqa: E731
        assert revenue == pytest.approx(brute.revenue(own, flat, seller_value=seller_value))
        assert sell_through * sum(s.weight for s in own) == pytest.approx(brute.sold(own, flat))


def test_a_long_curve_is_thinned_and_keeps_its_peak():
    log = pl.DataFrame({"top_bid": np.random.default_rng(0).random(5000), "second_bid": 0.0})
    result = reservekit.optimize_single(log, curve=True)
    curve = result.frames["curve"]
    assert 500 <= curve.height <= 501
    assert curve["reserve"][curve["revenue"].arg_max()] == result.table["reserve"][0]
