"""The synthetic files in cases/ each stand for a way to misread a log."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.process import CASES
from tests.support.samples import baseline, codes, earned, message, replayed

NESTED = {
    "bid_col": "bids.price",
    "bidder_col": "bids.seat",
    "floor_col": "imp.floor",
    "by": "imp.slot",
    "eligible": "\"bids.status\" = 'ok'",
}


def fit(name, **options):
    return reservekit.optimize_single(CASES / name, holdout=0, **options)


@pytest.mark.parametrize(
    ("name", "preset", "options"),
    [
        ("ad-manager.csv", "ad-manager", {}),
        ("prebid-rows.csv", "prebid", {}),
        ("xandr.avro", "xandr", {}),
        ("prebid-server.log", "prebid-server", {}),
        ("nested.parquet", None, NESTED),
    ],
)
def test_the_same_first_price_sales(name, preset, options):
    result = replayed(CASES / name, 1.0, **options)
    read, revenue = result.report["input"], result.report["revenue"]
    assert (read["preset"], read["auction_type"]) == (preset, "first-price")
    assert (read["auctions"], read["ineligible_bids"]) == (8, 2)
    assert revenue["baseline"] == pytest.approx(11.51)
    assert revenue["lift"] <= 0
    assert fit(name, **options, auction_type="second-price").table["reserve"].max() < 9.5
    assert "first-price-log" in codes(result)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("clean.csv", {}),
        ("ad-units.csv", {}),
        ("two-currencies.csv", {"to_currency": "USD", "rate": "EUR=2"}),
        ("total-row.csv", {}),
        ("nobid.csv", {}),
        ("glued.json", {}),
        ("header-twice.csv", {}),
        ("sheet.xlsx", {}),
        ("no-header.tsv", {"columns": "auction_id,bidder,bid"}),
        ("half-hour-zone.parquet", {"time_col": "time"}),
        ("bignumeric.parquet", {}),
        ("says-first-price.csv", {"auction_type": "second-price"}),
    ],
)
def test_four_second_price_auctions(name, options):
    table, report = fit(name, **options)
    assert (report["revenue"]["baseline"], report["revenue"]["optimized"]) == (7, 12)
    assert (table["reserve"].item(), report["input"]["auctions"]) == (3, 4)


@pytest.mark.parametrize("totals", ["Total,,22,8", "Subtotal,,22,8\nTotal,,44,16"])
def test_totals_under_a_first_price_log_hide_nothing(totals, tmp_path):
    (log := tmp_path / "log.csv").write_text((CASES / "says-first-price.csv").read_text() + totals)
    assert baseline(log) == 15


def test_a_column_says_first_price():
    assert baseline(CASES / "says-first-price.csv") == 15
    with pytest.raises(reservekit.InputError, match=r"own bids here, since column 'at'"):
        fit("says-first-price.csv")


def test_blocked_and_late_bids_are_left_out():
    assert earned(CASES / "blocked.csv") == (7, 12)
    assert earned(CASES / "blocked.csv", eligible="true") == (10, 80)


def test_an_ad_unit_that_never_varies_in_an_auction_leaves_the_holdout_alone():
    log = reservekit.generate(auctions=500).table
    plain, with_unit = map(reservekit.optimize_single, (log, log.with_columns(ad_unit="slot")))
    assert with_unit.report["holdout"] == plain.report["holdout"]


def test_a_starting_price_is_the_floor():
    assert fit("starting-price.csv").report["input"]["floor_column"] == "startingPrice"


def test_yen_stay_yen_in_the_floors_file(cli):
    assert cli("optimize-single", CASES / "yen.csv", "-o", "table.csv").code == 0
    assert pl.read_csv("table.csv").select("reserve", "currency").rows() == [(300, "JPY")]
    assert json.loads(cli("export-prebid", "table.csv").out)["currency"] == "JPY"


def test_keys_that_look_alike_are_spelt_out():
    said = message(fit("same-key.csv", by="site"), "lookalike-keys")
    assert all(spelling in said for spelling in (r"caf\xe9 x", r"cafe\u0301 x"))


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("two-currencies.csv", "--to-currency USD --rate EUR="),
        ("no-header.tsv", "--columns auction_id,bidder,bid"),
    ],
)
def test_a_refusal_gives_the_remedy_and_the_old_table_stands(name, remedy, cli):
    Path("table.csv").write_text("old")
    ran = cli("optimize-single", CASES / name, "-o", "table.csv")
    assert (ran.code, Path("table.csv").read_text()) == (3, "old")
    assert remedy in ran.err


@pytest.mark.parametrize("between", ["\n", ""], ids=["lines", "glued"])
def test_a_key_that_first_appears_after_a_megabyte_is_a_column(between, tmp_path):
    early = [{"auction_id": n, "bid": 1, "note": "x" * 1000} for n in range(1500)]
    late = [{"auction_id": -1, "bid": 5, "slot": "top", "at": 1, "site": {"domain": "a.test"}}]
    (path := tmp_path / "log").write_text(between.join(map(json.dumps, early + late)))
    assert baseline(path) == 1505
    for column, value in (("slot", "top"), ("site.domain", "a.test")):
        exact = {"pooling": "none", "auction_type": "second-price"}
        assert value in reservekit.optimize_single(path, by=column, **exact).table[column]


@pytest.mark.parametrize("bid", [123456789012345699, 999999999999999999, 31415926535897932384626])
@pytest.mark.parametrize("row", ["auction_id,bid\n1,{}\n", '{{"auction_id": 1, "bid": {}}}'])
def test_a_bid_in_wei_clears_the_reserve_that_it_set(bid, row, cli):
    Path("log").write_text(row.format(bid))
    for scale in ("1", "1e-18"):
        ran = cli("optimize-single", "log", "--price-scale", scale)
        reserve, logged = Decimal(ran.out.split()[1].split(",")[0]), bid * Decimal(scale)
        assert logged * (1 - Decimal("1e-14")) < reserve <= logged


@pytest.mark.parametrize(
    "other", [pl.col("top_bid") - pl.col("a"), pl.col("a") / pl.col("top_bid")]
)
def test_two_features_that_give_the_price_away_together(other):
    top, a, noise = np.random.default_rng(0).lognormal(size=(3, 400))
    log = pl.DataFrame({"top_bid": top, "second_bid": 0, "a": a, "noise": noise}).with_columns(
        b=other
    )
    leaky, sound = (
        reservekit.cluster_reserves(log, feature=features, predictor="linear")
        for features in (["a", "noise", "b"], ["a", "noise"])
    )
    assert "'a' and 'b'" in message(leaky, "leakage")
    assert "leakage" not in codes(sound)


def test_size_is_said_to_belong_to_the_bid():
    log = pl.read_csv(CASES / "prebid-rows.csv").with_columns(size=pl.col("bidderCode") + "x250")
    with pytest.raises(
        reservekit.InputError, match=r"belongs to the bid.*--by adUnitCode"
    ) as error:
        reservekit.optimize_single(log, by="size")
    assert "--auction-col" not in str(error.value)


def test_a_lift_that_shows_as_zero_is_not_called_overfit():
    top = [100.0] * 400
    log = pl.DataFrame({"top_bid": top, "second_bid": top, "slot": range(400)})
    log = log.with_columns(pl.col("second_bid") - pl.col("slot") / 1e5)
    log = log.with_columns(pl.col("top_bid", "second_bid") + pl.col("slot") % 7)
    result = reservekit.optimize_single(log, by="slot")
    assert 0 < result.report["revenue"]["lift"] < 0.00005
    assert codes(result) & {"no-lift", "overfit"} == {"no-lift"}
