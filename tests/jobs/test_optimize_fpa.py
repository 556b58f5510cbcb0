import re
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from reservekit import InputError, export_prebid, optimize_fpa, tune_fpa
from tests.support.equilibrium import equilibrium_log, true_lifts
from tests.support.live_market import codes

in_equilibrium = partial(optimize_fpa, response="equilibrium")


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("bidders", [2, 3, 4])
def test_uniform_values_have_a_reserve_of_a_half(random, bidders):
    log = equilibrium_log("uniform", bidders, 40_000, random)
    winners = log.group_by("auction_id").agg(pl.max("bid"))
    for result in (in_equilibrium(log), in_equilibrium(winners, bidders=bidders)):
        assert result.table["reserve"].item() == pytest.approx(0.5, rel=0.1)
        # The gain at a half, over the mean second value.
        lift = 0.5**bidders / (bidders - 1)
        assert result.report["lift_by_response"]["equilibrium"] == pytest.approx(lift, rel=0.15)


@pytest.mark.parametrize(
    ("values", "level_sigma"), [("lognormal", 0), ("exponential", 0), ("uniform", 0.6)]
)
def test_the_floor_earns_most_of_the_true_lift(random, values, level_sigma):
    floor = in_equilibrium(equilibrium_log(values, 2, 20_000, random, level_sigma)).table["reserve"]
    earned, *others = true_lifts(values, 2, [floor.item(), *np.arange(2, 13) / 10], level_sigma)
    assert earned > 0.9 * max(others)


def test_the_other_responses_in_closed_form(random):
    log = pl.DataFrame({"top_bid": random.random(40_000)})
    result = optimize_fpa(log, response="perfect")
    floor, lifts = result.table["reserve"].item(), result.report["lift_by_response"]
    assert 1.1 < floor <= 1.25
    assert lifts["perfect"] == pytest.approx(2 * floor * (1 - 0.4 * floor) - 1, abs=0.01)
    assert lifts["none"] == -1
    assert "-100.0% if no bid changes" in result.report["warnings"][0]["message"]
    harmless = optimize_fpa(log, response="none", seller_value=0.3)
    assert harmless.table["reserve"].item() == pytest.approx(0.3, abs=0.02)


def test_segments_thin_or_not_get_floors_that_start_the_tuner(random):
    log = pl.concat(
        equilibrium_log("uniform", 3, count, random).with_columns(
            pl.col("auction_id") + 10_000 * scale, pl.col("bid") * scale, slot=pl.lit(slot)
        )
        for slot, scale, count in (("a", 1, 6000), ("b", 10, 3000), ("thin", 100, 30))
    )
    result = in_equilibrium(log, by="slot", to_currency="EUR")
    floors = dict(result.table.select("slot", "reserve").rows())
    assert [floors[slot] for slot in ("a", "b", "thin")] == pytest.approx([0.5, 5, 50], rel=0.15)
    assert floors["*"] == pytest.approx(0.5, rel=0.15)
    tops = log.group_by("auction_id").agg(pl.max("bid"), pl.first("slot"))
    kept = tops.filter(pl.col("bid") >= pl.col("slot").replace_strict(floors))
    none = kept["bid"].sum() / tops["bid"].sum() - 1
    assert result.report["lift_by_response"]["none"] == pytest.approx(none)
    assert "assumed-response" in codes(export_prebid(result.table, field="slot=adUnitCode"))
    arms = tune_fpa(reserves=result.table, control_share=0.1).table
    assert dict(arms.filter(arm="control").select("slot", "reserve").rows()) == floors
    assert "assumed-response" not in codes(export_prebid(arms, field="slot=adUnitCode"))
    assert in_equilibrium(log, by="slot", min_auctions=100).table["slot"].to_list() == [
        "*",
        "a",
        "b",
    ]


def test_limits_hold_and_no_floor_is_zero(random):
    log = equilibrium_log("uniform", 2, 2000, random)
    for limits, floor in [({"tick": 0.2}, 0.4), ({"max_reserve": 0.3}, 0.3), ({"tick": 1}, 1)]:
        assert in_equilibrium(log, **limits).table["reserve"].item() == floor


def test_logs_that_say_little_or_mislead(random):
    log = equilibrium_log("uniform", 2, 2000, random)
    assert codes(in_equilibrium(log.head(1))) == ["assumed-response", "thin-segments"]
    lonely = in_equilibrium(log.sample(fraction=0.4, seed=0)).report["warnings"][0]["message"]
    assert "as a ceiling" in lonely
    assert "censored" in codes(in_equilibrium(log.with_columns(floor=0.01)))
    slip = log.with_columns(bid=pl.when(auction_id=7).then(1e9).otherwise("bid"))
    assert "outlier" in codes(result := in_equilibrium(slip))
    assert result.table["reserve"].item() < 0.6
    with pytest.raises(InputError, match="no auction in the log has a bid"):
        in_equilibrium(log.with_columns(bid=0.0))


def test_the_summary_shows_the_loss_and_its_file_starts_the_tuner(random, cli):
    equilibrium_log("uniform", 3, 2000, random).write_csv("log.csv")
    ran = cli("optimize-fpa", "log.csv", "-o", "start.csv")
    assert "If bidders do not react (none): -0." in ran.err
    assert re.search(r"these floors earn -0\.\d\d% to \+\d", ran.err)
    assert "warning" not in ran.err
    assert cli("tune-fpa", "--reserves", "start.csv", "--state", "state.json").code == 0
    assert Path("state.json").exists()


def unmoved_lift(log, table):
    floors = dict(table.select("slot", "reserve").rows())
    floor = pl.col("slot").replace_strict(floors, default=floors["*"])
    return log.filter(pl.col("top_bid") >= floor)["top_bid"].sum() / log["top_bid"].sum() - 1


def test_the_default_is_the_best_floor_that_loses_a_hundredth(random):
    # Two uniform bidders bid half their values, so a floor r loses 8 r^3 if they do not react.
    result = optimize_fpa(equilibrium_log("uniform", 2, 40_000, random))
    assert result.table["reserve"].item() == pytest.approx((0.01 / 8) ** (1 / 3), rel=0.05)
    assert (result.table["assumed_response"].item(), codes(result)) == ("cautious", [])
    assert result.report["lift_by_response"]["equilibrium"] > 0


def test_a_cautious_floor_stays_under_a_fixed_price_and_under_the_peak(random):
    bids = np.where(random.random(5000) < 0.3, 0.5, 0.6 + random.random(5000))
    result = optimize_fpa(pl.DataFrame({"top_bid": bids}))
    assert 0.48 < result.table["reserve"].item() <= 0.5
    # Where rivals bid almost alike, a floor has nothing to gain, so nothing is risked.
    top = random.lognormal(0, 1, 5000)
    close = optimize_fpa(
        pl.DataFrame({"top_bid": top, "second_bid": top}), auction_type="first-price"
    )
    assert close.report["lift_by_response"]["none"] > -0.001


@pytest.mark.parametrize("options", [{}, {"min_auctions": 50}, {"tick": 0.01}])
def test_cautious_floors_of_thin_and_unlike_segments_lose_a_hundredth_at_most(random, options):
    slot = random.zipf(1.3, 20_000) % 600
    level, spread = random.normal(0, 0.8, 600), random.uniform(0.2, 1.2, 600)
    log = pl.DataFrame(
        {"slot": slot.astype(str), "top_bid": random.lognormal(level[slot], spread[slot])}
    )
    result = optimize_fpa(log, by="slot", **options)
    assert -0.01 <= unmoved_lift(log, result.table) < -0.007
    assert result.table["reserve"].min() > 0
    assert codes(result) == []


def test_limits_that_leave_no_cautious_floor_are_warned_of(random):
    result = optimize_fpa(equilibrium_log("uniform", 2, 2000, random), min_reserve=0.3)
    assert (result.table["reserve"].item(), codes(result)) == (0.3, ["assumed-response"])
