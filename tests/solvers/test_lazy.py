import itertools

import polars as pl
import pytest
from hypothesis import assume, given

import reservekit
from tests.support import brute
from tests.support.brute import Sale
from tests.support.strategies import SELLER_VALUES, logs

COLUMNS = {"weight_col": "weight", "floor_col": "logged_floor", "holdout": 0, "pooling": "none"}


def winner(sale):
    return sale.ranked[0][0] if sale.ranked else None


@given(logs() | logs(floors=True), SELLER_VALUES)
def test_each_bidder_gets_the_optimum_on_the_auctions_it_tops(sales, seller_value):
    log = brute.frame(sales)
    table, report = reservekit.optimize_lazy(
        log, by="segment", seller_value=seller_value, **COLUMNS
    )
    segments = {sale.segment for sale in sales}
    winners = {(sale.segment, winner(sale)) for sale in sales if winner(sale)}
    assert set(table.select("segment", "bidder").rows()) == winners | {
        (s, "*") for s in {"*", *segments}
    }
    for segment, bidder, reserve, _, auctions in table.iter_rows():
        around = [sale for sale in sales if segment in ("*", sale.segment)]
        own = [sale for sale in around if bidder in ("*", winner(sale))]
        lowest = min(sale.floor for sale in around)
        assert (reserve, auctions) == (brute.best_single(own, seller_value, lowest)[0], len(own))
    replayed = brute.table_revenue(sales, table, "lazy", seller_value)
    assert report["revenue"]["optimized"] == pytest.approx(replayed)


@given(logs(max_auctions=5), SELLER_VALUES)
def test_no_vector_of_reserves_earns_more(sales, seller_value):
    sales = [
        Sale([(b if b in ("a", "b") else "c", p) for b, p in s.bids], weight=s.weight)
        for s in sales
    ]
    _, report = reservekit.optimize_lazy(brute.frame(sales), seller_value=seller_value, **COLUMNS)
    prices = {0, 99, *(sale.ranked[0][1] for sale in sales if sale.ranked)}
    best = max(
        brute.revenue(sales, dict(zip("abc", vector, strict=True)).get, "lazy", seller_value)
        for vector in itertools.product(prices, repeat=3)
    )
    assert report["revenue"]["optimized"] == pytest.approx(best)


@given(logs(), SELLER_VALUES)
def test_monopoly_prices_are_best_against_each_bidder_alone(sales, seller_value):
    bidders = {bidder for sale in sales for bidder, _ in sale.ranked if bidder}
    assume(bidders)
    table, report = reservekit.optimize_lazy(
        brute.frame(sales), method="monopoly", seller_value=seller_value, **COLUMNS
    )
    for bidder in bidders:
        alone = [
            Sale([bid], weight=s.weight) for s in sales for bid in s.ranked if bid[0] == bidder
        ]
        row = table.filter(bidder=bidder)
        assert row["reserve"].item() == brute.best_single(alone, seller_value)[0]
        assert row["auctions"].item() == len(alone)
    replayed = brute.table_revenue(sales, table, "lazy", seller_value)
    assert report["revenue"]["optimized"] == pytest.approx(replayed)


@pytest.mark.parametrize("levels", [3, 6, 10])
def test_monopoly_prices_can_be_arbitrarily_worse_as_in_claim_5_3(levels):
    """Two bidders bid alike, on an equal-revenue ladder whose last rung is a little higher."""
    epsilon = 1e-3
    rungs = [(2.0 ** (k - 1), 2.0**-k) for k in range(1, levels)]
    rungs.append((2.0 ** (levels - 1) + epsilon, 2.0 / 2**levels))
    log = brute.frame([Sale([("a", bid), ("b", bid)], weight=chance) for bid, chance in rungs])
    monopoly, optimal = (
        reservekit.optimize_lazy(log, method=method, **COLUMNS).report["revenue"]["optimized"]
        for method in ("monopoly", "optimal")
    )
    assert monopoly == pytest.approx(1, abs=epsilon)
    assert optimal == pytest.approx((levels + 1) / 2, abs=epsilon)


def test_a_log_without_names_is_refused():
    with pytest.raises(reservekit.InputError, match="no column 'bidder'"):
        reservekit.optimize_lazy(pl.DataFrame({"auction_id": [1], "bid": [2.0]}))


def test_monopoly_prices_need_every_bid():
    log = pl.DataFrame({"bidder": ["a"], "top_bid": [2.0], "second_bid": [1.0]})
    with pytest.raises(reservekit.InputError, match="only the top two"):
        reservekit.optimize_lazy(log, method="monopoly")
