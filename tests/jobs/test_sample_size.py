import json

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import reservekit
from reservekit.jobs.sample_size import _revenues
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.measure.sample_size import auctions_needed, learning_curve, shortfall_bound
from tests.support import brute, strategies
from tests.support.process import SAMPLES

EXCHANGE = SAMPLES / "exchange.parquet"


@pytest.mark.parametrize(("delta", "epsilon"), [(0.3, 0.3447), (0.25, 0.3480), (0.025, 0.3833)])
def test_the_bound_at_5000_auctions(cli, delta, epsilon):
    ran = cli(
        "sample-size", "--auctions", 5000, "--delta", delta, "--max-value", 10, "--report", "-"
    )
    assert json.loads(ran.out)["bound"]["epsilon"] == pytest.approx(10 * epsilon, abs=5e-4)


@given(st.floats(1e-4, 30), st.floats(1e-9, 0.999), st.sampled_from([0.5, 1, 20]))
def test_the_inverse_is_the_least_count_that_suffices(epsilon, delta, max_value):
    count = auctions_needed(epsilon, delta, max_value)
    assert shortfall_bound(count, delta, max_value) <= epsilon
    assert count == 1 or shortfall_bound(count - 1, delta, max_value) > epsilon


def test_the_inverse_undoes_the_bound():
    assert reservekit.sample_size(epsilon=0.3447, delta=0.3).report["bound"]["auctions"] == 5000


@settings(max_examples=40)
@given(strategies.logs(floors=True), strategies.SELLER_VALUES)
def test_every_prefix_is_fitted_and_judged_as_brute_force_would(sales, seller_value):
    assume(any(sale.ranked for sale in sales))
    options = LogOptions(weight_col="weight", floor_col="logged_floor", winner="highest")
    market = read_log(brute.frame(sales), options).log.collect()
    found = learning_curve(
        market,
        lambda auctions, reserves: _revenues(seller_value, auctions, reserves),
        seller_value,
        (6, 3),
        np.random.default_rng(0),
    )
    weight, lowest = market.weight.sum(), min(sale.floor for sale in sales)
    drawn = np.random.default_rng(0).choice(len(market), (3, 6), p=market.weight / weight)
    for (last, sequence), reserve in np.ndenumerate(found.reserve):
        seen = [sales[int(market.key[int(at)])] for at in drawn[sequence, : last + 1]]
        unweighted = [brute.Sale(sale.bids, floor=sale.floor) for sale in seen]
        assert reserve == brute.best_single(unweighted, seller_value, lowest)[0]
        earned = brute.revenue(sales, lambda _, r=reserve: r, seller_value=seller_value)
        assert found.revenue[last, sequence] == pytest.approx(earned / weight)
    assert found.best == pytest.approx(brute.best_single(sales, seller_value)[1] / weight)


def test_the_auctions_needed_follow_their_closed_form():
    # Only a fit that has seen the lone bid of 1 can gain, so the wait is geometric with p = 0.1.
    log = pl.DataFrame({"top_bid": 1.0, "second_bid": [0.0] + [1.0] * 9})
    result = reservekit.sample_size(log, sequences=4000, length=60)
    row, curve = result.table.row(0, named=True), result.frames["curve"]
    assert (row["needed_q05"], row["needed_q50"], row["break_even"]) == (1, 7, 1)
    assert row["needed_q95"] == pytest.approx(29, abs=2)
    assert row["best_lift"] == pytest.approx(1 / 9)
    seen = 1 - 0.9 ** np.arange(1, 61)
    assert curve["beats_baseline"].to_numpy() == pytest.approx(seen, abs=0.03)
    assert curve["revenue"].to_numpy() == pytest.approx(0.9 + 0.1 * seen, abs=0.003)


def test_a_market_where_no_reserve_helps_never_breaks_even():
    log = pl.DataFrame({"top_bid": [1.0, 2.0], "second_bid": [1.0, 2.0]})
    result = reservekit.sample_size(log, sequences=20, length=10)
    assert result.table.row(0) == (2, 0, None, None, None, None)
    assert "no-break-even" in {warning["code"] for warning in result.report["warnings"]}


def test_logged_floors_are_named_as_what_a_reserve_must_beat():
    log = pl.DataFrame({"top_bid": [1.0, 2.0], "second_bid": [1.0, 2.0], "floor": 0.5})
    report = reservekit.sample_size(log, floor_col="floor", sequences=20, length=10).report
    (message,) = (w["message"] for w in report["warnings"] if w["code"] == "no-break-even")
    assert "no more than the logged floors" in message


def test_a_best_reserve_that_one_bid_decides_is_called_an_outlier():
    log = pl.DataFrame({"top_bid": [1.0] * 99 + [1e6], "second_bid": 0.5})
    report = reservekit.sample_size(log, sequences=2, length=2).report
    assert "outlier" in {warning["code"] for warning in report["warnings"]}


def test_each_of_the_largest_segments_has_a_curve_whatever_the_row_order():
    log = pl.read_parquet(EXCHANGE)
    one, other = (
        reservekit.sample_size(rows, by="slot", sequences=30, length=20, max_segments=2)
        for rows in (log, log.sample(fraction=1, shuffle=True, seed=1))
    )
    sizes = log.group_by("slot").agg(pl.col("auction_id").n_unique())
    largest = sorted(sizes.top_k(2, by="auction_id").rows())
    assert one.table.select("slot", "auctions").rows() == [("*", 20_000), *largest]
    assert one.frames["curve"].height == 3 * 20
    assert one.frames["curve"].equals(other.frames["curve"])
    assert "segments-left-out" in {warning["code"] for warning in one.report["warnings"]}
    assert one.report["bound"]["max_value"] == log["bid"].max()


def test_keys_are_any_text_and_may_have_no_weight():
    log = pl.DataFrame({"^a$": ["*", "=1+1", "", "idle"], "top_bid": 1.0, "w": [1, 1, 1, 0]})
    table = reservekit.sample_size(log, by="^a$", weight_col="w", sequences=2, length=2).table
    assert table.get_column("^a$").to_list() == ["*", "", "=1+1"]


def test_the_command_writes_the_curve(cli, tmp_path):
    ran = cli("sample-size", EXCHANGE, "--sequences", 10, "--length", 5, "--curve", "curve.csv")
    assert "first beats no reserve" in ran.err
    assert pl.read_csv(tmp_path / "curve.csv")["history"].to_list() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "needs a log, --auctions or --epsilon"),
        ("--auctions 5 --epsilon 1", "cannot go with"),
        ("--auctions 0", "--auctions must be"),
        ("--auctions 5 --delta 1", "--delta must be"),
        ("--epsilon nan", "--epsilon must be"),
        ("--epsilon 1e-30", "would need over"),
        ("--auctions 5 --max-value 0", "--max-value must be"),
        ("--auctions 5 --curve c.csv", "--curve needs a log"),
    ],
)
def test_wrong_usage_is_named(cli, arguments, cause):
    ran = cli("sample-size", *arguments.split())
    assert (ran.code, cause in ran.err) == (2, True)
