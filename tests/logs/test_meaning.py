"""What the winner pays, which bids were in the running, and the currency."""

import json
import re
import shlex

import polars as pl
import pytest

import reservekit
from tests.support.samples import baseline, codes, earned

LOG = pl.DataFrame(
    {
        "auction_id": [1, 1, 2, 2, 3, 3, 4, 4],
        "bidder": list("abacbcca"),
        "bid": [5, 2, 3, 1, 4, 2, 3, 2],
    }
)
TOP, SECOND = pl.col("bid").max().over("auction_id"), pl.col("bid").min().over("auction_id")
FIRST_PRICE, SECOND_PRICE = 15, 7


@pytest.mark.parametrize(
    ("name", "cells", "revenue"),
    [
        ("at", pl.lit(1), FIRST_PRICE),
        ("at", pl.lit(1.0), FIRST_PRICE),
        ("at", pl.Series([1] * 7 + [8]), FIRST_PRICE),
        ("Auction Type", pl.lit("FIRST_PRICE"), FIRST_PRICE),
        ("auction_type", pl.lit("1st price"), FIRST_PRICE),
        ("is_first_price", pl.lit(True), FIRST_PRICE),
        ("price_paid", TOP, FIRST_PRICE),
        ("clearing_price", pl.when(pl.col("bid") == TOP).then(TOP), FIRST_PRICE),
        ("auction_type", pl.lit("Open auction (first price)"), FIRST_PRICE),
        ("pricing_model", pl.lit("first_price"), FIRST_PRICE),
        ("PricePaid(USD)", TOP, FIRST_PRICE),
        ("clearing_price_micros", TOP * 10**6, FIRST_PRICE),
        ("result", pl.struct(clearing_price=TOP), FIRST_PRICE),
        ("revenue", pl.when(pl.col("bid") == TOP).then(TOP).otherwise(0), FIRST_PRICE),
        ("price", TOP, SECOND_PRICE),
        ("Mechanism", pl.lit("pay as bid"), FIRST_PRICE),
        ("format", pl.lit("banner"), SECOND_PRICE),
        ("pricing_model", pl.lit(1), SECOND_PRICE),
        ("clearing_price_micros", SECOND * 10**6, SECOND_PRICE),
        ("at", pl.lit(2), SECOND_PRICE),
        ("at", pl.col("auction_id") * 7 - 6, SECOND_PRICE),
        ("auction_type", pl.lit("7 day auction"), SECOND_PRICE),
        ("is_first_price", pl.lit(False), SECOND_PRICE),
        ("closing_price", SECOND + 0.01, SECOND_PRICE),
        ("max_bid", TOP, SECOND_PRICE),
    ],
)
def test_what_a_column_says_of_the_price_rule(name, cells, revenue):
    log = LOG.with_columns(cells.alias(name))
    assert baseline(log) == revenue
    assert baseline(log, auction_type="first-price") == FIRST_PRICE
    assert earned(log, auction_type="second-price")[0] == SECOND_PRICE


def test_a_log_of_both_kinds_is_first_price_and_the_refusal_keeps_each_kind():
    log = LOG.with_columns(at=pl.col("auction_id") % 2 + 1)
    assert baseline(log) == FIRST_PRICE
    with pytest.raises(reservekit.InputError) as refusal:
        reservekit.optimize_single(log)
    conditions = re.findall(r"--where (.+?)[,.] ", str(refusal.value))
    first, second = (shlex.split(each)[0] for each in conditions)
    assert (baseline(log, where=first), earned(log, where=second)[0]) == (3 + 3, 2 + 2)


def test_a_bid_that_is_ineligible_or_filtered_leaves_its_auction():
    eligible, where = (
        reservekit.optimize_single(LOG, **{name: "bid > 3"}).report["input"]
        for name in ("eligible", "where")
    )
    assert (eligible["auctions"], eligible["bids"], eligible["ineligible_bids"]) == (4, 2, 6)
    assert (where["auctions"], where["bids"], where["ineligible_bids"]) == (4, 2, 0)


def test_the_price_of_an_ineligible_bid_is_not_checked():
    log = pl.DataFrame({"auction_id": 1, "bid": ["3", "-1", "oops"], "status": ["ok", "x", "x"]})
    assert earned(log, eligible="status = 'ok'") == (0, 3)


@pytest.mark.parametrize("name", ["currency", "Currency Code", "cur", "bid_currency", "ccy"])
def test_bids_and_floors_convert_and_the_table_says_to_what(name):
    log = pl.DataFrame(
        {"auction_id": [1, 2], "bid": [300.0, 0.7], "floor": [100.0, 0.1], name: ["jpy", "EUR"]}
    )
    options = {"to_currency": "usd", "rate": ["JPY=0.007", "EUR=3"], "floor_col": "floor"}
    table, report = reservekit.optimize_single(log, **options)
    assert table.select("reserve", "currency").rows() == [(2.1, "USD")]
    assert report["revenue"]["baseline"] == pytest.approx(0.7 + 0.3)
    with pytest.raises(reservekit.InputError, match=r"row 2: .*--rate EUR="):
        reservekit.optimize_single(log, **options | {"rate": "JPY=0.007"})


@pytest.mark.parametrize(("scale", "currency"), [(0.001, "JPY"), (0.007, None)])
def test_a_scale_that_may_convert_drops_the_currency(scale, currency):
    yen = LOG.with_columns(currency=pl.lit("JPY"))
    fit = reservekit.optimize_single(yen, price_scale=scale)
    assert fit.table.to_dicts()[0].get("currency") == currency
    assert ("currency-dropped" in codes(fit)) == (currency is None)


def test_a_table_is_not_replayed_on_a_log_in_another_currency():
    yen, euros = (LOG.with_columns(currency=pl.lit(code)) for code in ("JPY", "EUR"))
    with pytest.raises(reservekit.InputError, match="--to-currency JPY --rate EUR="):
        reservekit.evaluate(euros, reservekit.optimize_single(yen))


def test_a_key_named_currency_stays_a_key():
    table = reservekit.optimize_single(
        LOG.with_columns(currency=pl.lit("EUR")), by="currency"
    ).table
    assert table.columns == ["currency", "reserve", "mechanism", "auctions"]


def test_the_tuner_keeps_its_currency_between_runs(cli):
    start = ["--initial-reserve", 100, "--to-currency", "JPY"]
    assert cli("tune-fpa", "--state", "state.json", *start).code == 0
    assert cli("tune-fpa", "--state", "state.json", "-o", "arms.csv").code == 0
    assert json.loads(cli("export-prebid", "arms.csv").out)["currency"] == "JPY"


def test_the_suggested_tuner_starts_in_the_log_s_currency(cli):
    log = LOG.with_columns(at=1, currency=pl.lit("JPY"), adUnitCode=pl.lit("top"))
    command = reservekit.inspect(log).report["meaning"]["next_commands"][-1]
    assert cli(*shlex.split(command)[1:]).code == 0
    assert json.loads(cli("export-prebid", "arms.csv").out)["currency"] == "JPY"


@pytest.mark.parametrize(
    ("name", "cell", "stated", "currency"),
    [
        ("bid", "{} zł", None, "PLN"),
        ("bid", "{} kr", "SEK", "SEK"),
        ("bid", "${}", "cad", "CAD"),
        ("Bid (EUR)", "{}", None, "EUR"),
        ("bidCad", "${}", None, "CAD"),
        ("bid_amateur", "{}", None, None),
    ],
)
def test_a_currency_in_a_sign_or_a_name(name, cell, stated, currency):
    log = LOG.select("auction_id", pl.format(cell, "bid").alias(name))
    fit = reservekit.optimize_single(log, bid_col=name, to_currency=stated)
    assert fit.table["reserve"].to_list() == [3]
    assert fit.table.row(0, named=True).get("currency") == currency


def test_bids_that_were_converted_are_not_in_the_currency_that_they_came_in():
    log = LOG.rename({"bid": "bid_usd"}).with_columns(currency=pl.lit("EUR"))
    assert reservekit.optimize_single(log, bid_col="bid_usd").table["currency"][0] == "USD"


@pytest.mark.parametrize(
    ("job", "options"), [("cluster_reserves", {"feature": "slot"}), ("optimize_myerson", {})]
)
def test_a_model_keeps_its_currency(job, options):
    log = reservekit.generate(auctions=300).table
    model = getattr(reservekit, job)(log, to_currency="JPY", **options).model
    assert reservekit.evaluate(log, reserves=model, to_currency="JPY").report["revenue"]["lift"] > 0
    with pytest.raises(reservekit.InputError, match="is in JPY, and the log is in EUR"):
        reservekit.evaluate(log, reserves=model, to_currency="EUR")


@pytest.mark.parametrize(("rows", "warned"), [("JPY", False), ("EUR", True)])
def test_apply_says_when_rows_are_in_another_currency(rows, warned):
    table = reservekit.optimize_single(LOG, to_currency="JPY").table
    applied = reservekit.apply(LOG.with_columns(cur=pl.lit(rows)), reserves=table)
    assert ("other-currency" in codes(applied)) == warned


def test_bids_under_the_bidders_names_are_shown_as_paths():
    log = pl.DataFrame({"auction_id": [1, 2], "bids": [{"a": 5, "b": 2}, {"a": 1, "b": 3}]})
    with pytest.raises(reservekit.InputError, match=r"its paths are 'bids\.a', 'bids\.b'"):
        earned(log)
    assert earned(log, bid_col=["bids.a", "bids.b"])[0] == 3


def test_missing_columns_are_suggested_by_their_content():
    log = reservekit.generate(auctions=200).table.select(c2="auction_id", c0="slot", c1="bid")
    with pytest.raises(reservekit.InputError, match="--bid-col c1") as error:
        reservekit.inspect(log)
    assert "--auction-col c2" in str(error.value)


@pytest.mark.parametrize(
    ("name", "ending"), [("top_offer", "try --bid-col top_offer"), ("c", "-col.")]
)
def test_scattered_auctions_draw_no_wild_suggestion(name, ending):
    bids = reservekit.generate(auctions=300).table.sample(fraction=1, shuffle=True, seed=0)
    year = pl.int_range(pl.len()) // 500
    log = bids.select("auction_id", "viewability", pl.col("bid").alias(name), year=year)
    with pytest.raises(reservekit.InputError) as error:
        reservekit.inspect(log)
    assert str(error.value).endswith(ending)
