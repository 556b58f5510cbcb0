import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.process import SAMPLES


def warnings(result):
    return {warning["code"]: warning["message"] for warning in result.report["warnings"]}


@pytest.fixture(scope="module")
def log():
    return reservekit.generate("uniform", auctions=5000).table


def test_a_sound_fit_has_none(log):
    assert warnings(reservekit.optimize_single(log)) == {}


def test_a_mistyped_bid_is_named_and_the_suggested_trim_removes_it(log):
    typo = pl.concat([log, pl.DataFrame({"auction_id": [77], "bidder": ["c"], "bid": [1e6]})])
    result = reservekit.optimize_single(typo, pooling="none")
    assert result.table["reserve"][0] == 1e6
    assert "auction_id 77" in warnings(result)["outlier"]
    assert "--trim 0.001 " in warnings(result)["outlier"]
    mended = reservekit.optimize_single(typo, trim=0.001, pooling="none")
    assert mended.table["reserve"][0] == pytest.approx(0.5, abs=0.08)
    assert (warnings(mended), mended.report["input"]["dropped_auctions"]) == ({}, 5)


def test_a_memorised_table_is_overfit_and_thin(log):
    rare = log.with_columns(bidder=pl.col("bidder") + (pl.col("auction_id") // 2).cast(pl.String))
    assert {"overfit", "thin-segments"} <= set(
        warnings(reservekit.optimize_lazy(rare, pooling="none"))
    )


@pytest.mark.parametrize("holdout", [0, 0.2])
def test_bidders_who_bid_alike_leave_no_lift(holdout):
    bids = np.random.default_rng(0).random(500) + 1
    log = pl.DataFrame({"top_bid": bids, "second_bid": bids})
    assert set(warnings(reservekit.optimize_single(log, holdout=holdout))) == {"no-lift"}


def test_floors_censor_a_log_whether_or_not_they_are_named(log):
    floored = log.with_columns(bidfloor=0.1)
    assert (
        "5,000 of 5,000"
        in warnings(reservekit.optimize_single(floored, floor_col="bidfloor"))["censored"]
    )
    assert "5,000 of 5,000" in warnings(reservekit.optimize_single(floored))["censored"]
    assert warnings(reservekit.optimize_single(log.with_columns(f=0), floor_col="f")) == {}


def test_a_table_that_matches_nothing_is_flagged(log):
    table = pl.DataFrame({"bidder": ["Bidder_1"], "reserve": [0.5]})
    assert "no-match" in warnings(reservekit.evaluate(log, table, mechanism="lazy"))


def with_a_late_mistyped_bid():
    log = pl.read_parquet(SAMPLES / "exchange.parquet").sort("time")
    return pl.concat([log, log.tail(1).with_columns(bidder=pl.lit("typo"), bid=pl.lit(50_000.0))])


def test_a_mistyped_bid_that_was_held_out_does_not_pass_require_lift():
    options = {"by": "slot", "time_col": "time", "require_lift": 0.01}
    with pytest.raises(reservekit.GuardrailError, match="not the ones that cleared") as refusal:
        reservekit.optimize_single(with_a_late_mistyped_bid(), pooling="none", **options)
    report = refusal.value.report
    assert report["holdout"]["lift_ci95"][0] < 0.01 < report["holdout"]["lift"]
    assert [each["code"] for each in report["warnings"]] == ["outlier", "untested"]
    trimmed = reservekit.optimize_single(
        with_a_late_mistyped_bid(), trim=0.001, pooling="none", **options
    )
    assert trimmed.report["warnings"] == []
    assert trimmed.table["reserve"].max() < 20


def test_a_trim_that_drops_nothing_says_so(log):
    assert (
        "largest has 5,000"
        in warnings(reservekit.optimize_single(log, trim=1e-4))["nothing-trimmed"]
    )
    assert "nothing-trimmed" not in warnings(reservekit.optimize_single(log, trim=2e-4))


def test_under_logged_floors_the_baseline_is_called_by_its_name(log):
    floored = log.with_columns(floor=pl.lit(0.5))
    with pytest.raises(reservekit.GuardrailError, match="over the logged floors") as refusal:
        reservekit.optimize_single(floored, floor_col="floor", require_lift=0.05)
    assert "more than the logged floors" in warnings(refusal.value)["no-lift"]
