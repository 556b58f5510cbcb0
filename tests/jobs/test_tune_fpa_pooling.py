"""The `auto` learner on many segments, judged by what its floors earn."""

import numpy as np
import polars as pl
import pytest

from reservekit import UsageError, export_prebid, simulate_fpa, tune_fpa
from reservekit.solvers.first_price.options import MARKETS
from reservekit.solvers.first_price.publisher import RECIPES
from tests.support.live_market import codes, guesses, serve, share_of_best


def rehearsed(market, **options):
    return simulate_fpa(market=market, trials=1, **options).report["learning"]["market"]


def after(result, rounds, make):
    for _ in range(rounds):
        result = tune_fpa(make(result.table), state=result, floor_col="floor")
    return result


@pytest.mark.parametrize("market", ["long-tail", "fallbacks"])
def test_a_long_tail_earns_most_of_its_lift(market):
    found = rehearsed(market, slots=100, samples=30_000, rounds=12)
    assert found["final_share_of_lift"] > 0.7
    assert found["collapsed"] == 0


def test_a_busy_slot_leaves_a_start_far_under_its_bids():
    for seed in range(3):
        assert rehearsed("steady", samples=5000, rounds=10, seed=seed)["final_share_of_lift"] > 0.8


def test_a_thin_segment_borrows_the_shape_and_probes_narrow():
    random, scales = np.random.default_rng(0), {"big": 1, "thin": 20}
    start = tune_fpa(initial_reserve=1, by="slot")
    result = after(start, 10, lambda table: serve(table, scales, {"big": 3000, "thin": 20}, random))
    assert share_of_best(guesses(result)["thin"], 20) > 0.93
    first, last = (
        np.diff(np.log(each.filter(pl.col("arm") != "control")["reserve"])).item()
        for each in (start.table, result.table.filter(slot="big"))
    )
    assert last < first / 2


def test_no_floor_collapses_for_lack_of_sales_and_a_cheap_segment_is_found():
    random, scales = np.random.default_rng(0), {"a": 1, "dead": 0, "cheap": 0.02}
    start = tune_fpa(initial_reserve=1, by="slot")
    result = after(start, 14, lambda table: serve(table, scales, 500, random))
    assert guesses(result)["dead"] > 0.5
    assert share_of_best(guesses(result)["cheap"], 0.02) > 0.9


def test_floors_follow_a_market_that_crashes():
    random, result = np.random.default_rng(0), tune_fpa(initial_reserve=1, by="slot")
    result = after(result, 6, lambda table: serve(table, {"a": 1, "b": 2}, 1000, random))
    result = after(result, 10, lambda table: serve(table, {"a": 0.1, "b": 0.2}, 1000, random))
    assert share_of_best(guesses(result)["a"], 0.1) > 0.93


def test_a_log_with_no_sale_at_all_moves_no_floor():
    random, start = np.random.default_rng(0), tune_fpa(initial_reserve=1, by="slot")
    result = after(start, 3, lambda table: serve(table, {"a": 0}, 500, random))
    assert guesses(result) == {"*": 1, "a": 1}


def test_the_step_is_the_same_at_any_price_scale():
    found = []
    for unit in (1, 1000):
        random, scales = np.random.default_rng(0), {"a": unit, "b": 3 * unit}
        start = tune_fpa(initial_reserve=unit / 2, by="slot")
        result = after(start, 3, lambda table: serve(table, scales, 800, random))  # noqa: B023
        found.append(result.table["reserve"].to_numpy() / unit)
    assert found[0] == pytest.approx(found[1], rel=0.011)


def test_a_rehearsal_s_table_is_marked_and_its_export_warns():
    assert tuple(RECIPES) == MARKETS
    result = simulate_fpa(market="weekends", slots=3, samples=200, rounds=2, trials=2, shading=0.5)
    assert codes(result) == ["assumed-response", "unused-options"]
    assert result.table["assumed_response"].to_list() == ["weekends"] * 3
    assert "assumed-response" in codes(export_prebid(result.table, field="slot=adUnitCode"))


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"market": "steady", "slots": 5}, "has one slot"),
        ({"market": "steady", "by": "slot"}, "--by needs a log"),
        ({"market": "steady", "logs": pl.DataFrame({"top_bid": [1.0]})}, "cannot go with a log"),
        ({"control_share": 0.1}, "--control-share needs --market"),
    ],
)
def test_options_that_a_rehearsal_cannot_honour(options, complaint):
    with pytest.raises(UsageError, match=complaint):
        simulate_fpa(**options)
