"""The floors that the real Prebid.js enforces, against those that reservekit says it will."""

import json
import subprocess
from pathlib import Path

import polars as pl
import pytest

import reservekit
from reservekit.exporters.prebid.warnings import BIDDER_FUNCTION
from tests.support.process import CASES, ROOT

pytestmark = pytest.mark.prebid

SCHEMA = {"schema": {"fields": ["adUnitCode"]}}


def auction_ends(pages):
    ran = subprocess.run(
        ["node", "one_page.mjs"],
        input=json.dumps(pages),
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def enforced(event, key="adUnitCode"):
    bids = [*event["bidsReceived"], *event["bidsRejected"]]
    return {bid[key]: bid.get("floorData", {}).get("floorValue", 0) for bid in bids}


def test_floors_files_are_read_as_prebid_js_reads_them():
    names = ("null-rule", "two-floormins", "text-floor")
    settings = [json.loads((CASES / "floors-files" / f"{n}.json").read_text()) for n in names]
    group = {**SCHEMA, "modelWeight": 1, "floorMin": 3, "values": {"*": 1}}
    settings += [
        {"floorMin": 2, "data": {**SCHEMA, "values": {"top": None, "*": 1}}},
        {"floorMin": 2, "data": {**SCHEMA, "values": {"top": 1}}},
        {"floorMin": 0, "data": {**SCHEMA, "floorMin": 2, "values": {"*": 1}}},
        {"floorMin": "2", "data": {**SCHEMA, "values": {"*": 1}}},
        {"floorMin": 2, "data": {"floorsSchemaVersion": 2, "modelGroups": [group]}},
        {"data": {"floorsSchemaVersion": 2, "floorMin": 2, "modelGroups": [group]}},
        {"data": {**SCHEMA, "values": {"top": 3, "*": None}, "default": 1}},
        {"data": {**SCHEMA, "values": {"top": 3, "*": "2"}, "default": 1}},
        {"data": {**SCHEMA, "values": {"top": 3}, "default": "1"}},
        {"data": {**SCHEMA, "values": {"top": 3, "TOP": "4", "side": True, "*": 1}}},
        {"data": {**SCHEMA, "values": {"top": 3, "TOP": None, "*": 1}}},
    ]
    rows = pl.DataFrame({"adUnitCode": ["top", "side"]})
    units = [{"code": code, "bids": [{"cpm": 9}]} for code in rows["adUnitCode"]]
    events = auction_ends([{"config": {"floors": each}, "units": units} for each in settings])
    said = [dict(reservekit.apply(rows, each).table.rows()) for each in settings]
    assert said == list(map(enforced, events))


def test_each_ad_unit_keeps_its_own_floor_under_the_table():
    table = pl.DataFrame({"mediaType": ["banner"], "reserve": [2.0], "on_top_of": ["floor"]})
    rows = pl.DataFrame({"code": ["a", "b", "c"], "mediaType": "banner", "floor": [5.0, 1.0, 3.0]})
    floors = {"data": reservekit.export_prebid(table, imp_floor_min=True).model}
    units = [{"code": code, "floorMin": own, "bids": [{"cpm": 9}]} for code, _, own in rows.rows()]
    (event,) = auction_ends([{"config": {"floors": floors}, "units": units}])
    applied = dict(reservekit.apply(rows, table).table.select("code", "reserve").rows())
    assert enforced(event) == applied == {"a": 5, "b": 2, "c": 3}


def test_the_page_function_gives_each_bid_the_rule_of_its_bidder_in_the_log(tmp_path):
    """The adapter bids under its own code, under another, and twice more through multibid."""
    assert BIDDER_FUNCTION in (ROOT / "docs/prebid.md").read_text()
    table = pl.DataFrame({"bidder": ["*", "a", "partner"], "reserve": [0.5, 2.0, 3.0]})
    config = {
        "floors": {"data": reservekit.export_prebid(table).model},
        "multibid": [{"bidder": "a", "maxBids": 3, "targetBiddercodePrefix": "more"}],
    }
    bids = [{"cpm": 9}, {"cpm": 8}, {"cpm": 7, "bidderCode": "partner"}, {"cpm": 6}]
    page = {"config": config, "functions": {"bidder": BIDDER_FUNCTION}}
    (event,) = auction_ends([{**page, "units": [{"code": "top", "bids": bids}]}])
    assert any(bid.get("originalBidder") for bid in event["bidsReceived"])
    (tmp_path / "events.jsonl").write_text(json.dumps(event))
    logged = reservekit.apply(tmp_path / "events.jsonl", table, bidder_col="bidderCode").table
    applied = {float(cpm): reserve for cpm, reserve in logged.select("cpm", "reserve").rows()}
    assert enforced(event, "cpm") == applied == {9: 2, 8: 2, 7: 3, 6: 2}
