from pathlib import Path

import numpy as np
import polars as pl
import pytest

from reservekit import InputError, export_prebid, optimize_fpa, tune_fpa
from tests.support.equilibrium import equilibrium_log, true_lifts
from tests.support.live_market import codes


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("bidders", [2, 3, 4])
def test_uniform_values_have_a_reserve_of_a_half(random, bidders):
    log = equilibrium_log("uniform", bidders, 40_000, random)
    winners = log.group_by("auction_id").agg(pl.max("bid"))
    for result in (optimize_fpa(log), optimize_fpa(winners, bidders=bidders)):
        assert result.table["reserve"].item() == pytest.approx(0.5, rel=0.1)
        # The gain at a half, over the mean second value.
        lift = 0.5**bidders / (bidders - 1)
        assert result.report["lift_by_response"]["equilibrium"] == pytest.approx(lift, rel=0.15)


@pytest.mark.parametrize(
    ("values", "level_sigma"), [("lognormal", 0), ("exponential", 0), ("uniform", 0.6)]
)
def test_the_floor_earns_most_of_the_true_lift(random, values, level_sigma):
    floor = optimize_fpa(equilibrium_log(values, 2, 20_000, random, level_sigma)).table["reserve"]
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
    result = optimize_fpa(log, by="slot", to_currency="EUR")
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
    assert optimize_fpa(log, by="slot", min_auctions=100).table["slot"].to_list() == ["*", "a", "b"]


def test_limits_hold_and_no_floor_is_zero(random):
    log = equilibrium_log("uniform", 2, 2000, random)
    for limits, floor in [({"tick": 0.2}, 0.4), ({"max_reserve": 0.3}, 0.3), ({"tick": 1}, 1)]:
        assert optimize_fpa(log, **limits).table["reserve"].item() == floor


def test_logs_that_say_little_or_mislead(random):
    log = equilibrium_log("uniform", 2, 2000, random)
    assert codes(optimize_fpa(log.head(1))) == ["assumed-response", "thin-segments"]
    lonely = optimize_fpa(log.sample(fraction=0.4, seed=0)).report["warnings"][0]["message"]
    assert "as a ceiling" in lonely
    assert "censored" in codes(optimize_fpa(log.with_columns(floor=0.01)))
    slip = log.with_columns(bid=pl.when(auction_id=7).then(1e9).otherwise("bid"))
    assert "outlier" in codes(result := optimize_fpa(slip))
    assert result.table["reserve"].item() < 0.6
    with pytest.raises(InputError, match="no auction in the log has a bid"):
        optimize_fpa(log.with_columns(bid=0.0))


def test_the_summary_shows_the_loss_and_its_file_starts_the_tuner(random, cli):
    equilibrium_log("uniform", 3, 2000, random).write_csv("log.csv")
    ran = cli("optimize-fpa", "log.csv", "-o", "start.csv")
    assert "If bidders do not react (none): -" in ran.err
    assert cli("tune-fpa", "--reserves", "start.csv", "--state", "state.json").code == 0
    assert Path("state.json").exists()
