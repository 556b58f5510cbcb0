import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reservekit.market.auctions import Auctions, Names
from reservekit.market.fit import FitSpec
from reservekit.market.limits import Limits, Window
from reservekit.solvers.contextual.choice import best_partitions
from reservekit.solvers.contextual.pricing import FLAT, LINES, Market, Pricer, single_pricing
from reservekit.solvers.contextual.report import separation_bound

PRICES = st.integers(0, 40).map(lambda tenths: tenths / 10)
SALES = st.lists(
    st.fixed_dictionaries(
        {
            "bids": st.tuples(PRICES, PRICES).map(sorted),
            "prediction": st.integers(1, 40).map(lambda tenths: tenths / 10),
            "weight": st.sampled_from([1.0, 2.5]),
            "floor": st.sampled_from([0.0, 0.0, 1.2]),
            "window": st.sampled_from([(0.5, math.inf), (0.5, 2.0), (1.5, 3.0)]),
        }
    ),
    min_size=1,
    max_size=8,
)
BIDS = st.lists(
    st.one_of(st.floats(0.01, 1), st.integers(1, 60).map(lambda n: 60 / n), st.just(1e4)),
    min_size=1,
    max_size=60,
)


def market_of(top, second=None, weight=None, floor=None, window=None, spec=None):
    count = len(top)
    zeros = np.zeros(count)
    auctions = Auctions(
        Names(pl.DataFrame(), pl.Series([], dtype=pl.String)),
        pl.Series(range(count)),
        np.arange(count, dtype=np.uint64),
        zeros.astype(int),
        zeros.astype(int) - 1,
        np.array(top, float),
        zeros if second is None else second,
        weight,
        floor,
    )
    window = window or Window(zeros, zeros + np.inf)
    return Market(auctions, window, auctions.weight, spec or FitSpec())


def market_of_sales(sales, spec):
    column = {key: np.array([sale[key] for sale in sales]) for key in sales[0]}
    second, top = column["bids"].T
    window = Window(*column["window"].T)
    market = market_of(top, second, column["weight"], column["floor"], window, spec)
    return market, column["prediction"]


def replay(sales, reserve_of, value):
    """Revenue and weight sold, one auction at a time."""
    revenue = sold = 0.0
    for sale in sales:
        (second, top), (low, high) = sale["bids"], sale["window"]
        reserve = max(min(max(reserve_of(sale["prediction"]), low), high), sale["floor"])
        sells = top >= reserve - 1e-9
        revenue += sale["weight"] * (max(reserve, second) if sells else value)
        sold += sale["weight"] * sells
    return revenue, sold


def every_line(sales, shape):
    """Those that pass through any bid or limit of any auction."""
    points = [(s["prediction"], p) for s in sales for p in (*s["bids"], *s["window"], 0.0)]
    for x, y in points:
        if y < math.inf:
            yield (y / x, 0.0) if shape is None else (shape, y - shape * x)


@given(SALES, st.sampled_from([(0.0,), (1.0,), (None,), (-0.5,), LINES]), st.sampled_from([0, 0.5]))
def test_each_clusters_line_equals_brute_force(sales, shapes, value):
    market, prediction = market_of_sales(sales, FitSpec(seller_value=value))
    pricing = Pricer(market, prediction).price(np.array([2.0]), shapes, 0.0, 0.0)
    best = 0.0
    for upper in (False, True):
        own = [sale for sale in sales if (sale["prediction"] > 2) == upper]
        best += max(
            replay(own, lambda p, a=a, c=c: a * p + c, value)[0]
            for shape in shapes
            for a, c in every_line(sales, shape)
        )
    assert market.revenue(pricing, prediction).sum() == pytest.approx(best)


@given(SALES, st.sampled_from([Limits(tick=0.5), Limits(ladder=(0.5, 1.5, 2.0, 3.0))]))
def test_flat_reserves_on_a_grid_equal_brute_force(sales, limits):
    if limits.ladder:
        sales = [
            {**sale, "window": (sale["window"][0], min(sale["window"][1], 3))} for sale in sales
        ]
    market, prediction = market_of_sales(sales, FitSpec(limits=limits))
    pricing = Pricer(market, prediction).price(np.zeros(0), FLAT, 0.0, 0.0)
    best = max(replay(sales, lambda _, r=r: r, 0)[0] for r in limits.ladder or np.arange(1, 10) / 2)
    assert market.revenue(pricing, prediction).sum() == pytest.approx(best)


@given(SALES, st.sampled_from([0.3, 0.6, 0.9]))
def test_one_cluster_under_a_sell_through_equals_brute_force(sales, share):
    market, prediction = market_of_sales(sales, FitSpec())
    pricing = Pricer(market, prediction).price(np.zeros(0), LINES, 0.0, share)
    lines = [line for shape in LINES for line in every_line(sales, shape)]
    results = [replay(sales, lambda p, a=a, c=c: a * p + c, 0) for a, c in lines]
    enough = [revenue for revenue, sold in results if sold >= share * market.weight.sum() - 1e-9]
    lowest = replay(sales, lambda _: 0.0, 0)[0]
    assert market.revenue(pricing, prediction).sum() == pytest.approx(max(enough, default=lowest))


def monopoly(bids):
    market = market_of(bids)
    revenue = market.revenue(single_pricing(market, 0.0), np.zeros(len(bids))).mean()
    return revenue, np.mean(bids), np.std(bids)


@given(BIDS)
def test_corollary_2(bids):
    revenue, mean, deviation = monopoly(bids)
    assert mean - revenue <= (3 * revenue) ** (1 / 3) * deviation ** (2 / 3) + 1e-9
    bound = separation_bound(np.array(bids), np.ones(len(bids)), np.zeros(len(bids), int))
    assert bound == pytest.approx((3 * mean) ** (1 / 3) * deviation ** (2 / 3), abs=1e-6)


def test_corollary_2_is_nearly_tight_on_the_equal_revenue_distribution():
    revenue, mean, deviation = monopoly(np.minimum(20_000 / np.arange(1, 20_001), 1.05))
    assert 0.98 < (mean - revenue) / ((3 * revenue) ** (1 / 3) * deviation ** (2 / 3)) <= 1


@given(BIDS)
def test_theorem_5(bids):
    revenue, mean, deviation = monopoly(bids)
    assert mean / revenue <= 4.78 + 2 * math.log(1 + deviation**2 / mean**2)


@given(BIDS, st.integers(1, 6), st.integers(0, 9))
def test_lemma_2_bounds_the_separation_of_ric(bids, clusters, seed):
    market, weight = market_of(bids), np.ones(len(bids))
    prediction = bids * np.random.default_rng(seed).lognormal(0, 0.3, len(bids))
    edges = best_partitions(prediction, weight, clusters)[-1]
    pricing = Pricer(market, prediction).price(edges, FLAT, 0.0, 0.0)
    separation = np.mean(bids) - market.revenue(pricing, prediction).mean()
    bound = separation_bound(market.auctions.top, weight, pricing.cluster_of(prediction))
    assert separation <= bound + 1e-9
