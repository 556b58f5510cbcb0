import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings

import reservekit
from reservekit.artifacts.saved.models import load_model
from tests.support import brute, strategies
from tests.support.brute import Sale
from tests.support.myerson_truth import MUS, marginal_revenue, true_revenue


@pytest.fixture(scope="module")
def asymmetric():
    return reservekit.generate("asymmetric", auctions=10_000, seed=1).table


@pytest.fixture(scope="module")
def fitted(asymmetric):
    return reservekit.optimize_myerson(asymmetric)


def test_it_earns_99_percent_of_the_true_auction_on_fresh_bids(asymmetric, fitted):
    fresh = reservekit.generate("asymmetric", auctions=50_000, seed=2).table
    myerson, single = (
        reservekit.evaluate(fresh, fit).report["revenue"]["optimized"]
        for fit in (fitted, reservekit.optimize_single(asymmetric))
    )
    truth = true_revenue(fresh)
    assert truth / 50_000 == pytest.approx(2.288, abs=0.01)
    assert myerson >= 0.99 * truth
    assert myerson > 1.03 * single
    assert fitted.report["single_reserve"]["holdout"]["myerson_lift_ci95"][0] > 0
    assert fitted.report["warnings"] == []


def test_the_curves_are_near_the_true_ones_where_each_bidder_wins(fitted):
    curves = fitted.table.filter(pl.col("bidder") != "*").partition_by("bidder")
    for curve, mu in zip(curves, MUS, strict=True):
        bids = np.linspace(2.3, 3.2, 30)
        found = np.interp(bids, curve["bid"], curve["marginal_revenue"])
        assert np.abs(found - marginal_revenue(bids, mu)).mean() < 0.1


@settings(max_examples=30)
@given(strategies.logs(floors=True), strategies.SELLER_VALUES)
def test_a_curve_reaches_the_seller_value_at_the_best_lazy_reserve(sales, seller_value):
    assume(any(sale.ranked and sale.ranked[0][0] == "a" for sale in sales))
    result = reservekit.optimize_myerson(
        brute.frame(sales),
        weight_col="weight",
        floor_col="logged_floor",
        seller_value=seller_value,
        min_auctions=1,
        holdout=0,
    )
    load_model(result.model, "the model")
    curve = result.table.filter(bidder="a")
    wins = [sale for sale in sales if sale.ranked and sale.ranked[0][0] == "a"]
    lowest = min(sale.floor for sale in sales)
    assert curve["reserve"][0] == brute.best_single(wins, seller_value, lowest)[0]
    assume(any(sale.ranked[0][1] >= sale.floor for sale in wins))
    assert (curve["marginal_revenue"] <= curve["bid"] + 1e-6).all()
    worth_selling = curve.filter(pl.col("marginal_revenue") >= seller_value)["bid"]
    crossing = worth_selling.min() if len(worth_selling) else np.inf
    earned = brute.revenue(wins, lambda _: crossing, seller_value=seller_value)
    assert earned == pytest.approx(brute.best_single(wins, seller_value)[1])


def every_profile(**bidders):
    """A log with each combination of the bidders' values once."""
    profiles = itertools.product(*bidders.values())
    return brute.frame([Sale(list(zip(bidders, bids, strict=True))) for bids in profiles])


def test_a_lone_bidder_gets_the_hull_of_its_revenue_curve():
    # Prices 1, 2 and 6 sell 10, 3 and 2 and take 10, 6 and 12. The middle one is ironed out.
    log = every_profile(a=[1] * 7 + [2] + [6] * 2)
    table = reservekit.optimize_myerson(log, min_auctions=1).table.filter(bidder="a")
    assert table.select("bid", "marginal_revenue").rows() == [(1, -0.25), (6, -0.25), (6, 6)]
    assert table["reserve"][0] == 6


def test_ironing_earns_the_optimum_where_no_reserve_can():
    # Marginal revenues are 3.33, 0 and 10 at 4, 5 and 10, and the first two iron to 2.5.
    values = [4] * 6 + [5] * 2 + [10] * 2
    log = every_profile(a=values, b=values)
    report = reservekit.optimize_myerson(log, min_auctions=1000, holdout=0).report
    assert report["revenue"]["optimized"] / 100 == pytest.approx(0.36 * 10 + 0.64 * 2.5)
    assert report["single_reserve"]["revenue"] < report["revenue"]["optimized"]


def lone_reserves(sales):
    fit = reservekit.optimize_myerson(brute.frame(sales), auction_type="second-price")
    return fit.frames["reserves"]


def test_auctions_with_no_bid_do_not_give_a_new_bidder_a_reserve_of_zero():
    sales = [Sale([("big", 10)])] * 100 + [Sale([])] * 40
    reserves = lone_reserves(sales)
    assert reserves.select("bidder", "reserve").rows() == [("*", 10), ("big", 10)]


def test_thin_bidders_share_a_curve_fitted_on_their_own_wins():
    sales = [Sale([("big", 10)])] * 100 + [Sale([(f"small{n}", 2)]) for n in range(40)]
    reserves = lone_reserves(sales)
    assert reserves.select("bidder", "reserve", "auctions").rows() == [
        ("*", 2, 40),
        ("big", 10, 100),
    ]
    too_few = lone_reserves(sales[:105])
    assert too_few.select("bidder", "reserve", "auctions").row(0) == ("*", 10, 105)
