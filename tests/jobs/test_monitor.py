"""`monitor`, against sums made by hand and markets whose true lift is known."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.live_logs import by_hand, codes, live_log
from tests.support.pages import headline, page_of, tone

LOG = live_log(0)
ARMS = pl.DataFrame(
    {
        "reserve": [0.8, 0.0],
        "mechanism": "single",
        "arm": ["floors", "control"],
        "share": [0.7, 0.3],
    }
)


def live(log, **options):
    return reservekit.monitor(log, **options).report["live"]


@pytest.mark.parametrize("first_price", [False, True])
def test_the_lift_is_what_was_paid_in_all_and_by_segment(first_price):
    log = live_log(1, first_price=first_price)
    found = live(log, by="slot", auction_type="first-price" if first_price else "auto")
    plain = live(log, auction_type="first-price" if first_price else "auto")
    assert (plain["lift"], plain["gain"]) == pytest.approx(by_hand(log))
    # These slots have one price level, so knowing them changes next to nothing.
    assert found["lift"] == pytest.approx(plain["lift"], abs=1e-3)
    assert found["revenue_per_auction"] == pytest.approx(plain["revenue_per_auction"])
    assert found["money"] == found["gain"]
    assert len(found["segments"]) == 4
    for row in found["segments"]:
        own = log.filter(slot=row["slot"]).with_columns(
            sold=(pl.col("top_bid") >= pl.col("floor")) & (pl.col("top_bid") > 0)
        )
        assert (row["lift"], row["gain"]) == pytest.approx(by_hand(own))
        assert row["sell_through"] == pytest.approx(
            {arm: own.filter(arm=arm)["sold"].mean() for arm in ("control", "floors")}
        )


def test_the_interval_is_the_textbook_one_for_a_ratio():
    control, floors = (LOG.filter(arm=arm)["truth"] for arm in ("control", "floors"))
    ratio = floors.mean() / control.mean()
    error = (
        ratio * sum(each.var() / len(each) / each.mean() ** 2 for each in (control, floors)) ** 0.5
    )
    low, high = live(LOG)["lift_ci95"]
    assert (high - low) / 2 == pytest.approx(1.96 * error, rel=0.1)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (LOG.drop("arm"), {}),
        (LOG.drop("floor"), {"reserves": ARMS}),
        (LOG.drop("floor").rename({"truth": "price_paid"}), {}),
        (LOG.with_columns(paid=(pl.col("truth") > 0).cast(pl.Int64)), {}),
        (LOG.with_columns(pl.col("arm") + "-7").rename({"arm": "cell"}), {"arm_col": "cell"}),
        (
            LOG.with_columns(pl.col("arm").replace({"control": "B", "floors": "A"})),
            {"control": "B"},
        ),
        (LOG.with_columns(pl.col("arm").replace({"control": "skipped"})), {}),
        (pl.concat([LOG, live_log(0, day=1).with_columns(arm=None)], how="vertical_relaxed"), {}),
    ],
)
def test_every_way_to_log_the_arms_gives_one_lift(log, options):
    assert live(log, **options)["lift"] == pytest.approx(by_hand(LOG)[0])


def test_a_control_with_floors_of_its_own_is_told_by_them():
    log = LOG.with_columns(pl.col("floor").replace({0: 1e-3}))
    table = ARMS.with_columns(pl.col("reserve").replace({0: 1e-3}))
    assert live(log.drop("arm"))["lift"] is None
    assert live(log.drop("arm"), reserves=table)["lift"] == live(log)["lift"] is not None


def test_weights_unsold_values_and_cpm_are_heeded():
    unsold = (pl.col("top_bid") < pl.col("floor")) | (pl.col("top_bid") == 0)
    log = LOG.with_columns(
        w=1 + pl.col("auction_id") % 3, truth=pl.when(unsold).then(0.2).otherwise("truth")
    )
    found = live(log, weight_col="w", seller_value=0.2, prices="cpm")
    lift, gain = by_hand(log[np.arange(log.height).repeat(log["w"])])
    assert (found["lift"], found["gain"], found["money"]) == pytest.approx(
        (lift, gain, gain / 1000)
    )


def test_winners_whose_bids_were_rounded_under_their_floor_are_sales():
    log = live_log(2, floor=0.804, first_price=True)
    raised = pl.when(pl.col("top_bid") > 0.6).then(pl.max_horizontal("top_bid", "floor"))
    kept = pl.when(pl.col("arm") == "control").then("top_bid").otherwise(raised).fill_null(0)
    log = log.with_columns(truth=kept, top_bid=kept.round(2), second_bid=0)
    assert live(log, auction_type="first-price")["lift"] == pytest.approx(by_hand(log)[0], abs=1e-3)


def test_a_control_that_is_larger_where_prices_are_low_is_no_gain():
    log = live_log(3, 20_000, floor=1e-6, slots=2, prices=[1, 5], control=[0.5, 0.1])
    found = live(log, by="slot")
    assert by_hand(log)[0] > 0.5
    assert found["stratified"]
    assert found["lift_ci95"][0] < 0 < found["lift_ci95"][1] < 0.08


def test_intervals_hold_only_if_the_unit_that_draws_the_arm_is_named():
    def holds(seed, **options):
        low, high = live(live_log(seed, 3000, floor=1e-6, control=0.5, users=200), **options)[
            "lift_ci95"
        ]
        return low < 0 < high

    assert sum(holds(seed, unit_col="person") for seed in range(40)) >= 34
    assert sum(holds(seed) for seed in range(20)) <= 12


def test_many_segments_raise_no_more_false_alarms_than_one():
    runs = [
        reservekit.monitor(live_log(seed, 20_000, 1e-6, slots=100), by="slot") for seed in range(20)
    ]
    assert all((each.table["lift_high"] < 0).any() for each in runs[:3])
    assert sum("losing" in codes(each) for each in runs) <= 3


def test_one_losing_segment_among_many_is_named():
    found = reservekit.monitor(live_log(4, 40_000, [4.0] + [0.8] * 49, slots=50), by="slot")
    assert (
        found.table.filter("losing")["slot"].to_list()
        == ["s0"]
        == found.table["slot"][1:2].to_list()
    )
    assert "'s0'" in found.report["warnings"][0]["message"]
    assert "keep them, and look at the 1 segment where they lose" in found.report["live"]["summary"]


def test_a_loss_on_the_last_day_shows_through_earlier_gains():
    days = [
        live_log(5, 8000, day=day, prices=0.5 if day == 5 else 1, floor=1.0) for day in range(6)
    ]
    wrong_clock = live_log(5, 2, day=30_000)
    found = reservekit.monitor(pl.concat([*days, wrong_clock]), by="slot")
    assert found.report["live"]["lift_ci95"][0] > 0
    assert codes(found) == ["losing", "drift"]
    assert (found.report["live"]["verdict"], found.report["live"]["steady_days"]) == ("losing", 1)
    assert (headline(page := page_of(found)), tone(page)) == (
        found.report["live"]["summary"],
        "bad",
    )


def test_a_loss_under_an_earlier_table_is_no_longer_named():
    days = [live_log(6, 8000, day=0, floor=2.5), live_log(6, 8000, day=1)]
    found = reservekit.monitor(pl.concat(days))
    assert found.report["live"]["lift_ci95"][1] < 0
    assert codes(found) == []


def test_a_weekend_is_drift_only_the_first_time():
    result, warned = None, []
    for day in range(16):
        prices = 0.55 if day % 7 > 4 else 1
        result = reservekit.monitor(live_log(7, day=day, prices=prices, floor=0.3), history=result)
        warned += [day] * ("drift" in codes(result))
    assert warned == [5]


def test_an_old_log_is_stale_and_a_feed_that_lags_is_named_once():
    def is_stale(result):
        return "stale-log" in [each["code"] for each in result.report["warnings"]]

    lag = datetime.now(UTC).replace(tzinfo=None) - LOG["time"].max() - timedelta(hours=3)
    assert not is_stale(reservekit.monitor(LOG.with_columns(pl.col("time") + lag)))
    assert is_stale(first := reservekit.monitor(LOG))
    assert not is_stale(second := reservekit.monitor(live_log(0, day=1), history=first))
    assert is_stale(reservekit.monitor(live_log(0, day=1), history=second))


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (LOG.drop("arm", "floor"), "no column of arms or of floors"),
        (
            LOG.filter(arm="floors"),
            "No auction is in the arm 'control'. The log's arms are 'floors'",
        ),
        (LOG.filter(arm="floors").drop("arm"), "Every auction had a floor"),
        (LOG.filter(arm="control"), "No auction had the floors"),
        (
            LOG.with_columns(
                pl.when(pl.col("truth") > 0).then(pl.col("top_bid", "second_bid", "arm"))
            ),
            "the floors' own unsold auctions",
        ),
        (
            LOG.drop("arm").with_columns(
                pl.when(pl.col("top_bid") >= pl.col("floor")).then(
                    pl.col("top_bid", "second_bid", "floor")
                )
            ),
            "the floors' own unsold auctions",
        ),
    ],
)
def test_no_lift_is_given_without_a_control(log, words):
    found = reservekit.monitor(log)
    assert (codes(found), found.report["live"]["lift"]) == (["no-control"], None)
    assert words in found.report["warnings"][-1]["message"]
    assert "cannot be measured" in headline(page_of(found))


def test_floors_on_the_dearer_slots_alone_have_no_control():
    log = live_log(0, slots=2, prices=[1, 2], control=[1.0, 0.0]).drop("arm")
    assert by_hand(log.with_columns(arm=pl.col("slot").replace({"s0": "control"})))[0] > 0.5
    found = reservekit.monitor(log)
    assert (codes(found), found.report["live"]["lift"]) == (["no-control"], None)
    assert "chance did not choose them" in found.report["warnings"][-1]["message"]


def test_a_fair_draw_with_no_arms_is_not_doubted():
    for seed in range(5):
        log = live_log(seed, slots=2, prices=[1, 3], floor=[0.8, 2], control=[0.6, 0.1], users=60)
        assert live(log.drop("arm"), by="slot", unit_col="person")["lift"] is not None


def test_a_log_that_clearly_lacks_its_unsold_auctions_gives_no_lift():
    found = reservekit.monitor(LOG.filter(pl.col("top_bid") >= pl.col("floor")))
    assert (codes(found), found.report["live"]["lift"]) == (["no-unsold"], None)


def test_a_log_of_sales_alone_is_doubted():
    found = reservekit.monitor(LOG.filter(pl.col("top_bid") >= pl.col("floor").max()))
    assert codes(found) == ["no-unsold"]
    assert "read the warnings" in found.report["live"]["summary"]
    assert tone(page_of(found)) == "doubt"


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (ARMS, []),
        (pl.DataFrame({"reserve": [0.8]}), []),
        (ARMS.with_columns(reserve=pl.Series([0.80004, 0])), []),
        (ARMS.with_columns(share=pl.Series([0.9, 0.1])), ["uneven-arms"]),
        (ARMS.with_columns(reserve=pl.Series([0.81, 0])), ["unmatched-floors"]),
        (pl.DataFrame({"slot": ["*", "s1"], "reserve": [0.8, 1.0]}), ["unmatched-floors"]),
    ],
)
@pytest.mark.parametrize("unlogged", [[], ["arm"]])
def test_the_log_is_held_to_the_live_table(table, expected, unlogged):
    log = pl.concat([live_log(0, day=0, floor=0.5), live_log(0, day=1)]).drop(unlogged)
    assert codes(reservekit.monitor(log, reserves=table)) == expected


def test_with_no_arms_in_the_log_the_floor_of_any_arm_will_do():
    log = live_log(0, floor=[0.8, 0.8, 0.8, 0.5]).drop("arm")
    low = ARMS.head(1).with_columns(reserve=0.5, arm=pl.lit("low"), share=0.0)
    assert codes(reservekit.monitor(log, reserves=ARMS)) == ["unmatched-floors"]
    assert codes(reservekit.monitor(log, reserves=pl.concat([ARMS, low]))) == []


@pytest.mark.parametrize(("number", "expected"), [(4, []), (9, ["unmatched-floors"])])
def test_a_log_may_be_a_round_behind_its_table_and_no_more(number, expected):
    log = LOG.with_columns(pl.col("arm").replace({"floors": "high"}) + "-3")
    table = ARMS.with_columns(
        pl.col("arm").replace({"floors": "high"}), pl.col("reserve") * 2, round=number
    )
    assert codes(reservekit.monitor(log, reserves=table)) == expected


def test_files_with_no_times_count_for_the_dates_in_their_names(tmp_path):
    days = ["2025-03-03", "2025-03-04"]
    for number, day in enumerate(days):
        live_log(0, 500, day=number).drop("time").write_csv(tmp_path / f"bids-{day}.csv")
    assert [each["day"] for each in live(tmp_path)["periods"]] == days


def test_a_day_s_earlier_files_with_no_times_are_not_held_to_a_new_table(tmp_path):
    live_log(0, floor=0.5).drop("time").write_csv(tmp_path / "a.csv")
    assert codes(first := reservekit.monitor(tmp_path, reserves=ARMS)) == ["unmatched-floors"]
    live_log(0, day=1).drop("time").write_csv(tmp_path / "b.csv")
    assert codes(reservekit.monitor(tmp_path, reserves=ARMS, history=first)) == []


@pytest.mark.parametrize("table", [None, pl.DataFrame({"reserve": [0.8]})])
def test_a_log_that_does_not_show_its_type_is_asked_for_it(table):
    with pytest.raises(reservekit.InputError, match=r"-type first-price.*-type second-price"):
        live(LOG.drop("auction_type"), reserves=table)


@pytest.mark.parametrize("first_price", [False, True])
def test_a_table_an_option_or_the_prices_paid_show_the_type(first_price):
    log = live_log(1, first_price=first_price).drop("auction_type")
    table = ARMS.with_columns(mechanism=pl.lit("first-price" if first_price else "single"))
    kind = "first-price" if first_price else "second-price"
    found = [
        live(log, reserves=table),
        live(log, auction_type=kind),
        live(log.rename({"truth": "price_paid"})),
    ]
    assert [each["lift"] for each in found] == pytest.approx([by_hand(log)[0]] * 3)


def test_the_type_is_not_asked_for_where_it_changes_nothing():
    log = LOG.drop("auction_type")
    assert live(log.filter(arm="floors"))["verdict"] == "unmeasured"
    assert live(log.with_columns(second_bid="top_bid"))["lift"] < 0


def test_a_second_price_log_with_no_floors_at_all_is_refused():
    with pytest.raises(reservekit.UsageError, match="--floor-col"):
        live(LOG.drop("floor"))


def test_a_failed_night_still_gets_its_page_and_its_record(cli):
    live_log(0, floor=3.0).write_parquet("log.parquet")
    outputs = ["--history", "h.json", "--html", "p.html", "--report", "r.json", "-o", "lift.csv"]
    ran = cli("monitor", "log.parquet", *outputs, "--fail-on", "losing", "-q")
    assert (ran.code, ran.err.count("warning [losing]")) == (4, 1)
    assert {path.name for path in Path().glob("*.*")} >= {"h.json", "p.html", "r.json"}
    assert not Path("lift.csv").exists()
    assert json.loads(Path("r.json").read_text())["guardrails"]["refused"] is True
