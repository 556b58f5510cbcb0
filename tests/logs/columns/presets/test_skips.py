"""Only a random skip is a control. An auction whose floors came too late is on neither side."""

import json
import random
from pathlib import Path

import polars as pl
import pytest

import reservekit
from tests.support.containers import as_lines

CASE = Path(__file__).parents[2] / "cases" / "ad-servers" / "late-floors.jsonl"
FLOOR = 0.01


def market(count=1500):
    """The floors change nothing. Late pages bid 40% less, and more often not at all."""
    draw = random.Random(0)
    for number in range(count):
        fate = "late" if draw.random() < 0.2 else "skip" if draw.random() < 0.25 else "floors"
        cpm = round(draw.uniform(0.5, 1.5) * (0.6 if fate == "late" else 1), 3)
        yield number, fate, cpm * (draw.random() > (0.5 if fate == "late" else 0.1))


SALES = list(market())


def floor_data(fate, version="m1"):
    if fate == "late":
        late = {"skippedReason": "not_found", "location": "noData", "fetchStatus": "timeout"}
        return {"skipped": True, "skipRate": 0, **late}
    data = {"skipRate": 25, "modelVersion": version, "location": "fetch", "fetchStatus": "success"}
    return data | {"skipped": fate == "skip", "skippedReason": "random" if fate == "skip" else None}


def stand_in(fate):
    """The page's own floors, which serve until the file has come."""
    own = {"skipped": False, "skipRate": 0, "location": "setConfig", "fetchStatus": "timeout"}
    return own | {"modelVersion": "default"} if fate == "late" else floor_data(fate)


def event(number, fate, cpm, data, floor=FLOOR):
    bid = {"adUnitCode": "top", "bidderCode": "a", "cpm": cpm}
    bid |= {"floorData": {"floorValue": floor}} if fate == "floors" else {}
    asked = [{"bids": [{"floorData": data}]}]
    page = {"auctionId": f"a{number}", "adUnitCodes": ["top"], "bidderRequests": asked}
    return page | {"bidsReceived": [bid] * (cpm > 0)}


def row(number, fate, cpm, data):
    floor = FLOOR if fate == "floors" and cpm else None
    return {"auctionId": number, "adUnitCode": "top", "cpm": cpm, "floorValue": floor, **data}


def request(number, fate, cpm, _):
    floors = {"location": "noData", "fetchstatus": "inprogress"}
    if fate != "late":
        groups = [{"modelversion": "m1", "skiprate": 25}]
        floors = {"location": "fetch", "skipped": fate == "skip", "data": {"modelgroups": groups}}
    imp = {"id": "1", "bidfloor": FLOOR if fate == "floors" else None}
    return {
        "type": "/openrtb2/auction",
        "Request": {"id": number, "imp": [imp], "ext": {"prebid": {"floors": floors}}},
        "Response": {"seatbid": [{"bid": [{"impid": "1", "price": cpm}] * (cpm > 0)}]},
    }


def without(*names):
    return lambda fate: {key: each for key, each in floor_data(fate).items() if key not in names}


def renamed(number, fate, cpm, data):
    """A warehouse's table, which no preset knows."""
    floors = {"skipped_reason": data["skippedReason"], "model_version": data.get("modelVersion")}
    sale = {"auction_id": number, "bid": cpm, "floor": FLOOR * (fate == "floors"), "at": 1}
    return sale | floors | {"skipped": data["skipped"]}


FORMS = {
    "events": (event, floor_data),
    "an older Prebid.js": (event, without("skippedReason")),
    "an older one that logs the page's rate": (
        event,
        lambda fate: without("skippedReason")(fate) | {"skipRate": 0},
    ),
    "floors with no name": (event, without("modelVersion")),
    "floors that stand in": (event, stand_in),
    "Prebid Server": (request, floor_data),
    "rows": (row, floor_data),
    "rows with no name": (row, without("modelVersion")),
    "rows with only a location": (row, without("skippedReason", "skipRate", "fetchStatus")),
    "rows with only a fetch": (row, without("skippedReason", "skipRate", "location")),
    "rows with dotted names": (
        row,
        lambda fate: {f"floorData.{key}": each for key, each in floor_data(fate).items()},
    ),
    "rows with no preset": (renamed, floor_data),
}


@pytest.mark.parametrize("form", FORMS)
def test_monitor_holds_the_floors_against_the_random_skips_alone(form, tmp_path):
    record, data = FORMS[form]
    (path := tmp_path / "log").write_bytes(as_lines(record(*s, data(s[1])) for s in SALES))
    paid = {kind: [cpm for _, fate, cpm in SALES if fate == kind] for _, kind, _ in SALES[:50]}
    mean = {kind: sum(each) / len(each) for kind, each in paid.items()}
    result = reservekit.monitor(path)
    live, share = result.report["live"], len(paid["late"]) / len(SALES)
    assert live["lift"] == pytest.approx(mean["floors"] / mean["skip"] - 1)
    assert (live["verdict"], live["control_auctions"]) == ("unclear", len(paid["skip"]))
    assert live["no_floors"] == live["left_out"] == len(paid["late"])
    assert live["no_floors_share"] == pytest.approx(share)
    assert f"No floors: {share:.1%} of the auctions" in result.summary()
    assert share > 0.1 and "no-floors" in [each["code"] for each in result.report["warnings"]]
    assert form != "events" or "Had no floors" in result.html()


def test_late_floors_alone_are_no_control(tmp_path):
    events = [json.loads(line) for line in CASE.read_text().splitlines()]
    (unnamed := tmp_path / "log").write_text(CASE.read_text().replace('"modelVersion"', '"x"'))
    for log in (CASE, unnamed):
        live = reservekit.monitor(log).report["live"]
        assert (live["verdict"], live["control_auctions"]) == ("unmeasured", 0)
        assert live["no_floors_share"] == 1 / len(events)


def test_an_arm_that_the_publisher_drew_holds_for_late_pages_too():
    arms = [{**row(*s, floor_data(s[1])), "mine": ["control", "on"][s[0] % 2]} for s in SALES]
    live = reservekit.monitor(pl.DataFrame(arms), arm_col="mine").report["live"]
    assert (live["auctions"], live["control_auctions"], live["no_floors"]) == (750, 750, 0)


def test_the_tuner_learns_the_same_with_late_pages_as_without(tmp_path):
    start = reservekit.tune_fpa(initial_reserve=0.4, control_share=0)
    floors = dict(start.table.select("arm", "reserve").iter_rows())

    def learnt(fates):
        arms = ((sale, ["low", "high"][sale[0] % 2]) for sale in SALES if sale[1] in fates)
        lines = (event(*s, floor_data(s[1], f"{arm}-1"), floors[arm]) for s, arm in arms)
        (path := tmp_path / "log").write_bytes(as_lines(lines))
        return reservekit.tune_fpa(path, state=start)

    plain, late = learnt(["floors"]), learnt(["floors", "late"])
    assert late.table.equals(plain.table)
    counts = late.report["learning"]["floors"]
    assert (counts["no_floor"], counts["unmatched"]) == (sum(s[1] == "late" for s in SALES), 0)
