import numpy as np
import pytest
from hypothesis import given, settings

import reservekit
from reservekit.solvers.eager import bound as bound_module
from reservekit.solvers.eager.bound import Certificate, proven_gain
from reservekit.solvers.eager.clock import Clock
from tests.solvers.eager.oracles import optimize, optimum, posed, random_sales
from tests.support import brute, strategies
from tests.support.brute import Sale


@pytest.mark.parametrize("seed", range(24))
def test_any_numbers_at_all_give_a_valid_bound(seed):
    sales, seller_value = random_sales(seed, ["a", "b", "c", None, None]), seed % 3 * 0.75
    _, problem, _ = posed(sales, seller_value=seller_value)
    best = optimum(sales, seller_value) - seller_value * sum(sale.weight for sale in sales)
    random = np.random.default_rng(seed)
    tight = (
        bound_module.descend(problem, Clock())[0]
        if seed < 12
        else Certificate.of_second_bids(problem)
    )
    for noise in (0, 0.01, 0.3, 3):
        base, bonus = (random.normal(each, noise) for each in (tight.base, tight.bonus))
        assert proven_gain(problem, Certificate(base, bonus)).sum() >= best * (1 - 1e-12)
    nonsense = Certificate(tight.base * np.nan, tight.bonus * np.nan)
    assert proven_gain(problem, nonsense).sum() >= best * (1 - 1e-12)


def test_the_bound_is_the_formula_evaluated_one_bid_at_a_time():
    sales = random_sales(7, "abcdefghijk", (12, 12))
    _, problem, _ = posed(sales, seller_value=0.5)
    random = np.random.default_rng(0)
    u, z = random.uniform(0, 2, len(problem.auctions)), random.uniform(0, 2, problem.size)
    weight, floor, price = problem.auctions.weight, problem.auctions.floor, problem.price
    wished = np.maximum(z, (floor - 0.5 - u)[problem.auction])
    curves = {}
    for j, a in enumerate(problem.auction):
        needed = [price[j] - 0.5 - u[a] - wished[i] for i in range(problem.start[a], j)]
        curves.setdefault(problem.row[j], []).append((price[j], a, max([wished[j], *needed])))
    peaks = sum(
        max(
            sum(weight[a] * max(bonus, r - 0.5 - u[a]) for bid, a, bonus in bids if bid >= r)
            for r in price
        )
        for bids in curves.values()
    )
    assert proven_gain(problem, Certificate(u, z)).sum() == pytest.approx(weight @ u + peaks)


@settings(max_examples=25)
@given(strategies.logs(floors=True, max_auctions=8), strategies.SELLER_VALUES)
def test_awkward_logs_are_bounded_and_replayed_as_written(sales, seller_value):
    sales = [*sales, Sale([("a", 1.0)])]
    table, report = optimize(sales, by="segment", seller_value=seller_value)
    revenue = report["revenue"]
    assert revenue["upper_bound"] >= optimum(sales, seller_value) * (1 - 1e-12)
    assert revenue["optimized"] == pytest.approx(
        brute.table_revenue(sales, table, "eager", seller_value)
    )
    assert revenue["optimized"] >= max(report["baselines"].values()) * (1 - 1e-12)
    assert revenue["optimized"] >= revenue["baseline"] * (1 - 1e-12)
    assert table["reserve"].is_finite().all()
    assert table["reserve"].min() >= seller_value


@pytest.mark.parametrize(
    "options",
    [
        {"min_auctions": 5},
        {"max_reserve": 2},
        {"ladder": [1, 6]},
        {"shrink": 0.5},
        {"method": "greedy", "polish": False},
        {"method": "dual"},
        {"time_limit": 0},
    ],
)
def test_the_bound_covers_reserves_that_the_options_rule_out(options):
    for seed in range(2):
        sales = random_sales(seed, ["a", "b", "c", None], (12, 12), "st")
        _, report = optimize(sales, by="segment", **options)
        assert report["revenue"]["upper_bound"] >= optimum(sales) * (1 - 1e-12)


def test_the_descent_comes_close_to_the_lp_on_every_bid():
    sales = random_sales(1, "abcdef", (60, 60))
    exact = optimize(sales, method="lp", grid=100, seller_value=1).report["lp"]["value"]
    bound = optimize(sales, method="dual", seller_value=1).report["revenue"]["upper_bound"]
    assert exact * (1 - 1e-9) <= bound <= exact * 1.005


def test_a_log_cut_into_pieces_is_still_certified(monkeypatch):
    log = reservekit.generate(auctions=4000, bidders=20, bids_per_auction=5).table
    whole = reservekit.optimize_eager_lp(log, holdout=0, draws=4, method="dual").report["revenue"]
    monkeypatch.setattr(bound_module, "_PIECE_BIDS", 5000)
    monkeypatch.setattr(bound_module, "_PIECE_BIDS_PER_ROW", 1)
    cut = reservekit.optimize_eager_lp(log, holdout=0, draws=4, method="dual").report["revenue"]
    assert cut["upper_bound"] != whole["upper_bound"]
    assert min(cut["certified_ratio"], whole["certified_ratio"]) >= 0.97
