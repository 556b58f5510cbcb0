"""With no option, the floor, time, user, status and ad unit are found by name and by value."""

import re
import shlex
from datetime import datetime

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.process import CASES
from tests.support.samples import baseline, codes, earned

DEFAULTS = CASES / "defaults"
START = datetime(2026, 3, 1, 10)
AUCTION = pl.col("auction_id")
TIME = pl.lit(START) + pl.duration(hours=AUCTION)


def market(auctions=200, seed=0):
    """Three named bidders an auction."""
    bids = np.round(np.random.default_rng(seed).lognormal(0, 0.6, 3 * auctions), 2) + 0.01
    ids = np.repeat(np.arange(auctions), 3)
    return pl.DataFrame({"auction_id": ids, "bidder": list("abc") * auctions, "bid": bids.round(2)})


LOG = market()


def read(log, **options):
    return reservekit.inspect(log, **options).report["input"]


def fitted(name, **options):
    table, report = reservekit.optimize_single(DEFAULTS / name, holdout=0, **options)
    revenue = report["revenue"]
    return table["reserve"][0], round(revenue["baseline"], 2), round(revenue["optimized"], 2)


def test_todays_floor_is_not_found_again(cli):
    assert fitted("floor.csv") == (0.5, 174.65, 174.65)
    assert fitted("floor.csv", floor_col="none", pooling="none")[1:] == (71.15, 174.65)
    ran = cli("optimize-single", DEFAULTS / "floor.csv", "--require-lift", 0)
    assert (ran.code, ran.out) == (4, "")
    assert "Found the floor in 'floor'" in cli("optimize-single", DEFAULTS / "floor.csv").err


def test_slotprice_is_the_floor():
    assert read(DEFAULTS / "slotprice.csv")["floor_column"] == "slotprice"


@pytest.mark.parametrize(
    ("name", "cells", "is_floor"),
    [
        ("Floor Price", pl.lit(0.8), True),
        ("OPENBID", pl.lit("$0.80"), True),
        ("floor_micros", pl.lit(800_000), True),
        ("floor_cents", pl.lit(80), True),
        ("Reserve Price (EUR)", pl.lit(0.8), True),
        ("imp_bidfloor", pl.lit(0.8), True),
        ("soft_floor", pl.lit(0.8), False),
        ("floor", pl.lit(-1), False),
        ("min_bid", pl.lit(0.8), True),
        ("min_bid", pl.col("bid").min().over(AUCTION), False),
        ("reserve", AUCTION % 2, False),
        ("reserve", AUCTION % 2 == 0, False),
        ("floor", pl.lit("ground"), False),
    ],
)
def test_a_floor_is_judged_by_its_values(name, cells, is_floor):
    truth = baseline(LOG.with_columns(x=0.8), floor_col="x") if is_floor else baseline(LOG)
    assert baseline(LOG.with_columns(cells.alias(name))) == pytest.approx(truth)


def test_words_in_a_column_of_floors_are_read_or_stop_with_a_way_out():
    def with_word(word):
        return LOG.with_columns(
            floor=pl.when(AUCTION % 2 == 0).then(pl.lit(word)).otherwise(pl.lit("0.8"))
        )

    assert baseline(with_word("No reserve")) == baseline(with_word("")) != baseline(LOG)
    with pytest.raises(reservekit.InputError, match="--floor-col none"):
        baseline(with_word("G"))


def test_each_bid_meets_its_own_floor_and_the_served_table_earns_the_claim():
    log = market(600).with_columns(
        floor=pl.col("bidder").replace_strict({"a": 0.1, "b": 0.8, "c": 2.0})
    )

    def revenue(rows, floor):
        total = 0.0
        for _, bids in rows.filter(pl.col("bid") >= pl.col(floor)).sort(floor).group_by(AUCTION):
            first, *others = sorted(bids.select("bid", floor).rows(), key=lambda bid: -bid[0])
            total += max([first[1], *(bid for bid, _ in others)])
        return total

    fit = reservekit.optimize_single(log, holdout=0)
    claimed = fit.report["revenue"]
    assert claimed["baseline"] == pytest.approx(revenue(log, "floor"))
    assert claimed["optimized"] == pytest.approx(
        revenue(reservekit.apply(log, fit).table, "reserve")
    )
    assert reservekit.evaluate(log, fit).report["revenue"]["optimized"] == claimed["optimized"]


def test_two_floors_that_differ_need_a_choice_but_the_next_reserves_do_not():
    log = LOG.with_columns(starting_price=0.3, reserve_price=0.8)
    with pytest.raises(reservekit.InputError, match="reserve_price or --floor-col starting_price"):
        read(log)
    assert read(log, floor_col="starting_price")["floor_column"] == "starting_price"
    with pytest.raises(reservekit.InputError, match="could each be the floor"):
        read(LOG.with_columns(opening_bid=0.3, reserve=0.8))
    assert read(LOG.with_columns(reserve=2.0, floor=0.8))["floor_column"] == "floor"


@pytest.mark.parametrize(
    "cells",
    [
        TIME,
        TIME.dt.epoch("s"),
        TIME.dt.epoch("ms"),
        (TIME.dt.epoch("s") / 86_400 + 25_569).round(7),
        *(
            TIME.dt.strftime(each)
            for each in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%Y%m%d%H", "%y%m%d%H", "%y%m%d%H%M%S")
        ),
        *(TIME.dt.strftime(f"%Y%m%d%H%M{end}").cast(int) for end in ("", "%S", "%S%3f")),
    ],
)
def test_the_time_is_found_however_it_is_written(cells):
    period = read(LOG.with_columns(Timestamp=cells))["period"]
    assert (period["start"], period["end"]) == ("2026-03-01T10:00:00Z", "2026-03-09T17:00:00Z")


def test_one_day_files_take_the_order_of_day_and_month_from_each_other(tmp_path):
    for day in (11, 12, 13):
        part = LOG.with_columns(auction_id=AUCTION + 1000 * day, date=pl.lit(f"{day}/02/2026"))
        part.write_csv(tmp_path / f"{day}.csv")
    assert read(tmp_path)["period"]["start"] == "2026-02-11T00:00:00Z"


def test_a_stamp_of_seventeen_digits_is_a_date():
    period = read(CASES / "columns/time17.csv", time_col="timestamp")["period"]
    assert (period["start"], period["end"]) == ("2013-10-21T19:23:00Z", "2013-10-22T21:00:02Z")


def test_an_auction_with_no_bids_needs_no_time_of_a_bid():
    report = reservekit.inspect(CASES / "columns/bid-times.jsonl", time_col="bids.time").report
    assert (report["input"]["auctions"], report["unsold_auctions"]) == (2, 1)
    assert report["input"]["period"]["start"] == "2026-03-01T10:00:00Z"


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("time", AUCTION * 0.031),
        ("bidtime", AUCTION / 7),
        ("time", pl.lit("10:00")),
        ("date", None),
    ],
)
def test_an_elapsed_time_or_a_clock_is_no_time(name, cells, tmp_path):
    LOG.with_columns(**{name: cells}).write_csv(path := tmp_path / "2026-03-01.csv")
    assert read(path)["period"] is None


def test_finding_the_time_drops_no_file_and_no_row(tmp_path):
    odd = pl.when(AUCTION == 7).then(pl.lit("?")).when(AUCTION == 8).then(pl.lit("1970-01-01"))
    LOG.with_columns(time=odd.otherwise(TIME.cast(str))).write_csv(tmp_path / "a.csv")
    one = read(tmp_path)
    assert (one["auctions"], one["period"]["start"]) == (200, "2026-03-01T10:00:00Z")
    market(seed=1).with_columns(auction_id=AUCTION + 200).write_csv(tmp_path / "b.csv")
    assert (read(tmp_path)["auctions"], read(tmp_path)["period"]) == (400, None)
    with pytest.raises(reservekit.InputError, match="is not a readable time"):
        read(tmp_path / "a.csv", time_col="time")


def test_auctions_with_no_time_fall_on_both_sides_of_the_holdout():
    unsold = pl.DataFrame({"auction_id": range(200, 400)})
    log = pl.concat([LOG.with_columns(time=TIME), unsold], how="diagonal")
    held = reservekit.optimize_single(log).report["holdout"]
    assert held["split"] == "latest" and 0.35 < held["sell_through"]["baseline"] < 0.65


def test_the_default_is_the_run_that_names_the_columns():
    log = LOG.with_columns(time=TIME, floor=0.5, userId=AUCTION * 7 % 90)
    named = {"time_col": "time", "floor_col": "floor", "unit_col": "userId"}
    found, told = (reservekit.optimize_single(log, **each).report for each in ({}, named))
    assert found["holdout"] == told["holdout"] and found["holdout"]["units"] >= 10
    assert found["input"]["findings"] == [
        "Found the floor in 'floor', the time in 'time' and the user in 'userId'."
    ]
    off = reservekit.optimize_single(log, **dict.fromkeys(named, "none")).report
    assert off["holdout"] == reservekit.optimize_single(LOG).report["holdout"]


def test_a_user_that_changes_inside_an_auction_is_not_used():
    assert read(LOG.with_columns(user_id=pl.int_range(pl.len()) % 100))["unit_columns"] == []
    assert read(LOG.with_columns(device_id=AUCTION % 12))["unit_columns"] == []
    late = pl.when(pl.int_range(pl.len()) == pl.len() - 1).then(-7).otherwise(AUCTION % 100)
    assert read(market(5000).with_columns(user_id=late))["unit_columns"] == []


def test_a_placeholder_for_unknown_users_is_not_one_user():
    user = pl.when(AUCTION % 2 == 1).then(AUCTION)
    named, empty = (LOG.with_columns(user_id=each) for each in (user.otherwise(0), user))
    assert (
        reservekit.optimize_single(named).report["holdout"]
        == reservekit.optimize_single(empty).report["holdout"]
    )


def test_blocked_bids_set_no_reserve():
    assert fitted("status.csv") == (0.49, 138.76, 173.02)
    assert fitted("status.csv", eligible="true", pooling="none")[0] == 40


def with_statuses(name, fine, other):
    """The log, and one more bid of 40 in each of its first auctions."""
    more = pl.DataFrame({"auction_id": range(20), "bidder": "z", "bid": 40.0})
    return pl.concat([LOG, more]).with_columns(pl.Series(name, [fine] * LOG.height + [other] * 20))


@pytest.mark.parametrize(
    ("name", "fine", "other", "is_out"),
    [
        ("bid_status", "OK", "Timed out", True),
        ("Status", "accepted", "REJECTED", True),
        ("loss_code", 0, 205, True),
        ("is_blocked", False, True, True),
        ("valid", "Y", "N", True),
        ("retracted", False, True, True),
        ("status", "Losing", "Winning", False),
        ("outcome", "lost", "late", True),
        ("status", "lost", "won", False),
        ("status", "ok", "not blocked", False),
        ("status", "ok", "rejected: below floor", False),
        ("state", "CA", "NY", False),
        ("timeout", 1000, 1, False),
    ],
)
def test_a_status_whose_words_are_known_is_used(name, fine, other, is_out):
    log = with_statuses(name, fine, other)
    assert earned(log) == earned(LOG if is_out else log.drop(name))


@pytest.mark.parametrize(
    ("name", "fine", "other"),
    [("status", "ok", "X7"), ("rejection_reason", None, "creative"), ("status_code", 1, 7)],
)
def test_a_status_whose_words_are_not_known_stops_with_choices_that_run(name, fine, other):
    log = with_statuses(name, fine, other)
    with pytest.raises(reservekit.InputError, match=f"20 with '{other}'") as refusal:
        reservekit.optimize_single(log)
    first, last = re.findall(r"--eligible (.+?)(?:, or count|\.$)", refusal.value.remedy)
    assert earned(log, eligible=shlex.split(first)[0]) == earned(LOG)
    assert earned(log, eligible=last) == earned(log.drop(name))
    assert "bid-status" in codes(reservekit.inspect(log))


def test_a_status_of_the_whole_auction_rules_out_no_bid():
    words = pl.Series(["relisted", "expired", "shipped"]).gather(LOG["auction_id"] % 3)
    assert earned(LOG.with_columns(status=words)) == earned(LOG)
    assert earned(LOG.with_columns(status=pl.lit("A"))) == earned(LOG)


def test_a_status_that_each_winner_has_is_not_offered_as_ruling_bids_out():
    is_top = pl.col("bid").rank("ordinal", descending=True).over(AUCTION) == 1
    with pytest.raises(reservekit.InputError, match="count with --eligible, or count every bid"):
        earned(LOG.with_columns(status=is_top.cast(int) + 1))


def test_rejected_may_mean_lost_and_so_stops():
    is_top = pl.col("bid").rank("ordinal", descending=True).over(AUCTION) == 1
    status = pl.when(is_top).then(pl.lit("accepted")).otherwise(pl.lit("rejected"))
    with pytest.raises(reservekit.InputError, match="400 with 'rejected'"):
        earned(LOG.with_columns(status=status))
    some = pl.when((AUCTION < 20) & ~is_top).then(pl.lit("outbid")).otherwise(status)
    with pytest.raises(reservekit.InputError, match="360 with 'rejected'"):
        earned(LOG.with_columns(status=some))


@pytest.mark.parametrize("name", ["slot", "Ad Unit", "lot_no", "position"])
def test_the_sales_of_one_request_are_told_apart(name):
    log = pl.read_csv(DEFAULTS / "sales.csv").rename({"slot": name})
    assert earned(log.sample(fraction=1, shuffle=True, seed=0)) == pytest.approx((291.05, 382.40))
    assert (read(log)["auctions"], read(log, by=name)["auctions"]) == (900, 900)
    assert read(log, auction_col="auction_id")["auctions"] == 300


def test_a_first_bid_with_no_second_is_not_the_top_bid():
    with pytest.raises(reservekit.InputError) as refusal:
        reservekit.optimize_single(log := CASES / "columns/first-bid.json")
    words = shlex.split(refusal.value.remedy.rpartition("try ")[2])
    named = {
        flag[2:].replace("-", "_"): name for flag, name in zip(words[::2], words[1::2], strict=True)
    }
    assert earned(log, **named) == (30, 60)
    assert earned(pl.DataFrame({"first_bid": [5, 3], "second_bid": [2, 1]})) == (3, 6)
