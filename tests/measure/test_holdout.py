import numpy as np
import polars as pl
import pytest

import reservekit


def holdout(log, **options):
    return reservekit.optimize_single(log, **options).report["holdout"]


def test_the_second_fit_never_sees_the_held_out_auctions():
    log = pl.DataFrame({"auction_id": range(1000), "top_bid": 2.0, "second_bid": 1.0})
    report = reservekit.optimize_single(
        log.with_columns(own=pl.col("auction_id"), top_bid=2.0 + pl.col("auction_id") % 10 / 100),
        by="own",
        pooling="none",
    ).report
    held = report["holdout"]
    assert report["revenue"]["optimized"] == pytest.approx(2045)
    assert (held["optimized"], held["fallback_share"]) == (2 * held["auctions"], 1)
    assert 160 < held["auctions"] < 240


def test_with_times_the_latest_auctions_are_held_out():
    day = np.random.default_rng(0).permutation(100)
    log = pl.DataFrame({"day": day, "top_bid": np.where(day < 80, 5.0, 3.0), "second_bid": 1.0})
    held = holdout(log, time_col="day", pooling="none")
    assert (held["auctions"], held["optimized"], held["lift"], held["split"]) == (
        20,
        0,
        -1,
        "latest",
    )


def test_tied_times_are_split_by_key():
    log = pl.DataFrame(
        {"auction_id": range(2000), "day": "2026-03-01", "top_bid": 5.0, "second_bid": 1.0}
    )
    assert 340 < holdout(log, time_col="day")["auctions"] < 460


def test_the_seed_moves_the_split_and_not_the_table():
    log = reservekit.generate(auctions=500).table
    first, second = (reservekit.optimize_single(log, seed=seed, time_col="none") for seed in (0, 1))
    assert first.table.equals(second.table)
    assert first.report["holdout"]["baseline"] != second.report["holdout"]["baseline"]


def test_it_is_null_when_turned_off_or_too_small():
    log = reservekit.generate(auctions=500).table
    assert holdout(log, holdout=0) is None
    report = reservekit.optimize_single(log, where="auction_id < 15").report
    assert report["holdout"] is None
    assert "no-holdout" in [warning["code"] for warning in report["warnings"]]


def test_identical_rows_without_a_key_fall_on_both_sides():
    assert (
        160 < holdout(pl.DataFrame({"top_bid": [5.0] * 1000, "second_bid": 1.0}))["auctions"] < 240
    )
