import itertools
import math

import numpy as np
import pytest

import reservekit
from reservekit.core.errors import UsageError
from reservekit.solvers.eager import lp
from tests.solvers.eager.oracles import optimize, optimum, profile_lp, random_sales
from tests.support.brute import Sale


def bids_of(sales):
    return [price for sale in sales for _, price in sale.ranked]


def weighted(seed):
    sales = random_sales(seed, "abcd", (6, 12), plain=True)
    return [Sale(sale.bids, weight=1 + at % 3 / 2) for at, sale in enumerate(sales)]


@pytest.mark.parametrize("seed", range(12))
def test_the_compact_lp_equals_the_profile_lp_on_an_even_grid(seed):
    sales = weighted(seed)
    _, report = optimize(sales, method="lp", grid=6, grid_spacing="even", polish=False)
    literal = profile_lp(sales, np.linspace(0, max(bids_of(sales)), 6))
    assert report["lp"]["value"] == pytest.approx(literal, rel=1e-7)


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_with_every_bid_on_the_grid_the_bound_is_the_profile_lp(seed):
    sales = weighted(seed)
    _, report = optimize(sales, method="lp", polish=False)
    literal = profile_lp(sales, bids_of(sales))
    assert report["lp"]["value"] == pytest.approx(literal, rel=1e-7)
    assert report["revenue"]["upper_bound"] == pytest.approx(literal, rel=1e-7)
    assert report["revenue"]["optimized"] >= 0.684 * literal


def test_a_coarse_lp_is_under_the_optimum_and_the_bound_is_not():
    sales = [Sale([("a", price)]) for price in (6.0, 6.0, 6.0, 10.0)]
    table, report = optimize(sales, method="lp", grid=3, grid_spacing="even", polish=False)
    assert table.filter(bidder="a")["reserve"].item() == 5
    assert report["lp"]["value"] == report["revenue"]["optimized"] == 20
    assert report["revenue"]["upper_bound"] == pytest.approx(24)


def gap_instance(buyers, copies):
    """Derakhshan et al., section 7, with weights for the copies."""
    names = [f"b{number:02}" for number in range(buyers)]
    high = (math.sqrt(2) - 1) * buyers
    pairs = itertools.combinations(names, 2)
    alone = [Sale([(name, high)]) for name in names]
    return alone + [Sale([(a, 1 / copies), (b, 1 / copies)], weight=copies) for a, b in pairs], high


@pytest.mark.parametrize("buyers", [6, 40])
def test_the_integrality_gap_instance(buyers):
    sales, high = gap_instance(buyers, 1000)
    best = max(
        t * high + (buyers - t) / 1000 + math.comb(buyers, 2) - math.comb(t, 2)
        for t in range(buyers + 1)
    )
    halves = buyers * (high + 1 / 1000) / 2 + math.comb(buyers, 2)
    _, report = optimize(sales)
    assert report["lp"]["value"] == pytest.approx(halves)
    assert report["revenue"]["optimized"] == pytest.approx(best)
    assert report["revenue"]["certified_ratio"] == pytest.approx(best / halves)
    assert 0 < best / halves - 2 * (math.sqrt(2) - 1) < 0.25 / buyers


def test_the_mean_of_the_draws_is_the_expectation_of_the_rounding():
    sales, high = gap_instance(6, 1000)
    _, report = optimize(sales, method="lp", draws=4000, polish=False)
    # Each reserve is high with chance 1/2, and a pair's auction is lost when both are.
    expected = 6 * (high + 1 / 1000) / 2 + 15 * 3 / 4
    assert report["lp"]["draws"] == 4000
    assert report["lp"]["mean_draw_revenue"] == pytest.approx(expected, rel=0.01)
    assert report["lp"]["revenue"] == report["revenue"]["optimized"]
    assert report["lp"]["revenue"] == pytest.approx(optimum(sales))


def test_segments_solved_in_several_calls_add_up(monkeypatch):
    sales = random_sales(3, auctions=(40, 40), segments="stuvw")
    apart = sum(
        optimize([sale for sale in sales if sale.segment == name], method="lp").report["lp"][
            "value"
        ]
        for name in "stuvw"
    )
    monkeypatch.setattr(lp, "_VARIABLES_PER_CALL", 300)
    assert optimize(sales, by="segment", method="lp").report["lp"]["value"] == pytest.approx(apart)


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_units_of_price_do_not_matter(scale):
    sales = random_sales(5, auctions=(20, 20), plain=True)
    plain, scaled = (optimize(sales, method="lp", price_scale=x).report for x in (1, scale))
    assert scaled["lp"]["value"] / scale == pytest.approx(plain["lp"]["value"])
    assert scaled["revenue"]["upper_bound"] / scale == pytest.approx(
        plain["revenue"]["upper_bound"]
    )


def test_an_lp_too_big_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.delattr(lp, "_program")
    log = reservekit.generate("lognormal", auctions=3000, bidders=10).table
    with pytest.raises(UsageError, match=r"variables.*--method auto or --method dual"):
        reservekit.optimize_eager_lp(log, method="lp")
