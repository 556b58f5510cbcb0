import json

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.process import SAMPLES

EXCHANGE = SAMPLES / "exchange.parquet"


def codes(result):
    return {warning["code"] for warning in result.report["warnings"]}


def top_two(log):
    ranked = log.sort("bid", descending=True).group_by("auction_id", maintain_order=True)
    bid = pl.col("bid")
    return ranked.agg(pl.col("bidder").first(), top_bid=bid.first(), second_bid=bid.get(1))


def test_evaluate_on_the_saved_model_gives_the_reported_revenue(cli, tmp_path):
    ran = cli("optimize-myerson", EXCHANGE, "--by", "slot", "--model", "m.json", "--report", "-")
    assert ran.code == 0
    assert "over a single reserve, held out" in ran.err
    replayed = json.loads(cli("evaluate", EXCHANGE, "--reserves", "m.json", "--report", "-").out)
    report = json.loads(ran.out)
    assert replayed["revenue"]["optimized"] == report["revenue"]["optimized"]
    single = reservekit.optimize_single(EXCHANGE, by="slot", min_auctions=30, pooling="none").report
    assert report["single_reserve"]["revenue"] == single["revenue"]["optimized"]
    assert report["single_reserve"]["holdout"]["lift"] == single["holdout"]["lift"]


def test_the_table_of_curves_is_not_taken_for_reserves(cli):
    assert cli("optimize-myerson", EXCHANGE, "-o", "curves.csv").code == 0
    assert cli("evaluate", EXCHANGE, "--reserves", "curves.csv").code == 3


def test_a_top_two_log_gives_the_same_curves_and_says_why_it_cannot_replay(cli):
    log = reservekit.generate("asymmetric", auctions=500).table
    full, short = reservekit.optimize_myerson(log), reservekit.optimize_myerson(top_two(log))
    assert short.table.equals(full.table)
    assert short.model == full.model
    assert codes(short) == {"no-replay"}
    baseline = full.report["revenue"]["baseline"]
    assert short.report["revenue"] == {"baseline": baseline, "optimized": None, "lift": None}
    ran = cli("optimize-myerson", SAMPLES / "top_two.csv")
    assert (ran.code, "only the top two bids" in ran.err) == (0, True)
    for option in (["--require-lift", 0], ["--min-auctions", "auto"]):
        refused = cli("optimize-myerson", SAMPLES / "top_two.csv", *option)
        assert (refused.code, "cannot be replayed" in refused.err) == (2, True)


@pytest.mark.parametrize("form", [lambda log: log, top_two])
@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.6])
def test_correlated_bids_get_a_warning(form, correlation):
    log = reservekit.generate("correlated", auctions=6000, correlation=correlation, mu=0).table
    result = reservekit.optimize_myerson(form(log), holdout=0)
    assert ("correlated-bids" in codes(result)) == (correlation != 0)
    found = result.report["dependence"]
    if found["measure"] == "spearman":
        truth = 6 / np.pi * np.arcsin(correlation / 2)
        assert found["correlation"] == pytest.approx(truth, abs=0.04)


def test_segmenting_by_what_moves_the_bids_ends_the_warning():
    log = reservekit.generate("asymmetric", auctions=2000).table
    log = log.with_columns(size=1 + pl.col("auction_id") % 2).with_columns(
        pl.col("bid") * pl.col("size")
    )
    assert "correlated-bids" in codes(reservekit.optimize_myerson(log, holdout=0))
    assert "correlated-bids" not in codes(reservekit.optimize_myerson(log, by="size", holdout=0))


def test_row_order_and_weights_change_no_byte():
    log = pl.read_parquet(EXCHANGE).with_columns(weight=0.1 + pl.col("auction_id") % 7 / 3)
    tables = [
        reservekit.optimize_myerson(rows, by="slot", weight_col="weight", holdout=0).table
        for rows in (log, log.sample(fraction=1, shuffle=True, seed=1))
    ]
    assert tables[0].write_csv() == tables[1].write_csv()


def test_reserves_lie_within_the_limits():
    limits = {"min_reserve": 0.5, "max_reserve": 1.5, "tick": 0.25, "shrink": 0.9}
    result = reservekit.optimize_myerson(EXCHANGE, by="slot", min_sell_through=0.8, **limits)
    assert set(result.table["reserve"]) <= {0.5, 0.75, 1.0, 1.25, 1.5}
    assert result.report["sell_through"]["optimized"] >= 0.8
    lone = pl.DataFrame({"auction_id": [1, 2], "slot": "slot_6", "bidder": "x", "bid": [1.5, 0.49]})
    assert reservekit.evaluate(lone, result).report["sell_through"]["optimized"] == 0.5


def test_max_change_holds_every_bidder_to_the_previous_table():
    previous = pl.DataFrame({"bidder": ["*", "dsp_6", "gone"], "reserve": [1.0, 3.0, 9.0]})
    result = reservekit.optimize_myerson(EXCHANGE, previous=previous, max_change=0.1)
    reserves = dict(result.table.select("bidder", "reserve").rows())
    assert 2.7 <= reserves.pop("dsp_6") <= 3.3
    assert 8.1 <= reserves.pop("gone") <= 9.9
    assert all(0.9 <= reserve <= 1.1 for reserve in reserves.values())


def test_keys_are_any_text():
    log = reservekit.generate("asymmetric", auctions=300).table
    keys = pl.Series("^a$", [("*", "=1+1", "")[number % 3] for number in log["auction_id"]])
    result = reservekit.optimize_myerson(log.with_columns(keys), by="^a$")
    assert set(result.table.get_column("^a$")) == {"*", "=1+1", ""}
    replayed = reservekit.evaluate(log.with_columns(keys), result).report
    assert replayed["revenue"]["optimized"] == result.report["revenue"]["optimized"]
