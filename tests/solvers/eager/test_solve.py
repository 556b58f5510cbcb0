import itertools
import random

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.core.errors import GuardrailError
from reservekit.market.fit import FitSpec
from reservekit.market.log import MemoryLog
from reservekit.solvers.eager import bound as bound_module
from reservekit.solvers.eager.solve import solve_eager
from tests.solvers.eager.oracles import (
    COLUMNS,
    every_vector,
    optimize,
    optimum,
    posed,
    random_sales,
)
from tests.support import brute
from tests.support.brute import Sale

METHODS = ["auto", "lp", "dual", "greedy", "lazy", "monopoly"]


def reserves_of(table):
    return dict(table.select("bidder", "reserve").rows())


def test_the_default_finds_the_optimum_of_small_logs_and_the_bound_is_never_under_it():
    logs = [random_sales(seed, "abcd", (4, 12)) for seed in range(200)]
    # The logs are read as one, since reading each would take longer than solving it.
    auctions = posed([sale for sales in logs for sale in sales])[0].log.collect()
    number = np.repeat(range(200), [len(sales) for sales in logs])[auctions.key.cast(int)]
    found = 0
    for seed, sales in enumerate(logs):
        seller_value = seed % 3 * 0.75
        fit = solve_eager(MemoryLog(auctions.take(number == seed)), FitSpec(seller_value))
        best = optimum(sales, seller_value)
        earned = brute.table_revenue(sales, fit.table, "eager", seller_value)
        assert fit.upper_bound >= best * (1 - 1e-12)
        assert max(fit.methods["baselines"].values()) * (1 - 1e-12) <= earned <= best * (1 + 1e-12)
        found += earned >= best * (1 - 1e-12)
    assert found >= 190


def test_the_vectorised_oracle_agrees_with_auctions_run_one_at_a_time():
    sales, prices = random_sales(2, ["a", "b", None], (8, 8)), [0.0, 2.0, 5.0]
    vectors = [
        dict(zip(["a", "b", None], v, strict=True)) for v in itertools.product(*[prices] * 3)
    ]
    slow = [brute.revenue(sales, vector.get, "eager", 1.5) for vector in vectors]
    assert sorted(every_vector(sales, 1.5, prices)[0]) == pytest.approx(sorted(slow))


def ring(count, step=1, first=0):
    return [(first + at, first + (at + step) % count) for at in range(count)]


@pytest.mark.parametrize(
    ("edges", "independent"),
    [
        (ring(5), 2),
        (ring(8), 4),
        (list(itertools.combinations(range(5), 2)), 1),
        ([(0, leaf) for leaf in range(1, 7)], 6),
        (ring(5) + ring(5, 2, 5) + [(at, at + 5) for at in range(5)], 4),
    ],
    ids=["odd ring", "even ring", "clique", "star", "Petersen"],
)
def test_the_reduction_from_independent_set(edges, independent):
    """Paes Leme et al., Proposition 5.2, with L = 2 and H = 3."""
    nodes = sorted({str(node) for edge in edges for node in edge})
    sales = [Sale([(str(a), 2.0), (str(b), 2.0)]) for a, b in edges]
    table, report = optimize(sales + [Sale([(node, 3.0)]) for node in nodes])
    assert report["revenue"]["optimized"] == 2 * (len(edges) + len(nodes)) + independent
    chosen = {int(node) for node in nodes if reserves_of(table)[node] == 3}
    assert len(chosen) == independent
    assert not any(a in chosen and b in chosen for a, b in edges)


@pytest.mark.parametrize("seed", range(8))
def test_greedy_is_the_published_algorithm(seed):
    sales = random_sales(seed, "abc", (6, 10), plain=True)
    tops = [(*sale.ranked[0], [*sale.ranked, (None, 0)][1][1]) for sale in sales]

    def reserve(bidder):
        won = [(high, second) for name, high, second in tops if name == bidder]
        prices = sorted({0, *(high for high, _ in won)})
        return max(prices, key=lambda r: sum(r - s for h, s in won if s <= r <= h))

    expected = max(brute.revenue(sales, each, "eager") for each in (reserve, lambda _: 0))
    _, report = optimize(sales, method="greedy", polish=False)
    assert report["revenue"]["optimized"] == pytest.approx(expected)
    assert report["baselines"]["greedy"] == pytest.approx(expected)


@pytest.mark.parametrize("shrink", [1, 0.8])
@pytest.mark.parametrize(("method", "lazily"), [("lazy", "optimal"), ("monopoly", "monopoly")])
def test_lazy_and_monopoly_are_those_tables_applied_eagerly(method, lazily, shrink):
    sales = random_sales(3, ["a", "b", "c", "d", None], (30, 30), "st")
    options = {"by": "segment", "seller_value": 0.5, "shrink": shrink}
    lazy = reservekit.optimize_lazy(
        brute.frame(sales), method=lazily, pooling="none", **COLUMNS, **options
    ).table
    expected = pytest.approx(brute.table_revenue(sales, lazy, "eager", 0.5))
    assert (
        optimize(sales, method=method, polish=False, **options).report["revenue"]["optimized"]
        == expected
    )
    assert optimize(sales, **options).report["baselines"][method] == expected


def test_star_rows_hold_single_reserves_and_serve_thin_bidders():
    sales = [*random_sales(1, ["a", "b", "*", None], (30, 30), "st"), Sale([("rare", 9.0)], "t")]
    table, _ = optimize(sales, by="segment", min_auctions=2)
    single = reservekit.optimize_single(
        brute.frame(sales), by="segment", pooling="none", **COLUMNS
    ).table
    columns = ["segment", "reserve", "auctions"]
    assert table.filter(bidder="*").select(columns).equals(single.select(columns))
    assert set(table["bidder"]) == {"*", "a", "b"}
    bids = sum(sale.segment == "s" and "a" in dict(sale.bids) for sale in sales)
    assert table.filter(segment="s", bidder="a")["auctions"].item() == bids


def test_each_of_many_segments_gets_its_own_optimum():
    logs = [random_sales(seed, "abc", (3, 6), [f"s{seed}"]) for seed in range(150)]
    _, report = optimize([sale for sales in logs for sale in sales], by="segment")
    best = sum(optimum(sales) for sales in logs)
    assert report["revenue"]["optimized"] == pytest.approx(best)
    assert best * (1 - 1e-12) <= report["revenue"]["upper_bound"] <= best * 1.01


def test_the_table_is_the_same_with_no_bound(monkeypatch):
    monkeypatch.setattr(bound_module, "_PIECE_BIDS", 500)
    monkeypatch.setattr(bound_module, "_PIECE_BIDS_PER_ROW", 1)
    rows, _, _ = posed(random_sales(1, "abcdef", (400, 400)))
    full, quick = (solve_eager(rows.log, rows.spec, certify=each) for each in (True, False))
    assert "dual" in full.methods
    assert quick.table.equals(full.table)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("polish", [True, False])
def test_every_method_keeps_within_the_guardrails(method, polish):
    sales = random_sales(5, ["a", "b", "c", "d", None], (40, 40), "st", plain=True)
    previous = pl.DataFrame({"bidder": ["*", "a", "gone"], "reserve": [3.0, 1.5, 4.0]})
    limits = {"min_reserve": 1.1, "max_reserve": 3.6, "tick": 0.25, "max_change": 0.3}
    table, report = optimize(
        sales,
        by="segment",
        method=method,
        polish=polish,
        previous=previous,
        min_sell_through=0.85,
        **limits,
    )
    for bidder, reserve in table.select("bidder", "reserve").rows():
        before = reserves_of(previous).get(bidder, 3.0)
        assert max(1.1, 0.7 * before) <= reserve <= min(3.6, 1.3 * before)
        assert reserve % 0.25 == 0
    assert report["sell_through"]["optimized"] >= 0.85
    assert table.select("segment", "bidder").is_unique().all()


@pytest.mark.parametrize("seed", range(6))
def test_the_default_is_the_best_on_a_ladder(seed):
    sales, ladder = random_sales(seed, "abcd", (12, 12), plain=True), [0.5, 2.0, 3.5, 6.5]
    _, report = optimize(sales, ladder=ladder)
    assert report["revenue"]["optimized"] == pytest.approx(optimum(sales, prices=ladder))


@pytest.mark.parametrize("seed", range(6))
def test_required_sales_are_made_and_the_gap_covers_what_is_lost(seed):
    sales = random_sales(seed, "abc", (14, 14), plain=True)
    revenue, sold = every_vector(sales)
    best = revenue[sold >= 13].max()
    _, report = optimize(sales, min_sell_through=13 / 14)
    earned, gap = report["revenue"]["optimized"], report["guardrails"]["sell_through_gap"]
    assert report["sell_through"]["optimized"] >= 13 / 14 - 1e-12
    assert max(0.97 * best, *report["baselines"].values()) - 1e-9 <= earned <= best + 1e-9
    assert best - 1e-9 <= earned + gap <= report["revenue"]["upper_bound"] + 1e-9


def test_sales_that_no_allowed_reserves_make_are_refused():
    with pytest.raises(GuardrailError, match="even the lowest reserves"):
        optimize([Sale([("a", 1.0)]), Sale([("a", 5.0)])], min_reserve=2, min_sell_through=0.9)


def test_shrink_scales_the_reserves_that_the_search_found():
    sales = random_sales(1, ["a", "b", "c", None], (20, 20), plain=True)
    full, shrunk = (optimize(sales, shrink=share).table["reserve"] for share in (1, 0.9))
    assert shrunk.to_list() == pytest.approx((full * 0.9).to_list())


@pytest.mark.parametrize("method", METHODS)
def test_a_log_in_which_nothing_can_sell(method):
    table, report = optimize(
        [Sale([("a", 1.0), ("b", 2.0)]), Sale([])], seller_value=3, method=method
    )
    assert set(table["reserve"]) == {3}
    assert report["revenue"]["optimized"] == report["revenue"]["upper_bound"] == 6


def test_row_order_changes_nothing():
    log = brute.frame(random_sales(2, "abcdef", (200, 200), "st"))
    order = random.Random(0).sample(range(log.height), log.height)
    first, second = (
        reservekit.optimize_eager_lp(each, by="segment", method="dual", polish=False, **COLUMNS)
        for each in (log, log[order])
    )
    assert first.table.equals(second.table)
    assert first.report["revenue"] == second.report["revenue"]
