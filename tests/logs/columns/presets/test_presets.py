"""Each ad server's log gives what its sales really paid."""

import json

import polars as pl
import pytest

import reservekit
from tests.support import ad_servers, brute
from tests.support.ad_servers import SERVERS, Offer, make_offers, prebid_event, request_of
from tests.support.containers import as_lines, as_parquet
from tests.support.samples import baseline, codes, earned, message, replayed

AS_SECOND_PRICE = {"auction_type": "second-price", "pooling": "none"}
TOP = [Offer(0, "top", [("11", 3.0, "ok"), ("22", 2.0, "ok")])]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("server", SERVERS)
def test_one_set_of_sales_gives_one_answer(server, seed, write):
    writer, preset, unit, keeps_unsold = SERVERS[server]
    offers = make_offers(seed)
    path, sales = write(writer(offers)), [offer.sale for offer in offers]
    report = replayed(path).report
    read, fates = report["input"], [fate for offer in offers for *_, fate in offer.bids]
    assert (read["preset"], read["auction_type"]) == (preset, "first-price")
    assert read["auctions"] == sum(keeps_unsold or bool(offer.bids) for offer in offers)
    assert (read["ineligible_bids"], read["bidders"]) == (fates.count("blocked"), 4)
    assert read["bids"] == len(fates) - fates.count("blocked")
    assert report["revenue"]["baseline"] == pytest.approx(sum(offer.paid for offer in offers))
    assert report["revenue"]["lift"] <= 0

    best = [brute.best_single([s for s in sales if s.segment == slot]) for slot in ad_servers.SLOTS]
    truth = brute.revenue(sales, lambda _: 0), sum(revenue for _, revenue in best)
    assert earned(path, by=unit, auction_type="second-price") == pytest.approx(truth)


@pytest.mark.parametrize("server", SERVERS)
def test_inspect_says_what_the_log_means_and_its_commands_run(server, write, cli):
    writer, preset, unit, keeps_unsold = SERVERS[server]
    path = write(writer(make_offers(0)))
    meaning = reservekit.inspect(path).report["meaning"]
    assert meaning["preset"].startswith(preset)
    assert meaning["auction_type"].startswith("first-price")
    assert ("overstated" in meaning["unsold_auctions"]) != keeps_unsold
    assert meaning["currency"].startswith("not known" if preset == "ad-manager" else "USD")
    assert "auctions have one" in meaning["floors"]
    assert meaning["segments"][0] == unit
    estimate, start = (line.split()[1:] for line in meaning["next_commands"])
    assert (cli(*estimate).code, cli(*start).code) == (0, 0)


@pytest.mark.parametrize("server", ["prebid events", "prebid dump", "prebid server", "openrtb"])
def test_the_page_s_fields_are_offered_as_segments(server, write):
    table = reservekit.optimize_single(
        write(SERVERS[server][0](make_offers(0))), by="domain", **AS_SECOND_PRICE
    ).table
    assert table["domain"].to_list() == ["*", "site0.test", "site1.test"]


def test_a_named_option_beats_the_preset(write):
    offers = make_offers(0)
    path = write(ad_servers.ad_manager(offers))
    everything = sum(max([0, *(p for _, p, _ in o.bids if p >= o.floor)]) for o in offers)
    assert baseline(path, eligible="BidPrice > 0") == pytest.approx(everything)
    plain = replayed(path, preset="none", eligible="true").report["input"]
    assert (plain["preset"], plain["ineligible_bids"]) == (None, 0)


def test_a_prebid_deal_pays_its_own_price_under_the_floor(write):
    event = prebid_event(0, [Offer(0, "top", [("11", 0.3, "ok"), ("22", 0.7, "floor")])])
    event["bidsReceived"][0]["dealId"] = "deal-1"
    assert baseline(write([event])) == 0.3


def test_a_page_that_repeats_its_auction_id_has_a_sale_each_time(write):
    events = [{**prebid_event(page, TOP), "auctionId": "mine"} for page in range(3)]
    assert baseline(write(events)) == 9


def test_dumps_that_overlap_count_a_sale_once(write):
    offers = make_offers(0)
    path = write(ad_servers.prebid_dump(offers[:30]) + ad_servers.prebid_dump(offers))
    report = replayed(path).report
    assert report["input"]["auctions"] == len(offers)
    assert report["revenue"]["baseline"] == pytest.approx(sum(offer.paid for offer in offers))


def test_a_skipped_page_is_not_in_its_model_s_arm(write):
    events = [prebid_event(page, TOP) for page in range(2)]
    events[1]["bidderRequests"][0]["bids"][0]["floorData"]["skipped"] = True
    table = reservekit.optimize_single(write(events), by="arm", **AS_SECOND_PRICE).table
    assert table["arm"].to_list() == ["*", "high", "skipped"]


def test_sizes_written_as_decimals_and_statuses_with_odd_spaces(write):
    event = prebid_event(0, TOP)
    event["adUnits"][0]["mediaTypes"]["banner"]["sizes"] = [300.0, 250.0]
    assert (
        reservekit.optimize_single(write([event]), by="size", **AS_SECOND_PRICE).table["size"][-1]
        == "300x250"
    )
    rows = ad_servers.prebid_rows(TOP).replace(b"Bid available", "Bid\xa0 available".encode())
    assert baseline(write(rows)) == 3
    assert baseline(write(ad_servers.prebid_rows(TOP).replace(b"Bid available", b"rendered"))) == 3


@pytest.mark.parametrize(
    "wrap",
    [lambda e: e, lambda e: [e], lambda e: {"eventType": "auctionEnd", "args": e}],
    ids=["event", "list", "typed"],
)
@pytest.mark.parametrize("around", [{}, {"eventType": "auctionEnd"}])
def test_prebid_events_in_a_collector_s_envelope(wrap, around, write):
    offers = make_offers(2)
    events = (prebid_event(*page) for page in ad_servers.pages_of(offers))
    path = write(around | {"host": "web", "payload": wrap(event)} for event in events)
    report = replayed(path, by=["host", "adUnitCode"]).report
    assert report["input"]["auctions"] == len(offers)
    assert report["revenue"]["baseline"] == pytest.approx(sum(offer.paid for offer in offers))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda answers: [{"ms": 20, "response": each} for each in answers],
        lambda answers: [{"ms": 20, "body": json.dumps(each)} for each in answers],
        lambda answers: {f"dsp{n}": each for n, each in enumerate(answers)},
    ],
    ids=["timed", "text", "by bidder"],
)
def test_openrtb_responses_in_a_logger_s_wrapping(wrap, write):
    offers = make_offers(2)
    pairs = ad_servers.openrtb_pairs(offers)
    path = write({**pair, "responses": wrap(pair["responses"])} for pair in pairs)
    assert baseline(path) == pytest.approx(sum(offer.paid for offer in offers))


def test_a_dump_with_no_end_of_an_auction_says_what_to_log(write):
    with pytest.raises(reservekit.InputError, match="Log the auctionEnd events"):
        earned(write([{"eventType": "bidWon", "args": {"cpm": 1}}]))


def test_plain_bids_with_events_of_their_own_stay_second_price(write):
    rows = [{"auction_id": 1, "bid": bid, "events": [{"eventType": "click"}]} for bid in (5, 2)]
    assert earned(write(rows)) == (2, 5)


def test_a_record_that_is_no_event_is_a_bad_row(write):
    path = write([prebid_event(0, TOP), {"auctionId": "p1", "bidsReceived": 5}])
    with pytest.raises(reservekit.InputError, match=r"line 2: not a Prebid\.js event"):
        earned(path)
    assert baseline(path, on_bad_rows="skip") == 3


@pytest.mark.parametrize("part", ["noBids", "adUnits", "bidderRequests"])
def test_the_parts_of_an_event_that_are_not_used_are_still_json(part, write):
    def with_value(text):
        event = prebid_event(1, TOP)
        event[part] = [{**each, "x": "?"} for each in event.get(part, [{}])]
        return write(as_lines([prebid_event(0, TOP), event]).replace(b'"?"', text))

    for odd in (b"NaN", b"1e999", b'"\\ud83d"', b"9" * 40):
        assert baseline(with_value(odd)) == 6
    with pytest.raises(reservekit.InputError, match="line 2: not a JSON object"):
        earned(with_value(b"{1}"))
    with pytest.raises(reservekit.InputError, match="line 2 is nested deeper"):
        earned(with_value(b"[" * 200 + b"]" * 200))


@pytest.mark.parametrize("kind", ["structs", "json text"])
def test_records_that_a_warehouse_exported_to_parquet(kind, write):
    offers = make_offers(1)
    pairs = ad_servers.openrtb_pairs(offers)
    if kind == "json text":
        pairs = [{key: json.dumps(value) for key, value in pair.items()} for pair in pairs]
    path = write(as_parquet(pl.DataFrame(pairs, infer_schema_length=None)))
    assert baseline(path) == pytest.approx(sum(offer.paid for offer in offers))


def test_openrtb_is_second_price_by_default_and_a_deal_s_rule_overrides_that(write):
    [pair] = ad_servers.openrtb_pairs(TOP)
    del pair["request"]["at"]
    assert baseline(write([pair])) == 2
    pair["request"]["imp"][0]["pmp"] = {"deals": [{"id": "d", "at": 1}]}
    pair["responses"][1]["seatbid"][0]["bid"][0]["dealid"] = "d"
    assert baseline(write([pair])) == 3


def test_an_openrtb_floor_has_a_currency_of_its_own(write):
    [pair] = ad_servers.openrtb_pairs([Offer(0, "top", [("11", 3.0, "ok")])])
    pair["request"]["at"], pair["request"]["imp"][0]["bidfloorcur"] = 2, "EUR"
    with pytest.raises(reservekit.InputError, match="more than one currency"):
        earned(write([pair]))
    assert baseline(write([pair]), to_currency="USD", rate="EUR=2") == 1.6


def test_prebid_server_s_java_log_is_read_with_a_word_on_what_it_lacks(write):
    seats = [{"seat": "a", "bid": [{"impid": "1", "price": 2.5}]}]
    stock = {"type": "/openrtb2/auction", "id": "r", "seatbid": seats}
    result = replayed(write([stock]))
    assert result.report["revenue"]["baseline"] == 2.5
    assert "imp[].bidfloor" in message(result, "no-request")
    whole = replayed(write([{**stock, "Request": request_of(0, TOP)}]))
    assert "no-request" not in codes(whole)


def test_a_code_of_unknown_meaning_is_left_out_with_a_warning():
    log = pl.DataFrame(
        {"auction_id_64": 1, "actual_bid_price": [9.0, 2.0], "bid_reject_reason": [306, 0]}
    )
    assert baseline(log) == 2
    assert "'306'" in message(replayed(log), "bid-status")


def test_xandr_ids_that_went_through_a_float_are_refused():
    log = pl.DataFrame({"auction_id_64": [2.0**62], "actual_bid_price": [1.0]})
    with pytest.raises(reservekit.InputError, match="lost digits"):
        earned(log)
