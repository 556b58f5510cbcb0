"""`--unit-col`: nothing that is drawn may part a unit, and intervals count units."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import reservekit
from benchmarks.false_wins import market
from reservekit.logs.options import LogOptions
from reservekit.logs.reader import read_log
from reservekit.measure.holdout import split_log
from reservekit.measure.sampling import count_units

UNIT = {"unit_col": "user_id"}
TABLE = pl.DataFrame({"reserve": [0.8]})


def users(auctions=8000, **shape):
    return reservekit.generate("users", auctions=auctions, **shape).table


def sides(frame, **options):
    split = split_log(read_log(frame, LogOptions(**UNIT, **options)).log, 0.2, 0)
    keys = (side.collect().key.implode() for side in (split.training, split.held_out))
    return split, *(frame.filter(pl.col("auction_id").is_in(own)) for own in keys)


def codes(result):
    return {each["code"]: each["message"] for each in result.report["warnings"]}


@pytest.mark.parametrize("options", [{}, {"time_col": "auction_id"}, {"sample": 0.5}])
def test_no_user_is_on_both_sides_or_in_part(options):
    log = users()
    split, fitted, held = sides(log, **options)
    assert not set(fitted["user_id"]) & set(held["user_id"])
    assert held.height == log.filter(pl.col("user_id").is_in(held["user_id"].implode())).height
    assert split.units == held["user_id"].n_unique()
    assert 0.13 < held.height / (held.height + fitted.height) < 0.27


def test_short_sessions_are_still_held_out_in_time():
    _, fitted, held = sides(
        users().with_columns(user_id=(pl.col("auction_id") + 3) // 7), time_col="auction_id"
    )
    assert abs(fitted["auction_id"].max() - 6400) < 7
    assert held["auction_id"].min() == fitted["auction_id"].max() + 1


def test_folds_do_not_reward_a_table_for_knowing_its_users():
    options = {"by": "user_id", "min_auctions": "auto", "holdout": 0}
    assert reservekit.optimize_single(users(), **options).table.height > 300
    assert reservekit.optimize_single(users(), **options, **UNIT).table.height == 1


def test_the_gate_refuses_a_table_that_has_memorised_its_users():
    options, log = {"by": "page", "require_lift": 0.05, "pooling": "none"}, users(20_000)
    passed = reservekit.optimize_single(log, unit_col="none", **options)
    fresh = pl.concat(users(8000, seed=seed) for seed in range(1, 9))
    lift = reservekit.evaluate(fresh, passed, auction_col=["auction_id", "user_id"]).report[
        "revenue"
    ]["lift"]
    assert lift < 0.05
    with pytest.raises(reservekit.GuardrailError):
        reservekit.optimize_single(log, **options)


def test_copies_of_an_auction_in_one_unit_add_no_certainty():
    bids = np.random.default_rng(0).lognormal(0, 0.5, (300, 2))
    once = market(bids, user_id=np.arange(300))
    copied = market(np.repeat(bids, 25, axis=0), user_id=np.repeat(np.arange(300), 25))

    def widths(log, **unit):
        ab = reservekit.simulate_ab(log, TABLE, groups=1, **unit).report
        fit = reservekit.optimize_single(log, confidence=0.95, holdout=0, **unit)
        curve = reservekit.sample_size(log, sequences=200, length=25, **unit).frames["curve"]
        return np.array(
            [
                np.diff(ab["revenue"]["lift_ci95"])[0],
                (ab["auction_split"]["auctions_needed"] / ab["input"]["auctions"]) ** 0.5,
                np.diff(fit.report["confidence"]["revenue_ci"])[0] / ab["input"]["auctions"],
                (fit.table["reserve_high"] - fit.table["reserve_low"]).item(),
            ]
        ), curve["reserve_sd"]

    (truth, spread), (whole, by_unit) = widths(once), widths(copied, **UNIT)
    assert whole == pytest.approx(truth, rel=0.25)
    assert (widths(copied, unit_col="none")[0] < 0.6 * truth).all()
    assert by_unit[-1] == pytest.approx(spread[0], rel=0.25)


def test_the_interval_is_the_one_for_each_users_sums():
    log = users(users=40, sigma=0.3)
    top = pl.col("bid").fill_null(0).append(0).top_k(2)
    own = log.group_by("auction_id", "user_id").agg(top=top.max(), second=top.min())
    after = pl.max_horizontal("second", 0.8) * (pl.col("top") >= 0.8)
    sums = own.group_by("user_id").agg(pl.sum("second"), after=after.sum())
    before, after = sums["second"].to_numpy(), sums["after"].to_numpy()
    error = stats.sem(after - before * after.sum() / before.sum()) / before.mean()
    found = reservekit.evaluate(log, TABLE, **UNIT).report["revenue"]["lift_ci95"]
    assert 1 <= np.diff(found)[0] / 2 / (stats.t.ppf(0.975, 39) * error) < 1.1


def test_too_few_units_leave_no_holdout_and_no_intervals():
    result = reservekit.optimize_single(users(users=12), confidence=0.9, **UNIT)
    assert result.report["holdout"] is result.report["confidence"]["revenue_ci"] is None
    assert "10 units" in codes(result)["no-holdout"]
    assert "30 units" in codes(result)["no-interval"]


def test_many_units_are_counted_from_their_lowest_hashes():
    log = read_log(users(50_000, users=10**6), LogOptions(**UNIT)).log
    assert count_units(log, 2000) == pytest.approx(count_units(log), rel=0.07)


@pytest.mark.parametrize("name", ["user_id", "Session ID", "visitorId", "user.id", "device.ifa"])
def test_a_likely_column_is_used(name):
    outer, _, inner = name.partition(".")
    column = pl.struct(pl.col("user_id").alias(inner)) if inner else pl.col("user_id")
    log = users(2000).select(pl.exclude("user_id"), column.alias(outer))
    found, named, off = (
        reservekit.evaluate(log, TABLE, unit_col=each).report["revenue"]
        for each in (None, name, "none")
    )
    assert found == named != off


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (pl.col("auction_id"), {}),
        (pl.col("auction_id") % 3, {}),
        (pl.lit(None, pl.String), {}),
        (pl.int_range(pl.len()) % 50, {}),
        (pl.col("user_id"), {"by": "user_id"}),
    ],
)
def test_a_column_that_is_no_shared_unit_is_not(cells, options):
    log = users(2000).with_columns(user_id=cells)
    found, off = (
        reservekit.evaluate(log, TABLE, unit_col=each, **options) for each in (None, "none")
    )
    assert found.report["revenue"] == off.report["revenue"]
