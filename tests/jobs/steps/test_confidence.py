import json

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.measure import confidence
from tests.support.process import SAMPLES, run_process

EXCHANGE = SAMPLES / "exchange.csv"
INTERVAL = ["reserve_low", "reserve_high"]


def uniform(auctions, seed=0, bidders=2):
    return reservekit.generate("uniform", auctions=auctions, bidders=bidders, seed=seed).table


def width(table):
    return (table["reserve_high"] - table["reserve_low"]).to_numpy()


def test_intervals_cover_each_segments_own_truth():
    log = uniform(18_000).with_columns(scale=1 + pl.col("auction_id") % 60)
    log = log.with_columns(pl.col("bid") * pl.col("scale"))
    table = reservekit.optimize_single(log, by="scale", confidence=0.95, holdout=0).table[1:]
    best = table["scale"].cast(float) / 2
    assert ((table["reserve_low"] <= best) & (best <= table["reserve_high"])).mean() >= 0.9
    assert np.median(width(table) / best.to_numpy()) < 0.55


def test_the_width_falls_at_the_cube_root_rate_and_rises_with_the_level():
    def median_width(auctions, level):
        log = uniform(8 * auctions).with_columns(part=pl.col("auction_id") % 8)
        result = reservekit.optimize_single(log, by="part", confidence=level, holdout=0)
        return np.median(width(result.table[1:]))

    small = median_width(500, 0.95)
    assert small / median_width(4000, 0.95) == pytest.approx(2, rel=0.3)
    assert median_width(500, 0.6) < 0.7 * small


def test_the_revenue_interval_has_the_width_of_the_closed_form():
    # Two uniform bidders under a reserve of 1/2 pay 5/12 on average, with variance 19/288.
    result = reservekit.optimize_single(uniform(20_000), confidence=0.95, holdout=0)
    low, high = np.array(result.report["confidence"]["revenue_ci"]) / 20_000
    assert low < 5 / 12 < high
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(19 / 288 / 20_000), rel=0.2)


def test_the_revenue_interval_is_not_fooled_by_a_memorised_table():
    log = uniform(600).with_columns(bidder=pl.int_range(pl.len()))
    result = reservekit.optimize_lazy(log, confidence=0.95, pooling="none")
    assert result.report["revenue"]["optimized"] / 600 > 0.6
    assert result.report["confidence"]["revenue_ci"][0] / 600 < 5 / 12
    assert result.table["reserve_low"].null_count() == 600
    assert "no-interval" in {warning["code"] for warning in result.report["warnings"]}


def test_a_best_reserve_under_every_top_bid_is_still_covered():
    log = uniform(2000, bidders=20)
    assert log.group_by("auction_id").agg(pl.col("bid").max())["bid"].min() > 0.6
    row = reservekit.optimize_single(log, confidence=0.95).table.row(0, named=True)
    assert row["reserve_low"] <= 0.5 <= row["reserve_high"]


@pytest.mark.parametrize("method", ["optimal", "monopoly"])
def test_each_bidders_interval_is_about_its_own_monopoly_price(method):
    log = uniform(16_000).with_columns(part=pl.col("auction_id") % 40)
    strong = log["bidder"].max()
    log = log.with_columns(pl.col("bid") * (1 + 0.5 * (pl.col("bidder") == strong)))
    result = reservekit.optimize_lazy(
        log, by="part", method=method, confidence=0.95, holdout=0, pooling="none"
    )
    table = result.table.filter(pl.col("bidder") != "*")
    best = 0.5 + 0.25 * (table["bidder"] == strong)
    assert best.is_between(table["reserve_low"], table["reserve_high"]).mean() >= 0.9
    assert np.median(width(table)) < 0.4


def test_a_price_that_every_draw_agrees_on_is_its_own_interval():
    log = pl.DataFrame({"top_bid": [5.0] * 900 + [1.0] * 100, "second_bid": 0.0})
    assert reservekit.optimize_single(log, confidence=0.95).table[INTERVAL].row(0) == (5, 5)


@pytest.mark.parametrize(
    "limits",
    [
        {"tick": 0.25, "min_reserve": 0.5, "max_reserve": 2},
        {"ladder": [0.5, 1, 2], "shrink": 0.5},
        {"min_reserve": 0.5, "max_reserve": 2, "tick": 0.25, "min_sell_through": 0.85},
    ],
)
def test_the_ends_are_allowed_prices_and_the_table_is_otherwise_the_same(limits):
    plain = reservekit.optimize_lazy(EXCHANGE, by="slot", holdout=0, pooling="none", **limits).table
    table = reservekit.optimize_lazy(
        EXCHANGE, by="slot", holdout=0, confidence=0.9, pooling="none", **limits
    ).table
    assert table.drop(INTERVAL).equals(plain)
    assert table["reserve_low"].is_null().equals(table["auctions"] < 30)
    table = table.drop_nulls()
    assert table["reserve"].is_between(table["reserve_low"], table["reserve_high"]).all()
    allowed = limits.get("ladder", np.arange(0.5, 2.1, 0.25))
    assert {*table["reserve_low"], *table["reserve_high"]} <= set(allowed)


def test_row_order_changes_nothing():
    log = pl.read_csv(EXCHANGE).with_columns(weight=0.1 + pl.col("auction_id") % 3)
    one, other = (
        reservekit.optimize_lazy(rows, by="slot", weight_col="weight", confidence=0.95)
        for rows in (log, log.sample(fraction=1, shuffle=True, seed=3))
    )
    assert one.table.write_csv() == other.table.write_csv()
    assert one.report["confidence"] == other.report["confidence"]


def test_small_pools_gathered_in_many_passes_give_like_intervals(monkeypatch):
    log = uniform(12_000).with_columns(part=pl.col("auction_id") % 4)
    whole = reservekit.optimize_single(log, by="part", confidence=0.95, holdout=0).table
    monkeypatch.setattr(confidence, "_MOST_POOLED", 2000)
    monkeypatch.setattr(confidence, "_POOLED_AT_ONCE", 3000)
    pooled = reservekit.optimize_single(log, by="part", confidence=0.95, holdout=0).table
    assert width(pooled) == pytest.approx(width(whole), rel=0.4)


def test_the_command_writes_a_table_that_evaluate_reads(cli):
    ran = cli("optimize-single", EXCHANGE, "--by", "slot", "--confidence", 0.9, "-o", "floors.csv")
    assert "(90% interval)" in ran.err
    report = json.loads(cli("evaluate", EXCHANGE, "--reserves", "floors.csv", "--report", "-").out)
    assert report["revenue"]["lift"] > 0
    assert "ignored-columns" not in {warning["code"] for warning in report["warnings"]}
    refused = cli("optimize-lazy", EXCHANGE, "--confidence", 95)
    assert (refused.code, "pass 0.95" in refused.err) == (2, True)


def test_keys_are_any_text():
    log = uniform(300)
    keys = pl.Series("^a$", [("*", "=1+1", "")[number % 3] for number in log["auction_id"]])
    table = reservekit.optimize_lazy(
        log.with_columns(keys), by="^a$", confidence=0.95, pooling="none"
    ).table
    assert table.height == 7
    assert table["reserve"].is_between(table["reserve_low"], table["reserve_high"]).sum() == 7


def test_a_tiny_log_gets_no_intervals():
    result = reservekit.optimize_single(uniform(5), confidence=0.95)
    assert result.table[INTERVAL].row(0) == (None, None)
    assert result.report["confidence"]["revenue_ci"] is None


def test_it_is_off_by_default_and_scipy_is_loaded_only_for_a_quantile(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    done = run_process("optimize-single", EXCHANGE, text=True)
    assert done.stdout.splitlines()[0] == "reserve,mechanism,auctions"
    assert "reservekit.solvers.sweep" in done.stderr
    assert "scipy.special" in done.stderr
    assert "scipy.stats" not in done.stderr
    done = run_process("optimize-single", EXCHANGE, "--holdout", "0", text=True)
    assert "scipy" not in done.stderr
    assert "numpy.random" not in done.stderr
