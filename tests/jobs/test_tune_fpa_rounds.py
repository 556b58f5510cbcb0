"""Logs that name their arms and rounds, and the running total over them."""

import numpy as np
import polars as pl
import pytest

from reservekit import InputError, monitor, tune_fpa
from tests.support.ad_servers import Offer, prebid_event
from tests.support.containers import as_lines
from tests.support.live_market import codes, guesses, serve

SCALES, NAMED = {"a": 1, "b": 3}, "{arm}-{round}"


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def states(random):
    """An experiment at its rounds 1, 2 and 3."""
    found = [tune_fpa(initial_reserve=0.3, by="slot", control_share=0.2)]
    for _ in range(2):
        found.append(step(found[-1], log_of(found[-1], random)))
    return found


def log_of(state, random, label=NAMED, auctions=1500, first_id=0):
    """As Prebid logs it: an auction with no bid has no floor."""
    log = serve(state.table, SCALES, auctions, random, first_id, label)
    return log.with_columns(floor=pl.when(pl.col("bid").is_not_null()).then("floor"))


def step(state, log, **options):
    floor = "floor" if "floor" in log else None
    return tune_fpa(log, state=state, floor_col=floor, arm_col="served", **options)


def counted(log):
    """The gain over the control and its baseline, as `monitor` measures them."""
    live = monitor(log, arm_col="served", by="slot", auction_type="first-price").report["live"]
    return np.array([live["gain"], live["gain"] / live["lift"]])


@pytest.mark.parametrize("label", ["{arm}", NAMED, "R{round}_{arm}", "exp2026/{arm}"])
def test_the_arm_gives_the_floor_that_a_log_lacks(states, random, label):
    log = serve(states[-1].table, SCALES, 1500, random, label=label)
    by_floors = tune_fpa(log, state=states[-1], floor_col="floor")
    on_bids = log.with_columns(floor=pl.when(pl.col("bid").is_not_null()).then("floor"))
    for partial in (log.drop("floor"), on_bids):
        result = step(states[-1], partial)
        assert result.table.equals(by_floors.table)
        assert result.report["learning"]["arms"] == by_floors.report["learning"]["arms"]
        assert codes(result) == []


@pytest.mark.parametrize(("label", "floors"), [(NAMED, True), (NAMED, False), ("{arm}", True)])
def test_a_late_log_is_credited_to_the_round_that_served_it(states, random, label, floors):
    log = log_of(states[1], random, label)
    result = step(states[2], log if floors else log.drop("floor"))
    assert codes(result) == ["late-log"]
    arms = result.frames["arms"].select("slot", "arm", "reserve", "round")
    assert arms.equals(states[1].table.filter(pl.col("slot") != "*").select(arms.columns))
    assert result.report["learning"]["cumulative"]["rounds"] == 2
    again = step(result, log if floors else log.drop("floor"))
    assert again.report["learning"] == result.report["learning"] | {"stepped": False}


def test_a_log_of_two_rounds_is_scored_as_two(states, random):
    # The earlier round was dear, and ran mostly in the control.
    early = log_of(states[1], random).filter(
        pl.col("served").str.contains("control") | (pl.col("auction_id") % 4 == 0)
    )
    early, late = early.with_columns(pl.col("bid") * 5), log_of(states[2], random, first_id=9000)
    learning = step(states[2], pl.concat([early, late])).report["learning"]
    assert [(each["round"], each["auctions"]) for each in learning["logged_rounds"]] == [
        (2, early.height),
        (3, late.height),
    ]
    for each, part in zip(learning["logged_rounds"], (early, late), strict=True):
        assert each["against_control"]["lift"] == pytest.approx(np.divide(*counted(part)))
    before = states[2].report["learning"]["cumulative"]["gain"]
    assert learning["cumulative"]["gain"] - before == pytest.approx(
        counted(pl.concat([early, late]))[0]
    )
    assert learning["cumulative"]["rounds"] == 3


@pytest.mark.parametrize("by_arm", [True, False])
def test_a_mix_of_rounds_that_are_not_named_is_not_scored(states, random, by_arm):
    parts = [
        serve(state.table, SCALES, count, random, count * 10, "{arm}")
        for state, count in ((states[1], 100), (states[2], 1500))
    ]
    named = {"arm_col": "served"} if by_arm else {}
    result = tune_fpa(pl.concat(parts), state=states[2], floor_col="floor", **named)
    assert "mixed-rounds" in codes(result)
    assert result.report["learning"]["against_control"] is None
    assert result.report["learning"]["cumulative"] == states[2].report["learning"]["cumulative"]


def test_logs_that_cannot_be_placed_are_refused(states, random):
    halves = [log_of(states[n], random, "{arm}", first_id=n * 9000) for n in (1, 2)]
    log = log_of(states[2], random)
    for bad, complaint in [
        (pl.concat(halves), "mixes rounds that its arms do not name"),
        (log.with_columns(pl.col("floor") * 7), "match no arm of rounds 1 to 3"),
        (log_of(states[2], random, "{arm}-9").drop("floor"), "the commonest is '.*-9'"),
        (log_of(states[2], random, "v2-{arm}").drop("floor"), "may or may not be its round"),
        (log.with_columns(served=pl.lit("blue")), "such as 'blue', are not those"),
        (log.with_columns(served=pl.lit("")), "are not those"),
    ]:
        with pytest.raises(InputError, match=complaint):
            step(states[2], bad)


def test_a_file_that_only_grows_is_not_counted_twice(states, random):
    first = log_of(states[2], random)
    after = step(states[2], first)
    grown = pl.concat([first, log_of(after, random, first_id=9000)])
    with pytest.raises(InputError, match="would then count twice"):
        step(after, grown)
    assert codes(step(after, grown, where="served LIKE '%-4'")) == []


def test_unsold_auctions_with_no_floor_and_no_arm_refuse_the_step(states, random):
    log = log_of(states[2], random)
    with pytest.raises(InputError, match="higher floor would always look better"):
        tune_fpa(log, state=states[2], floor_col="floor")
    unnamed = log.with_columns(served=pl.when(pl.col("bid").is_not_null()).then("served"))
    with pytest.raises(InputError, match="100% of them drew no bid"):
        step(states[2], unnamed)


def test_traffic_that_really_had_no_floor_is_only_left_out(states, random):
    log = serve(states[2].table, SCALES, 1500, random)
    skipped = serve(states[2].table.with_columns(reserve=0.0), SCALES, 500, random, 9000)
    result = tune_fpa(pl.concat([log, skipped]), state=states[2], floor_col="floor")
    assert result.report["learning"]["floors"]["no_floor"] == 1000
    assert result.table.equals(tune_fpa(log, state=states[2], floor_col="floor").table)


@pytest.mark.parametrize("version", ["{arm}-{round}", "floors"])
@pytest.mark.parametrize("stand_in", [None, 0.3])
def test_auctions_whose_floors_came_late_are_in_no_arm(tmp_path, random, version, stand_in):
    def event(page, floor, said, bid):
        made = prebid_event(page, [Offer(page, "top", [("11", bid, "ok")] if bid else [])])
        for each in made["bidsReceived"]:
            each["floorData"] = {"floorValue": floor, "floorCurrency": "USD"} if floor else {}
        made["bidderRequests"][0]["bids"] = [{"floorData": said}]
        return made

    def after(events, **options):
        (tmp_path / "log.jsonl").write_bytes(as_lines(events))
        return tune_fpa(tmp_path / "log.jsonl", state=start, **options)

    start = tune_fpa(initial_reserve=0.3)
    served = [
        event(page, row["reserve"], {"modelVersion": version.format(**row)}, 1 + random.random())
        for page, row in enumerate(start.table.to_dicts() * 100)
    ]
    said = {"skipped": True, "skippedReason": "not_found", "modelVersion": "control"}
    late = [event(1000 + page, stand_in, said, 0.4 * (page % 2)) for page in range(200)]
    alone, both = after(served), after(served + late)
    assert both.report["learning"]["floors"]["no_floor"] == 200
    assert both.report["learning"]["arms"] == alone.report["learning"]["arms"]
    assert both.table.equals(alone.table)
    assert "no-arms" in codes(after(late, new_only=True))


@pytest.mark.parametrize("control_share", [0, 0.1])
def test_a_log_of_sales_alone_is_refused_before_the_floors_run_away(random, control_share):
    result = tune_fpa(initial_reserve=0.5, by="slot", control_share=control_share)
    with pytest.raises(InputError, match="seems to hold only sales"):
        for _ in range(4):
            log = serve(result.table, {"a": 1}, 5000, random, label=NAMED)
            result = step(result, log.drop_nulls())
    assert guesses(result).get("a", 0.5) < 1.25


def test_a_log_in_which_everything_really_sold_is_learned_from(states, random):
    log = serve(states[2].table, SCALES, 5000, random, label=NAMED).with_columns(bid=50.0)
    assert codes(step(states[2], log)) == ["no-unsold"]


ID = pl.col("auction_id")
HOURS = pl.format("01/02/2025 1{}:00", ID % 10)


@pytest.mark.parametrize(
    "changed",
    [
        lambda log: log,
        lambda log: log.drop("floor"),
        lambda log: log.drop("arm").rename({"floor": "Bid Floor"}),
        lambda log: log.with_columns(
            arm=pl.Series(["control", "treatment"]).gather(log["auction_id"] % 2)
        ),
        lambda log: log.with_columns(user_id=ID % 700),
        lambda log: log.with_columns(user_id=ID % 3),
        lambda log: log.with_columns(timestamp=HOURS),
        lambda log: log.with_columns(timestamp=pl.when(pl.col("bid").is_not_null()).then(HOURS)),
    ],
)
def test_usual_columns_need_no_option(states, random, tmp_path, changed):
    log = serve(states[2].table, SCALES, 1500, random, label=NAMED)
    named = step(states[2], log)
    changed(log.rename({"served": "arm"})).write_csv(tmp_path / "log.csv")
    found = tune_fpa(tmp_path / "log.csv", state=states[2])
    assert found.table.equals(named.table)
    assert found.report["learning"]["cumulative"]["lift_ci95"] is not None
    assert codes(found) == []
    assert found.report["input"]["findings"]


def test_a_file_with_no_times_counts_beside_one_that_has_them(states, random, tmp_path):
    log = serve(states[2].table, SCALES, 1500, random)
    log[:1000].with_columns(timestamp=1772359200 + ID).write_csv(tmp_path / "a.csv")
    log[1000:].write_csv(tmp_path / "b.csv")
    assert tune_fpa(tmp_path, state=states[2]).table.equals(tune_fpa(log, state=states[2]).table)


def test_a_segment_that_met_other_floors_than_its_arms_is_not_learned_from(states, random):
    raised = pl.when(slot="b").then(2.5).otherwise("reserve")
    table = states[2].table.with_columns(reserve=raised)
    log = serve(table, SCALES, {"a": 3000, "b": 1000}, random, label=NAMED)
    result = step(states[2], log)
    assert codes(result) == ["unmatched-floors"]
    auctions = [
        [row["auctions"] for row in r.report["learning"]["reserves"]] for r in (result, states[2])
    ]
    assert np.subtract(*auctions)[1:].astype(bool).tolist() == [True, False]
    assert result.report["learning"]["against_control"]["lift"] == pytest.approx(
        np.divide(*counted(log))
    )


def test_raw_events_count_deals_and_sales_with_no_bid(tmp_path):
    offers = [
        Offer(0, "top", [("11", 0.5, "ok"), ("22", 0.7, "floor")]),
        Offer(1, "top", [("11", 1.5, "ok")]),
        Offer(2, "top", [("11", 0.3, "floor")]),
        Offer(3, "top", []),
    ]
    events = [prebid_event(offer.page, [offer]) for offer in offers]
    (path := tmp_path / "events.jsonl").write_bytes(as_lines(events))
    start = tune_fpa(initial_reserve=0.7, ladder=[0.6, 0.8])
    high = tune_fpa(path, state=start).report["learning"]["arms"][1]
    assert (high["auctions"], high["revenue"], high["sell_through"]) == (4, 2.0, 0.5)


def test_the_running_total_adds_up_each_round_against_its_own_control(random):
    result, total = tune_fpa(initial_reserve=0.3, by="slot", control_share=0.2), np.zeros(2)
    assert result.report["learning"]["cumulative"] is None
    for share in (0.5, 0.1, 0.3, 0.3):
        log = log_of(result, random)
        result, total = step(result, log, control_share=share), total + counted(log)
    found = step(result, log).report["learning"]["cumulative"]
    assert (found["gain"], found["lift"]) == pytest.approx((total[0], total[0] / total[1]))
    assert found["lift_ci95"][0] < found["lift"] < found["lift_ci95"][1]
    assert found["rounds"] == 4


def test_copies_of_one_page_s_sale_do_not_narrow_an_interval(states, random):
    log = log_of(states[2], random).with_columns(page=pl.col("auction_id").cast(pl.String))
    copies = pl.concat([log] * 9).drop("auction_id").with_row_index("auction_id")

    def width(log, **options):
        learning = step(states[2], log, **options).report["learning"]
        intervals = [learning["against_control"]["lift_ci95"]]
        return np.diff([*intervals, learning["arms"][0]["revenue_per_auction_ci95"]]).ravel()

    assert width(copies, unit_col="page") == pytest.approx(width(log), rel=0.15)
    lift, arm = width(copies) / width(log)
    assert arm == pytest.approx(1 / 3, rel=0.02)
    assert lift == pytest.approx(1 / 3, rel=0.05)  # Its price levels are fitted, and so vary too.


def test_values_count_in_each_arm_and_lift_the_floors(states, random):
    worth = pl.when(slot="a").then(2.0)
    log = log_of(states[2], random).with_columns(worth=worth)
    result = step(states[2], log, value_col="worth", seller_value=0.1)
    earned = log.select(pl.coalesce("bid", "worth", 0.1)).to_series()
    assert sum(arm["revenue"] for arm in result.report["learning"]["arms"]) == pytest.approx(
        earned.sum()
    )
    assert guesses(result)["a"] >= 2
    assert codes(step(result, log_of(result, random))) == ["no-values"]
