"""`--random-floors`, against the log that no floor had touched, and against steps summed."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from polars.testing import assert_frame_equal

import reservekit
from benchmarks.truth import Truth
from tests.support import brute
from tests.support.strategies import SELLER_VALUES, logs

RANDOM = {"floor_col": "floor", "random_floors": True}
READ = {"by": "segment", "weight_col": "weight", "holdout": 0}
ARMS = {0.0: 0.125, 0.7: 0.25, 2.2: 0.625}


def floored(auctions=30_000, **shape):
    return reservekit.generate("floors", auctions=auctions, **shape).table


def warning(result):
    found = {each["code"]: each["message"] for each in result.report["warnings"]}
    assert "censored" not in found
    return found.get("floors-not-random")


def under_every_arm(sales):
    """Each auction once for each floor, so that the draw is perfectly even. Low bids are lost."""
    served = [
        replace(s, floor=f, weight=s.weight * share, bids=[b for b in s.bids if (b[1] or 0) >= f])
        for s in sales
        for f, share in ARMS.items()
    ]
    return brute.frame(served).rename({"logged_floor": "floor"})


@settings(max_examples=40)
@given(logs(), SELLER_VALUES)
def test_an_even_draw_gives_the_fit_of_the_log_with_no_floor(sales, value):
    for job in (reservekit.optimize_single, reservekit.optimize_lazy):
        plain = job(brute.frame(sales), seller_value=value, pooling="none", **READ)
        seen = job(under_every_arm(sales), seller_value=value, pooling="none", **READ, **RANDOM)
        assert_frame_equal(seen.table.drop("auctions"), plain.table.drop("auctions"))
        for section in ("revenue", "sell_through", "welfare"):
            assert seen.report[section] == pytest.approx(plain.report[section])


@settings(max_examples=40)
@given(logs())
def test_an_even_draw_gives_an_eager_tables_true_revenue(sales):
    table = pl.DataFrame({"bidder": ["a", "b", "*"], "reserve": [2.5, 0.1, 1.0]})
    table = table.with_columns(mechanism=pl.lit("eager"))
    report = reservekit.evaluate(under_every_arm(sales), table, **READ, **RANDOM).report
    plain = reservekit.evaluate(brute.frame(sales), table, **READ).report
    sold = [
        {b["bidder"]: b["sell_through"] for b in r["bidders"] if b["bidder"]}
        for r in (report, plain)
    ]
    assert sold[0] == pytest.approx(sold[1])
    assert report["revenue"]["optimized"] == pytest.approx(
        brute.table_revenue(sales, table, "eager")
    )


@pytest.mark.parametrize("reserve", [0.2, 0.5, 0.9, 2.0])
def test_the_lift_is_the_sum_of_the_steps_that_low_floors_show(reserve):
    log = floored(300).with_columns(pl.col("floor").fill_null(0))
    rows = log.group_by("auction_id").agg(pl.first("floor"), pl.col("bidder", "bid")).iter_rows()
    sales = [brute.Sale(list(zip(*own, strict=True)), floor=floor) for _, floor, *own in rows]
    ticks, gain = [0, *(each for each in (0.5, 1.6) if each < reserve), reserve], 0.0
    for low, high in pairwise(ticks):
        shown = [sale for sale in sales if sale.floor <= low]
        step = brute.revenue(shown, lambda _: high) - brute.revenue(shown, lambda _: low)  # noqa: B023
        gain += step / len(shown) * len(sales)
    found = reservekit.evaluate(log, pl.DataFrame({"reserve": [reserve]}), **RANDOM).report[
        "revenue"
    ]
    assert found["optimized"] - found["baseline"] == pytest.approx(gain)


@pytest.mark.parametrize("pooling", ["none", "auto"])
def test_floors_that_were_too_high_come_down(pooling):
    result, truth = (
        reservekit.optimize_single(floored(), pooling=pooling, **RANDOM),
        Truth("floors"),
    )
    lift = truth.lift(result.table["reserve"].item())
    assert 1 + lift > 0.99 * truth.single.max() / truth.single[0]
    low, high = result.report["holdout"]["lift_ci95"]
    assert 0 < low < lift < high
    assert warning(result) is None


def test_pooled_segments_too_thin_to_have_met_a_low_floor_come_down_too():
    log = floored().with_columns(slot=pl.col("auction_id") % 5000)
    table = reservekit.optimize_single(log, by="slot", pooling="auto", holdout=0, **RANDOM).table
    assert table["reserve"].is_between(0.6, 1.1).all()


def test_a_segment_that_never_had_a_low_floor_stays_over_its_own():
    log = floored().with_columns(slot=pl.col("auction_id") % 2)
    log = log.filter((pl.col("slot") == 0) | (pl.col("floor") == 1.6))
    for pooling in ("none", "auto"):
        table = reservekit.optimize_single(log, by="slot", pooling=pooling, **RANDOM).table
        assert table["reserve"][1] < 1 < 1.6 <= table["reserve"][2]


def test_the_latest_days_are_measured_with_the_floors_that_they_had():
    old, new = floored(seed=1), floored(seed=2).filter(pl.col("floor").ne_missing(1.6))
    new = new.with_columns(pl.col("auction_id") + 30_000, day=9)
    log = pl.concat([old.with_columns(day=(pl.col("auction_id") % 9).cast(pl.Int32)), new])
    share = new["auction_id"].n_unique() / log["auction_id"].n_unique()
    table = pl.DataFrame({"reserve": [0.8]})
    held = reservekit.evaluate(log, table, time_col="day", holdout=share, **RANDOM).report[
        "holdout"
    ]
    assert held["lift"] == pytest.approx(
        reservekit.evaluate(new, table, **RANDOM).report["revenue"]["lift"]
    )


def test_floors_that_do_not_look_random_are_named():
    log, number = floored(), pl.col("auction_id")
    dearer = log.with_columns(
        pl.col("bid") * pl.when(pl.col("floor") == 1.6).then(1.3).otherwise(1)
    )
    by_day = log.with_columns(day=pl.col("floor").fill_null(0).rank("dense"))
    sold_only = log.filter(pl.col("bid").is_not_null().any().over(number))
    for changed, options, words in (
        (dearer, {}, "something that is not in --by"),
        (sold_only, {}, "went unsold"),
        (log.filter(floor=1.6), {}, "100% of the auctions met only one floor"),
        (by_day, {"time_col": "day"}, "a segment and a day"),
    ):
        assert words in warning(reservekit.optimize_single(changed, **options, **RANDOM))


def test_floors_drawn_once_a_user_look_random():
    log = reservekit.generate("users", auctions=20_000, users=100).table
    arm = np.random.default_rng(0).choice([0, 0.5, 1.6], 101)
    log = log.with_columns(floor=arm[log["user_id"].str.tail(3).cast(int)])
    assert warning(reservekit.optimize_single(log, unit_col="user_id", **RANDOM)) is None


def test_what_cannot_use_random_floors_says_so():
    log = floored(500)
    with pytest.raises(reservekit.UsageError, match="Name it with --floor-col"):
        reservekit.optimize_single(log.drop("floor"), random_floors=True)
    with pytest.raises(reservekit.UsageError, match="Myerson"):
        reservekit.evaluate(log, reservekit.optimize_myerson(log), **RANDOM)
    with pytest.raises(reservekit.UsageError, match="--min-sell-through"):
        reservekit.optimize_eager_lp(log, min_sell_through=0.5, pooling="none", **RANDOM)
    report = reservekit.compare(log, policy=["single", "myerson"], **RANDOM).report
    assert {"policy": "myerson", "reason": "It cannot use --random-floors."} in report["skipped"]
    assert any("--random-floors -o" in (each["command"] or "") for each in report["policies"])
