import numpy as np
import pytest

from reservekit.solvers.eager.clock import Clock
from reservekit.solvers.eager.polish import polish
from tests.solvers.eager.oracles import optimize, posed, random_sales
from tests.support import brute
from tests.support.brute import Sale


def assert_no_single_change_helps(sales, table, seller_value, prices=None):
    reserves = {(row["segment"], row["bidder"]): row["reserve"] for row in table.to_dicts()}
    for (segment, bidder), reserve in reserves.items():
        if bidder == "*":
            continue
        own = [sale for sale in sales if sale.segment == segment]
        lowest = max(seller_value, min(sale.floor for sale in own))
        own = [sale for sale in own if bidder in dict(sale.bids)]

        def earned(price, own=own, key=(segment, bidder)):
            changed = reserves | {key: price}
            return brute.revenue(
                own, lambda name: changed[key[0], name or "*"], "eager", seller_value
            )

        now = earned(reserve)
        for price in prices or {lowest, 1e9, *(p for sale in own for _, p in sale.ranked)}:
            if price >= lowest:
                assert earned(price) <= now + (1e-9 if price >= reserve else -1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_each_reserve_is_the_lowest_best_response(seed):
    sales = random_sales(seed, ["a", "b", "c", "d", "e", None], (25, 25), "st")
    method, seller_value = ("greedy", "monopoly", "lazy", "lp")[seed // 3], seed % 3 * 0.75
    table, report = optimize(sales, by="segment", method=method, seller_value=seller_value)
    assert_no_single_change_helps(sales, table, seller_value)
    start = report["lp"]["revenue"] if method == "lp" else report["baselines"][method]
    assert report["revenue"]["optimized"] >= start * (1 - 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_on_a_ladder_each_reserve_is_the_lowest_best_rung(seed):
    sales, ladder = random_sales(seed, "abcde", (25, 25), "st", plain=True), [0.1, 1.7, 3.3, 5.0]
    table, _ = optimize(sales, by="segment", ladder=ladder)
    assert_no_single_change_helps(sales, table, 0.0, ladder)


def test_more_rivals_than_turns_can_be_shared_among():
    names = [f"b{number}" for number in range(66)]
    sales = [
        Sale([(name, 2.0 + at % 7) for at, name in enumerate(names)]),
        *random_sales(1, names[60:]),
    ]
    assert_no_single_change_helps(sales, optimize(sales, by="segment", method="lazy").table, 0.0)


def test_a_bidder_that_can_never_clear_gets_the_lowest_reserve():
    _, problem, allowed = posed([Sale([("a", 5.0), ("b", 0.5)])], seller_value=1)
    assert polish(problem, allowed, np.array([9.0, 9.0]), Clock()).tolist() == [5, 1]
