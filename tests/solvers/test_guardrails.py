import itertools

import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import reservekit
from tests.support import brute
from tests.support.brute import Sale
from tests.support.strategies import SELLER_VALUES, logs

OPTIMISERS = st.sampled_from([reservekit.optimize_single, reservekit.optimize_lazy])
COLUMNS = {"by": "segment", "weight_col": "weight", "holdout": 0, "pooling": "none"}
LIMITS = st.fixed_dictionaries(
    {},
    optional={
        "min_reserve": st.sampled_from([0.25, 1.0, 2.2]),
        "max_reserve": st.sampled_from([2.9, 3.0, 7.0]),
    },
)
GRIDS = st.sampled_from([{}, {"tick": 0.1}, {"tick": 0.75}, {"ladder": [5, 0.3, 1.05, 2.8]}])


def auctions_of(sales, row):
    def top_bidder(sale):
        return sale.ranked[0][0] if sale.ranked else None

    return [
        sale
        for sale in sales
        if row["segment"] in ("*", sale.segment)
        and row.get("bidder", "*") in ("*", top_bidder(sale))
    ]


def allowed(sales, low, high, grid):
    prices = {price for sale in sales for _, price in sale.ranked} | {low, high}
    if "tick" in grid:
        prices = {round(step * grid["tick"], 9) for step in range(200)}
    return [price for price in grid.get("ladder", prices) if low <= price <= high]


@settings(max_examples=150)
@given(OPTIMISERS, logs(), SELLER_VALUES, LIMITS, GRIDS)
def test_bounds_ticks_and_ladders_equal_brute_force(optimise, sales, seller_value, limits, grid):
    low, high = max(seller_value, limits.get("min_reserve", 0)), limits.get("max_reserve", 15)
    log, options = brute.frame(sales), {"seller_value": seller_value, **limits, **grid, **COLUMNS}
    if not (candidates := allowed(sales, low, high, grid)):
        with pytest.raises(reservekit.UsageError, match="no reserve to choose"):
            optimise(log, **options)
        return
    for row in optimise(log, **options).table.to_dicts():
        best, _ = brute.best_single(auctions_of(sales, row), seller_value, candidates=candidates)
        assert row["reserve"] == best


@given(OPTIMISERS, logs(), st.sampled_from([0.0, 0.1, 0.5]), st.sampled_from([{}, {"tick": 0.1}]))
def test_the_greatest_change_equals_brute_force(optimise, sales, change, grid):
    before = {"*": 1.0, "s": 2.0, "gone": 4.0}
    previous = pl.DataFrame({"segment": list(before), "reserve": list(before.values())})
    table, _ = optimise(brute.frame(sales), previous=previous, max_change=change, **grid, **COLUMNS)
    for row in table.filter(pl.col("auctions") > 0).to_dicts():
        old = before.get(row["segment"], 1.0)
        candidates = allowed(
            sales, round(old * (1 - change), 9), round(old * (1 + change), 9), grid
        )
        assert (
            row["reserve"] == brute.best_single(auctions_of(sales, row), candidates=candidates)[0]
        )
    # A segment that has left the log must not jump to the new fallback.
    assert table.filter(segment="gone")["reserve"].to_list() == [round(4 * (1 - change), 9)]


@settings(max_examples=100)
@given(OPTIMISERS, logs(max_auctions=6), st.sampled_from([0.5, 0.8, 1.0]))
def test_sell_through_is_met_within_the_reported_gap_of_brute_force(optimise, sales, share):
    sales = [
        Sale([(b or "a", p) for b, p in s.bids], s.segment, s.weight) for s in sales if s.ranked
    ]
    assume(sales)
    table, report = optimise(brute.frame(sales), min_sell_through=share, **COLUMNS)
    finest = [row for row in table.to_dicts() if "*" not in row.values()]
    choices = []
    for own in (auctions_of(sales, row) for row in finest):
        flats = [lambda _, r=r: r for r in {0, 99, *(sale.ranked[0][1] for sale in own)}]
        choices.append([(brute.revenue(own, flat), brute.sold(own, flat)) for flat in flats])
    needed = share * sum(sale.weight for sale in sales) - 1e-9
    best = max(
        sum(revenue for revenue, _ in choice)
        for choice in itertools.product(*choices)
        if sum(sold for _, sold in choice) >= needed
    )
    earned, gap = report["revenue"]["optimized"], report["guardrails"]["sell_through_gap"]
    assert report["sell_through"]["optimized"] >= share - 1e-9
    assert earned - 1e-9 <= best <= earned + gap + 1e-9
    assert gap == 0 or len(finest) > 1


def test_a_sell_through_that_cannot_be_met_is_refused_with_a_report():
    log = brute.frame([Sale([("a", 1.0)]), Sale([("a", 3.0)])])
    with pytest.raises(reservekit.GuardrailError, match="lowest reserves allowed") as refusal:
        reservekit.optimize_single(log, min_reserve=2, min_sell_through=0.9)
    assert refusal.value.report["guardrails"]["refused"] is True


def test_shrinking_scales_the_optimum_and_the_report_replays_the_result():
    log = brute.frame([Sale([("a", 10.0)])] * 2)
    table, report = reservekit.optimize_single(log, shrink=0.93)
    assert (table["reserve"][0], report["revenue"]["optimized"]) == (9.3, 18.6)
    assert reservekit.optimize_single(log, shrink=0.93, tick=0.5).table["reserve"][0] == 9.0
    assert reservekit.optimize_single(log, shrink=0.1, min_reserve=2).table["reserve"][0] == 2


def test_require_lift_passes_a_real_lift_and_refuses_a_greater_one():
    log = reservekit.generate("uniform", auctions=20_000).table
    assert (
        reservekit.optimize_single(log, require_lift=0.1).report["guardrails"]["refused"] is False
    )
    with pytest.raises(reservekit.GuardrailError, match="does not clear"):
        reservekit.optimize_single(log, require_lift=0.3)


def test_require_lift_is_against_the_previous_table_if_there_is_one():
    log = reservekit.generate("uniform", auctions=20_000).table
    poor, ideal = (pl.DataFrame({"reserve": [reserve]}) for reserve in (0.9, 0.5))
    held = reservekit.optimize_single(log, require_lift=0.5, previous=poor).report["holdout"]
    assert held["against_previous"]["lift"] == pytest.approx(
        (5 / 12) / (1 / 3 + 0.81 - 0.972) - 1, abs=0.25
    )
    with pytest.raises(reservekit.GuardrailError, match="over the previous table"):
        reservekit.optimize_single(log, require_lift=0.01, previous=ideal)


def test_require_lift_refuses_a_log_too_small_to_tell():
    with pytest.raises(reservekit.GuardrailError, match="too small"):
        reservekit.optimize_single(brute.frame([Sale([("a", 1.0)])]), require_lift=0)


@pytest.mark.parametrize("by", [(), "segment"])
def test_a_previous_table_by_bidder_holds_a_table_without_bidders_to_its_fallback(by):
    previous = pl.DataFrame({"bidder": ["*", "a", "b"], "reserve": [1.0, 3.0, 4.0]})
    log = brute.frame([Sale([("a", 9.0)])])
    table, _ = reservekit.optimize_single(log, by=by, previous=previous, max_change=0.1)
    assert table["reserve"].to_list() == [1.1] * (1 + bool(by))


def codes(result):
    return [warning["code"] for warning in result.report["warnings"]]


@pytest.mark.slow
@given(
    st.sampled_from([reservekit.optimize_lazy, reservekit.optimize_eager_lp]),
    st.dictionaries(st.tuples(*map(st.sampled_from, ("st*", "xy*", "ab*"))), st.integers(1, 9)),
    st.sampled_from([1, 2, 99]),
)
@settings(max_examples=40)
def test_no_key_at_all_moves_by_more_than_the_greatest_change(optimise, rows, min_auctions):
    names = ["slot", "country", "bidder"]
    rows = {("*", "*", "*"): 2} | rows
    previous = pl.DataFrame(
        [(*key, 1.0 * r) for key, r in rows.items()], [*names, "reserve"], orient="row"
    )
    bids = [
        (n // 2, "st"[n // 2 % 2], "xy"[n // 6 % 2], "abc"[n % 3], 1.0 + n % 7) for n in range(20)
    ]
    log = pl.DataFrame(bids, ["auction_id", *names, "bid"], orient="row")
    options = {"by": names[:2], "holdout": 0, "min_auctions": min_auctions}
    result = optimise(log, previous=previous, max_change=0.1, **options)
    keys = pl.DataFrame(list(itertools.product("stu", "xyz", "abcd")), names, orient="row")
    before, after = (reservekit.apply(keys, t).table["reserve"] for t in (previous, result.table))
    assert (after / before - 1).abs().max() <= 0.1 + 1e-9
    assert "over-max-change" not in codes(result)


@pytest.mark.parametrize(
    ("before", "after"), [(7.0, 8.0), (5.0, 4.0), (6.0, 4.0), (0.1, 2.0), (20.0, 8.0)]
)
def test_with_no_rung_in_reach_the_nearest_is_taken_and_named(before, after):
    log, previous = brute.frame([Sale([("a", 3.0)])]), pl.DataFrame({"reserve": [before]})
    result = reservekit.optimize_single(log, ladder=[2, 4, 8], previous=previous, max_change=0.1)
    assert result.table["reserve"].to_list() == [after]
    assert "over-max-change" in codes(result)


def test_a_single_reserve_that_is_far_from_a_bidder_s_previous_one_says_so():
    previous = pl.DataFrame({"bidder": ["*", "a"], "reserve": [3.0, 1.0]})
    log = brute.frame([Sale([("a", 3.0)])])
    warned = reservekit.optimize_single(log, previous=previous, max_change=0.1, holdout=0)
    assert any("from 1 to 3 for 'a'" in each["message"] for each in warned.report["warnings"])
