"""An auction's value, arm and unit, and the bids that were let in, as each log states them."""

import numpy as np
import polars as pl
import pytest

import reservekit
from reservekit.logs.options import FullLogOptions
from reservekit.logs.reader import read_log
from reservekit.logs.spill.memory import Budget
from reservekit.market.policies.policy import Needs
from tests.support.ad_servers import SERVERS, Offer, make_offers, prebid_event
from tests.support.containers import as_lines

NAMED = {"value_col": "worth", "arm_col": "test", "unit_col": "user"}
SALES = pl.DataFrame(
    {
        "auction_id": [1, 2, 3, 4],
        "a": [10.0, 20.0, 30.0, 40.0],
        "b": [1.0, 2.0, 3.0, 4.0],
        "worth": [0.5, None, 0.0, 7.0],
        "test": ["low", "high", None, "low"],
        "user": ["u", None, "u", None],
    }
)
ON_ONE_ROW = SALES.select("auction_id", bid="b")
FORMS = {
    "bids": (pl.concat([ON_ONE_ROW, SALES.rename({"a": "bid"}).drop("b")], how="diagonal"), {}),
    "top two": (SALES, {"top_col": "a", "second_col": "b"}),
    "keyless": (SALES.drop("auction_id"), {"top_col": "a", "second_col": "b"}),
    "wide": (SALES, {"bid_col": ["a", "b"]}),
    "list": (SALES.with_columns(bids=pl.format("[{}, {}]", "a", "b")), {}),
}


def served(log, **options):
    return read_log(log, FullLogOptions(**options), Needs(served_floors=True)).log.collect()


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_them(form, as_text, write):
    log, options = FORMS[form]
    read = served(write(log.write_csv()) if as_text else log, price_scale=2, **NAMED, **options)
    read = read.take(np.argsort(read.top))
    assert read.unsold_value(9).tolist() == [1, 9, 0, 14]
    assert read.arm.to_list() == ["low", "high", "", "low"]
    assert read.unit[0] == read.unit[2]
    assert (read.unit == read.digest).tolist() == [False, True, False, True]
    assert read.exempt_bid.tolist() == [0] * 4


def test_they_survive_the_disk(monkeypatch):
    ids = np.random.default_rng(0).permutation(3000) // 2
    log = pl.DataFrame({"auction_id": ids, "bid": 1.0, "worth": ids / 4, "test": ids % 3})
    for name, value in {"block_rows": 512, "auctions": 10_000, "partitions": 50_000}.items():
        monkeypatch.setattr(Budget, name, value)
    read = served(log.with_columns(user=ids // 10), **NAMED)
    key = read.key.to_numpy()
    assert (read.logged_value == key / 4).all()
    assert read.arm.to_list() == [str(each % 3) for each in key]
    assert len(set(zip(read.unit, key // 10, strict=True))) == len(set(read.unit)) == 150


def test_a_keyless_log_keeps_its_digests_in_any_order():
    log = pl.DataFrame({"top_bid": np.arange(200) % 3 + 1.0, "worth": np.arange(200) / 100})

    def read(rows, **options):
        return read_log(rows, FullLogOptions(**options)).log.collect()

    one, other = (read(rows, value_col="worth") for rows in (log, log.reverse()))
    assert (one.digest == read(log).digest).all()
    assert (one.logged_value == other.logged_value).all()


@pytest.mark.parametrize(
    ("second_row", "complaint"),
    [
        ("3,low,u", "line 4: the value changes inside an auction"),
        ("2,high,u", "line 4: the arm changes inside an auction .*'low' to 'high'"),
        ("2,low,v", "line 4: the unit changes inside an auction"),
        ("-2,low,u", "line 4: .* is a negative value"),
        ("x,low,u", "line 4: .* is not a readable value"),
    ],
)
def test_rows_that_disagree_and_bad_cells(second_row, complaint, write):
    text = f"auction_id,bid,worth,test,user\n1,5,2,low,u\n1,4,,,\n1,3,{second_row}\n"
    with pytest.raises(reservekit.InputError, match=complaint):
        served(write(text), **NAMED)


def test_a_value_is_converted_as_a_floor_is():
    log = SALES.with_columns(currency=pl.lit("EUR"), worth_usd="worth")
    options = {"top_col": "a", "arm_col": "test", "to_currency": "USD", "rate": "EUR=2"}
    assert served(log, value_col="worth", **options).unsold_value(0).sum() == 15
    assert served(log, value_col="worth_usd", **options).unsold_value(0).sum() == 7.5


@pytest.mark.parametrize("server", SERVERS)
def test_an_ad_server_s_pages_and_payments(server, write):
    writer, preset, _, keeps_unsold = SERVERS[server]
    offers = [offer for offer in make_offers(0) if keeps_unsold or offer.bids]
    read = served(write(writer(offers)))
    paid = np.where(read.top >= read.floor, read.top, read.exempt_bid)
    assert sorted(paid) == sorted(offer.paid for offer in offers)
    if preset in ("ad-manager", "xandr"):
        assert read.unit is None
    else:
        sizes = np.unique(read.unit, return_counts=True)[1]
        assert sorted(sizes) == sorted(np.bincount([offer.page for offer in offers]))


def test_prebid_s_deals_refusals_and_skips(write):
    offers = [
        Offer(0, "top", [("11", 0.5, "ok"), ("22", 0.7, "floor"), ("33", 0.9, "floor")]),
        Offer(0, "foot", [("11", 0.3, "floor")]),
    ]
    events = [prebid_event(0, offers), prebid_event(1, [Offer(1, "top", [])])]
    events[1]["bidderRequests"][0]["bids"][0]["floorData"]["skipped"] = True
    events[1]["auctionId"] = "p0"
    read = served(write(as_lines(events)))
    rows = zip(read.arm, read.floor, read.top, read.exempt_bid, strict=True)
    assert sorted(rows) == [("high", 0, 0, 0), ("high", 0.8, 0.7, 0.5), ("skipped", 0, 0, 0)]
    assert len(set(read.unit)) == 2


def test_a_flat_export_s_skipped_flag(write):
    path = write(
        "auctionId,adUnitCode,cpm,modelVersion,skipped,mine\n1,a,1,low,False,x\n2,a,2,low,True,y\n"
    )
    assert sorted(served(path).arm) == ["low", "skipped"]
    assert sorted(served(path, arm_col="modelVersion").arm) == ["low", "skipped"]
    assert sorted(served(path, arm_col="mine").arm) == ["x", "y"]


@pytest.mark.parametrize(
    ("key", "unit"),
    [
        ((), ("auction_id",)),
        (("auction_id", "ad_unit"), ("auction_id",)),
        (("auction_id", "day"), ()),
        (("ad_unit", "day"), ()),
    ],
)
def test_the_request_of_a_composite_key(key, unit):
    log = pl.DataFrame({"auction_id": 1, "ad_unit": ["a", "b"], "day": 3, "bid": 1.0, "f": 0.5})
    options = FullLogOptions(auction_col=key, floor_col="f")
    assert read_log(log, options, Needs(served_floors=True)).plan.layout.unit == unit


def test_a_late_flag_in_json_is_seen(write):
    row = {"adUnitCode": "a" * 500, "cpm": 1, "modelVersion": "low"}
    rows = [{"auctionId": n, **row} for n in range(2500)]
    rows[-1]["skipped"] = True
    assert served(write(as_lines(rows))).arm.to_list().count("skipped") == 1


def test_a_floor_or_an_arm_is_needed():
    with pytest.raises(reservekit.UsageError, match="--floor-col or --arm-col"):
        served(SALES, top_col="a", floor_col="none", arm_col="none")
