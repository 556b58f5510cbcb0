"""Each preset against what its ad server really does. Revenue is the baseline of `evaluate`."""

import json
from pathlib import Path

import polars as pl
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from tests.support.samples import codes, replayed

CASES = Path(__file__).parents[2] / "cases" / "ad-servers"


def records(name):
    return [json.loads(line) for line in (CASES / name).read_text().splitlines()]


def replay(log, reserve=0.0, **options):
    return replayed(log, reserve, **options).report


def paid(log, reserve=0.0, **options):
    """With no table, and under one floor."""
    revenue = replay(log, reserve, **options)["revenue"]
    return pytest.approx((revenue["baseline"], revenue["optimized"]), rel=1e-4)


def flat(columns, *rows):
    return pl.DataFrame(list(rows), columns.split(), orient="row")


@pytest.mark.parametrize(
    ("name", "auctions", "bidders", "revenue", "currency"),
    [
        ("go-all-refused.jsonl", 2, 1, 150, "JPY"),
        ("rtb-fixed-deal.jsonl", 2, 2, 3, "USD"),
        ("rtb-private.jsonl", 1, 1, 2, "USD"),
        ("xandr.csv", 1, 2, 2, "USD"),
        ("gam.csv", 2, 0, 3, None),
        ("pbs-twin-imps.log", 2, 2, 3, "USD"),
        ("multibid.jsonl", 1, 2, 5, "USD"),
        ("euro-page.jsonl", 1, 2, 1.8, "EUR"),
        ("bid-cache.jsonl", 2, 2, 2, "USD"),
    ],
)
def test_what_each_log_earned(name, auctions, bidders, revenue, currency):
    report = replay(CASES / name)
    read = report["input"]
    assert (read["auctions"], read["bidders"], read["currency"]) == (auctions, bidders, currency)
    assert report["revenue"]["baseline"] == pytest.approx(revenue)


def test_a_bidder_is_its_code_and_never_a_multibid_alias(tmp_path):
    def bidders(log):
        return [row["bidder"] for row in replay(log)["bidders"]]

    assert bidders(CASES / "alternate-code.jsonl") == ["resold"]
    rows = [(1, "top", "a", None, 4.0), (1, "top", "a2", "a", 5.0), (1, "top", "b", None, 1.0)]
    log = flat("auctionId adUnitCode bidderCode originalBidder cpm", *rows)
    assert bidders(log) == ["a"]
    assert paid(log, auction_type="second-price") == (1, 1)
    # A long Parquet file hands its bidders over as a dictionary.
    many = pl.DataFrame({"auctionId": range(40_000)}).join(log.drop("auctionId"), how="cross")
    many.write_parquet(path := tmp_path / "log.parquet")
    assert bidders(path) == ["a"]
    assert paid(path, auction_type="second-price") == (40_000, 40_000)


@pytest.mark.parametrize(
    ("video", "in_go", "in_java"),
    [
        ({"plcmt": 1}, "video-outstream", "video"),
        ({"placement": 1, "plcmt": 4}, "video", "video"),
        ({"placement": 3}, "video-outstream", "video-outstream"),
    ],
)
def test_video_is_what_the_server_s_floors_look_up(video, in_go, in_java, write):
    def kinds(log):
        return [row["mediaType"] for row in replay(log, by="mediaType")["segments"]]

    assert kinds(CASES / "go-outstream.jsonl") == ["video-outstream"]
    go = records("go-outstream.jsonl")[0]
    go["Request"]["imp"][0]["video"] = video
    java = {"type": go["type"], "Request": go["Request"], **go["Response"]}
    assert (kinds(write([go])), kinds(write([java]))) == ([in_go], [in_java])


def test_twin_impressions_keep_their_own_floors_in_any_log(write):
    record = records("pbs-twin-imps.log")[0]
    record["Request"]["imp"][1] |= {"bidfloor": 2.5, "tagid": "video"}
    pair = {"request": record["Request"], "response": record["Response"]}
    assert paid(write([pair]), by="tagid") == (1, 1)


@pytest.mark.parametrize("at", [1, 2])
@pytest.mark.parametrize(("bid", "open_bid", "expected"), [(9, 1, 2), (1.5, 1, 1), (2, 0.5, 2)])
def test_a_fixed_price_deal_pays_its_floor_at_either_rule(at, bid, open_bid, expected, write):
    [pair, _] = records("rtb-fixed-deal.jsonl")
    pair["request"]["at"], pair["request"]["imp"][0]["bidfloor"] = at, open_bid
    for seat, price in zip(pair["response"]["seatbid"], (bid, open_bid), strict=True):
        seat["bid"][0]["price"] = price
    rows = [("a", 1, "s0", bid, "d", 3, 2.0), ("a", 1, "s1", open_bid, None, at, open_bid)]
    table = flat("id impid seat price dealid at bidfloor", *rows)
    assert paid(write([pair])) == (expected, expected) == paid(table)


def test_a_deal_s_floor_does_not_hold_the_open_bids(write):
    [pair, _] = records("rtb-fixed-deal.jsonl")
    pair["response"]["seatbid"][0]["bid"][0]["price"] = 1.5
    assert paid(write([pair])) == (1, 1)


def test_a_private_auction_takes_only_its_own_deals(write):
    [pair] = records("rtb-private.jsonl")
    pair["response"]["seatbid"][1]["bid"][0]["dealid"] = "another"
    assert paid(write([pair]), 5) == (2, 2)
    pair["request"]["imp"][0]["pmp"]["private_auction"] = 0
    assert paid(write([pair])) == (9, 9)
    rows = [("a", 1, 2.0, "d", 1, 1), ("a", 1, 9.0, None, 1, 1), ("b", 1, 4.0, None, 0, 1)]
    assert paid(flat("id impid price dealid private_auction at", *rows)) == (6, 6)


def test_a_bid_that_lost_to_a_deal_does_not_win_in_a_replay():
    log = flat("id impid price loss at", ("a", 1, 2.0, 0, 1), ("a", 1, 9.0, 103, 1))
    assert paid(log, 3) == (2, 0)


@pytest.mark.parametrize("order", [1, -1])
def test_only_a_logged_winner_is_revenue(order):
    gam, xandr = (pl.read_csv(CASES / name)[::order] for name in ("gam.csv", "xandr.csv"))
    assert paid(gam, 5) == (3, 2)  # No pricing rule holds the preferred deal.
    assert paid(xandr, 3) == (2, 0)
    without = "buyer_member_id <> 2"
    assert paid(xandr, where=without) == (5, 5) == paid(xandr, eligible=without)
    outbid = gam.with_columns(BidRejectionReason=pl.lit("Outbid"))
    for log in (outbid, xandr.with_columns(is_winning_bid=False)):
        assert replay(log)["sell_through"]["baseline"] == 0
    assert reservekit.inspect(xandr).report["meaning"]["segments"] == ["seller_member_id"]
    arms = gam.with_columns(arm=pl.col("KeyPart").replace({"k1": "floors", "k2": "control"}))
    found = reservekit.monitor(arms)
    assert (found.report["live"]["lift"], "no-unsold" in codes(found)) == (1, True)


def deal_logs(floor_deals):
    """A deal of 0.5 and an open bid of 3, in two auctions."""
    events = records("deal.jsonl")
    events[0]["bidsReceived"][0]["floorData"] |= {"floorValue": 0.1}
    events[0]["bidsReceived"][0]["floorData"]["enforcements"]["floorDeals"] = floor_deals
    floors = {"enforcement": {"floordeals": floor_deals}}
    server = [
        {
            "type": "/openrtb2/auction",
            "Request": {"id": price, "imp": [{"id": "1"}], "ext": {"prebid": {"floors": floors}}},
            "Response": {"seatbid": [{"bid": [{"impid": "1", "price": price, "dealid": deal}]}]},
        }
        for price, deal in ((0.5, "d1"), (3, None))
    ]
    rows = [
        {
            "auctionId": cpm,
            "adUnitCode": "top",
            "cpm": cpm,
            "dealId": deal,
            "floorDeals": floor_deals,
        }
        for cpm, deal in ((0.5, "d1"), (3, None))
    ]
    return {"events": events, "server": server, "rows": rows}


@pytest.mark.parametrize("form", ["events", "server", "rows"])
@pytest.mark.parametrize(("floor_deals", "kept"), [(False, 3.5), (True, 3)])
def test_a_replay_floors_a_deal_only_under_floor_deals(form, floor_deals, kept, write):
    assert paid(write(deal_logs(floor_deals)[form]), 1) == (3.5, kept)


def test_every_command_s_replay_lets_a_deal_in():
    log, table = CASES / "deal.jsonl", pl.DataFrame({"reserve": [1.0]})
    assert replay(log, 1)["revenue"]["lift"] == 0
    by_bidder = table.with_columns(bidder=pl.lit("a"), mechanism=pl.lit("eager"))
    assert reservekit.evaluate(log, by_bidder).report["revenue"]["lift"] == 0
    rows = [(n, "top", "a", *((3.0, None) if n % 4 else (0.5, "d"))) for n in range(200)]
    many = flat("auctionId adUnitCode bidderCode cpm dealId", *rows)
    assert set(reservekit.compare(many, min_reserve=1).table["lift"]) == {0}
    lifts = reservekit.optimize_fpa(log, min_reserve=1, max_reserve=1).report["lift_by_response"]
    assert (lifts["none"], lifts["perfect"]) == (0, 0)


def test_a_deal_wins_for_its_own_bidder_once_a_higher_bid_is_floored():
    rows = [(1, "top", "z", 2.0, None), (1, "top", "y", 0.5, "d"), (2, "top", "x", 4.0, None)]
    report = replay(flat("auctionId adUnitCode bidderCode cpm dealId", *rows), 3)
    assert {row["bidder"]: row["optimized"] for row in report["bidders"]} == {
        "x": 4,
        "y": 0.5,
        "z": 0,
    }


def test_a_page_s_own_rate_converts_its_floors_or_its_bids(write):
    [event] = records("euro-page.jsonl")
    second = {"auction_type": "second-price"}
    assert paid(write([event]), **second) == (0.9, 0.9)
    assert paid(write([event]), to_currency="USD") == (2, 2)
    assert paid(write([event]), to_currency="USD", rate="EUR=1.5") == (2.7, 2.7)
    assert paid(write([event]), to_currency="GBP", rate="EUR=2", **second) == (1.8, 1.8)
    assert paid(write([event]), where="bidderCode <> 'a'") == (1.8, 1.8)
    unsold = {**event, "auctionId": "other", "bidsReceived": []}
    assert paid(write([event, unsold])) == (1.8, 1.8)

    bids = event["bidsReceived"] + event["bidsRejected"]
    rows = pl.json_normalize(bids).drop("adUnitId", "size", "status")
    assert paid(rows, **second) == (0.9, 0.9)
    with pytest.raises(reservekit.InputError, match="--to-currency USD --rate EUR=X"):
        replay(rows.drop("floorData.cpmAfterAdjustments"))


@pytest.mark.parametrize("shown_by", ["bidWon", "a dump", "winningBids", "rows"])
def test_a_cached_bid_counts_for_the_auction_that_it_won(shown_by, write, monkeypatch):
    first, second = records("bid-cache.jsonl")
    cached, winner = first["bidsReceived"]
    wins = [
        {**bid, "status": "rendered", "latestTargetedAuctionId": event["auctionId"]}
        for bid, event in ((winner, first), (cached, second))
    ]
    if shown_by == "bidWon":
        monkeypatch.setattr(Budget, "block_rows", 256)
        others = [{"eventType": "setTargeting", "args": {"top": "x" * 10_000}}] * 20
        ends = [{"eventType": "auctionEnd", "args": each} for each in (first, second)]
        log = [*ends, *others, *({"eventType": "bidWon", "args": bid} for bid in wins)]
    elif shown_by == "rows":
        log = [*wins, {"auctionId": second["auctionId"], "adUnitCode": "top", "cpm": None}]
    else:
        log = [first | {"bidsReceived" if shown_by == "a dump" else shown_by: wins}, second]
    report = replay(write(log))
    assert (report["input"]["auctions"], report["input"]["bids"]) == (2, 2)
    assert (report["revenue"]["baseline"], report["sell_through"]["baseline"]) == (3, 1)


def test_a_cached_bid_that_was_only_offered_stays_where_it_was_made(write):
    first, second = records("bid-cache.jsonl")
    first["bidsReceived"][0]["latestTargetedAuctionId"] = second["auctionId"]
    assert paid(write([first, second])) == (2, 2)


def test_a_multi_format_unit_has_no_one_media_type():
    with pytest.raises(reservekit.InputError, match=r"belongs to the bid.*--by adUnitCode"):
        replay(CASES / "multi-format.jsonl", by="mediaType")
    assert paid(CASES / "multi-format.jsonl", by="adUnitCode") == (2.5, 2.5)
