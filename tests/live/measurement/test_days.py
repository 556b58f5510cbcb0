"""Each day's record: what it depends on, what the keys take out of it, and what it compares."""

import numpy as np
import polars as pl
import pytest

import reservekit
from benchmarks.live_lift import noise
from benchmarks.open_market import KEYS, Market
from reservekit.live.measurement.day.levels import FOLDS, segment_levels
from tests.support.live_logs import by_hand, codes, live_log

HOUR = pl.col("time").dt.hour() + pl.col("time").dt.minute() / 60
BIDS = pl.col("top_bid", "second_bid", "truth")
LOG = live_log(0)


def live(log, **options):
    return reservekit.monitor(log, **options).report["live"]


def dear_evenings(seed, auctions, **settings):
    """A day on which the floors change nothing, and prices triple from midnight to midnight."""
    return live_log(seed, auctions, floor=1e-6, **settings).with_columns(BIDS * 3 ** (HOUR / 24))


def paused(log, when):
    return log.with_columns(
        arm=pl.when(when).then(pl.lit("control")).otherwise("arm"),
        floor=pl.when(when).then(0.0).otherwise("floor"),
    )


def test_five_keys_take_out_nearly_as_much_as_the_true_levels_would():
    days = np.concatenate([noise(Market(seed), 50_000, 1, KEYS, seed) for seed in range(200, 204)])
    ours, true_levels, unadjusted = days[:, 1].T
    assert (ours / true_levels).mean() < 1.1
    assert (ours / unadjusted).mean() < 0.65


def test_keys_that_predict_nothing_do_no_harm_on_thin_days():
    log = pl.concat(live_log(1, 500, slots=40, day=day, control=0.1) for day in range(20))
    log = log.with_columns(site=pl.col("auction_id").hash(0) % 30)
    plain, keyed = (np.diff(live(log, by=by)["lift_ci95"])[0] for by in ([], ["slot", "site"]))
    assert keyed == pytest.approx(plain, rel=0.01)


def test_one_key_narrows_the_lift_and_leaves_the_means_as_logged():
    log = live_log(2, 8000, slots=3, prices=[0.2, 1, 6], floor=[0.16, 0.8, 4.8])
    plain, keyed = live(log), live(log, by="slot")
    assert np.diff(keyed["lift_ci95"]) < 0.7 * np.diff(plain["lift_ci95"])
    assert keyed["lift"] == pytest.approx(by_hand(live_log(2, 400_000))[0], abs=0.04)
    for name in ("revenue_per_auction", "sell_through"):
        assert keyed[name] == pytest.approx(plain[name])
    (period,), total = keyed["periods"], keyed["cumulative"]
    assert keyed["lift"] == period["lift"] == total["lift"] == keyed["arms"][1]["lift"]
    assert keyed["money"] == total["money"]
    earned = keyed["auctions"] * keyed["revenue_per_auction"]["floors"]
    assert keyed["gain"] == pytest.approx(earned - earned / (1 + keyed["lift"]))


def test_a_level_does_not_depend_on_what_its_own_fold_earned():
    random = np.random.default_rng(0)
    keys, weight = np.indices((6, 10)).reshape(2, -1), random.poisson(20.0, (FOLDS, 60)) * 1.0
    revenue = random.gamma(weight) * (1 + keys[0]) * (1 + keys[1])
    before = segment_levels(weight, revenue, keys)
    revenue[0, :7] *= 50
    after = segment_levels(weight, revenue, keys)
    assert (after[0] == before[0]).all() and (after[1] != before[1]).any()
    assert np.corrcoef(before[0], (1 + keys[0]) * (1 + keys[1]))[0, 1] > 0.98


def test_a_day_is_the_same_alone_as_in_a_longer_log():
    prices = {"slots": 3, "prices": [0.3, 1, 4]}
    days = [
        live_log(3, 1500, day=0, **prices).filter(pl.col("slot") != "s0"),
        paused(live_log(3, 1500, day=1, **prices), HOUR > 15),
        live_log(3, 1500, day=2, **prices).filter(pl.col("top_bid") >= pl.col("floor")),
        live_log(3, 1500, day=3, **prices).with_columns(
            pl.col("arm").replace("control", "skipped")
        ),
        live_log(3, 1500, day=4, **prices).filter(arm="control"),
    ]
    together = reservekit.monitor(
        pl.concat(days).sample(fraction=1, shuffle=True, seed=0), by="slot"
    )
    periods = together.report["live"]["periods"]
    assert [each["lift"] is None for each in periods] == [False, False, True, False, True]
    for day, period in zip(days, periods, strict=True):
        assert live(day, by="slot")["periods"][0] | {"running_gain": 0} == period | {
            "running_gain": 0
        }
    assert codes(together)[-1] == "no-unsold"
    assert "1 of the log's 5 days" in together.report["warnings"][-1]["message"]


CHANGES = {
    "a pause": lambda log: paused(log, HOUR > 15.3),
    "a short pause": lambda log: paused(log, HOUR.is_between(20, 22.5)),
    "a first deployment": lambda log: paused(log, HOUR < 14.1).drop("arm"),
    "a smaller control": lambda log: log.filter(
        (pl.col("arm") != "control") | (HOUR < 12) | (pl.col("auction_id") % 5 == 0)
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_control_that_changes_size_during_the_day_is_no_gain_or_loss(change):
    log = CHANGES[change](dear_evenings(4, 30_000))
    assert (
        abs(
            by_hand(
                log.with_columns(
                    arm=pl.when(floor=0).then(pl.lit("control")).otherwise(pl.lit("floors"))
                )
            )[0]
        )
        > 0.1
    )
    found = reservekit.monitor(log, by="slot")
    assert codes(found) == [] and found.report["live"]["stratified"]
    assert found.table["lift"][0] == pytest.approx(0, abs=0.03)
    assert found.table["lift"].abs().max() < 0.07


def test_thin_segments_whose_control_is_larger_where_prices_are_low_show_no_gain():
    shape = {"prices": np.linspace(0.2, 5, 2000), "control": np.linspace(0.6, 0.05, 2000)}
    log = live_log(1, 20_000, floor=1e-6, slots=2000, **shape)
    low, high = live(log, by="slot")["lift_ci95"]
    assert by_hand(log)[0] > 0.3 and -0.06 < low < 0 < high < 0.06


def test_a_pause_on_thin_days_is_no_gain_or_loss_either():
    days = (dear_evenings(5, 500, day=day, control=0.1) for day in range(30))
    low, high = live(paused(pl.concat(days), HOUR > 15))["lift_ci95"]
    assert -0.12 < low < 0 < high < 0.12


def test_a_day_with_only_the_control_has_no_lift_and_changes_no_total():
    both = live(pl.concat([LOG, paused(live_log(0, day=1, prices=3), pl.lit(True))]))
    assert [each["lift"] for each in both["periods"]] == [live(LOG)["lift"], None]
    assert (both["cumulative"], both["lift"]) == (live(LOG)["cumulative"], live(LOG)["lift"])


def test_rounds_that_labels_name_are_kept_apart_in_a_log_with_no_times():
    early = live_log(6, prices=4, floor=3.2, control=0.6).with_columns(
        pl.col("arm").replace("floors", "high") + "-3"
    )
    late = live_log(6, day=1, control=0.1).with_columns(
        pl.col("arm").replace("floors", "high") + "-4"
    )
    gains = [by_hand(each.with_columns(pl.col("arm").str.head(-2)))[1] for each in (early, late)]
    assert live(pl.concat([early, late]).drop("time"))["gain"] == pytest.approx(sum(gains))


def test_a_flaw_too_faint_for_any_one_day_shows_in_all_of_them():
    days = [live_log(7, 60, day=d, slots=2, prices=[1, 2], control=[1.0, 0.0]) for d in range(30)]
    found = reservekit.monitor(pl.concat(days).drop("arm"))
    assert (codes(found), found.report["live"]["lift"]) == (["no-control"], None)


def unserved(log, when):
    """The auctions ran with no floors, and were logged with no arm."""
    return log.with_columns(
        arm=pl.when(~when).then("arm"), floor=pl.when(when).then(0.0).otherwise("floor")
    )


FAILS = pl.col("auction_id") % 5 < 2


def test_failed_fetches_are_named_and_leave_the_lift_right():
    found = reservekit.monitor(unserved(LOG.with_columns(BIDS * (1 - 0.5 * FAILS)), FAILS))
    assert codes(found) == ["no-floors"]
    assert found.report["warnings"][-1]["message"].startswith("40% of the latest auctions")
    assert found.report["live"]["lift"] == pytest.approx(by_hand(LOG.filter(~FAILS))[0])


NEXT = live_log(0, day=1)
EVERY = pl.col("auction_id") >= 0


@pytest.mark.parametrize(
    ("logs", "warns"),
    [
        ([unserved(LOG, pl.col("auction_id") % 20 == 0)], False),
        ([unserved(LOG, HOUR < 15)], False),
        ([unserved(LOG, (HOUR < 15) & (pl.col("auction_id") != 7))], False),
        ([unserved(LOG, EVERY), unserved(NEXT, HOUR < 15)], False),
        ([unserved(LOG, FAILS), NEXT], False),
        ([unserved(LOG, (HOUR < 15) | FAILS)], True),
        ([LOG, unserved(NEXT, HOUR < 8)], True),
        ([LOG, unserved(NEXT, EVERY)], True),
        ([unserved(LOG, FAILS).drop("time")], True),
    ],
    ids=[
        "few",
        "first hours",
        "a preview",
        "second day",
        "mended",
        "then failing",
        "outage",
        "all day",
        "no times",
    ],
)
def test_only_failures_since_the_first_deployment_are_named(logs, warns):
    assert codes(reservekit.monitor(pl.concat(logs))) == ["no-floors"] * warns


def test_quiet_hours_before_a_deployment_are_not_taken_for_lost_sales():
    quiet = (HOUR < 9) & (pl.col("auction_id") % 2 == 0)
    found = reservekit.monitor(unserved(LOG.with_columns(BIDS * ~quiet), HOUR < 9))
    assert codes(found) == []
    assert found.report["live"]["auctions"] == LOG.filter(HOUR >= 9, arm="floors").height


def test_a_column_of_arms_that_is_blank_names_no_control():
    log = unserved(LOG, EVERY).with_columns(floor=LOG["floor"])
    found = reservekit.monitor(log)
    assert (codes(found), found.report["live"]["lift"]) == (["no-control"], None)
    assert live(log, arm_col="none")["lift"] == live(LOG)["lift"]


@pytest.mark.parametrize("losers", [False, True])
@pytest.mark.parametrize(
    "logged",
    [
        pl.col("top_bid").round(2),
        (pl.col("top_bid") * 20 + 1e-9).floor() / 20,
        (pl.col("floor") * 100).ceil() / 100,
    ],
    ids=["bids in cents", "bids in steps", "floors in cents"],
)
def test_winners_that_rounding_puts_under_their_floor_are_sales(logged, losers):
    log = live_log(2, floor=0.804, first_price=True).with_columns(second_bid=0)
    wins = (pl.col("top_bid") > 0.6) | (pl.col("arm") == "control")
    log = log.with_columns(truth=pl.max_horizontal("top_bid", "floor") * wins)
    log = log.with_columns(
        top_bid=pl.when(wins).then("truth").otherwise(pl.col("top_bid") * losers)
    )
    found = live(log.with_columns(logged))
    sold = log.filter(arm="floors")["truth"] > 0
    assert found["sell_through"]["floors"] == pytest.approx(sold.mean())
    assert found["lift"] == pytest.approx(by_hand(log)[0], abs=0.01)


@pytest.mark.parametrize("bids", [[0.8, 1.3], [0.8, 0.3, 1.3]])
def test_a_fixed_price_just_under_the_floor_has_lost(bids):
    log = live_log(2, 6000, floor=0.804, first_price=True)
    log = log.with_columns(top_bid=np.resize(bids, 6000), second_bid=0)
    assert live(log)["sell_through"]["floors"] == pytest.approx(1 / len(bids), abs=0.02)
