import json
from datetime import date, datetime

import polars as pl
import pytest

import reservekit
from tests.support import ad_servers

LOG = pl.DataFrame(
    {
        "top_bid": [1.0, 2.0, 4.0, 8.0],
        "Country Code": ["US", "NA", None, "DE"],
        "zip": ["007", "7", "12", "30"],
        "size": [9, 10, 100, None],
        "test": [True, False, False, True],
        "day": [date(2026, 1, n) for n in (2, 9, 13, 25)],
        "at": [datetime(2026, 1, 1, hour) for hour in (1, 2, 13, 14)],
        "big": [2**62, 2**62 + 1, 0, 0],
    }
)


@pytest.mark.parametrize("kind", ["parquet", "csv", "ndjson", "european"])
@pytest.mark.parametrize(
    ("condition", "total"),
    [
        ("top_bid > 1.5 AND size < 50", 2),
        ("top_bid <= 0.2 * size", 7),
        ("\"Country Code\" = 'NA'", 2),
        ("country_code IN ('US', 'DE')", 9),
        ("country_code IS NULL OR size IS NULL", 12),
        ("zip = '007'", 1),
        ("zip > 8", 12),
        ("size = '10'", 2),
        ("country_code LIKE '%E'", 8),
        ("NOT test", 6),
        ("test = true", 9),
        ("day >= '2026-01-09'", 14),
        ("day = '2026-01-09'", 2),
        ("day BETWEEN '2026-01-02' AND '2026-01-13'", 7),
        ("day < DATE '2026-01-10'", 3),
        ("\"at\" >= '2026-01-01 13:00:00'", 12),
        ('EXTRACT(hour FROM "at") < 12', 3),
        (f"big = {2**62 + 1}", 2),
    ],
)
def test_a_condition_means_the_same_in_every_format(kind, condition, total, tmp_path):
    if kind == "european":
        LOG.write_csv(tmp_path / "log", separator=";", decimal_comma=True, date_format="%d/%m/%Y")
    else:
        getattr(LOG, f"write_{kind}")(tmp_path / "log")
    assert (
        reservekit.optimize_single(tmp_path / "log", where=condition).report["welfare"]["baseline"]
        == total
    )


@pytest.mark.parametrize(
    "condition",
    [
        "top_bid >",
        "top_bid",
        "1 = 1",
        "top_bid > 1 garbage",
        "top_bid < avg(top_bid)",
        "size < count(*)",
    ],
)
def test_what_is_no_condition_on_a_row_is_wrong_usage(condition):
    with pytest.raises(reservekit.UsageError, match="--where"):
        reservekit.optimize_single(LOG, where=condition)


def test_rows_left_out_are_not_checked_and_undecided_ones_are_bad(tmp_path):
    (path := tmp_path / "log").write_text("top_bid,n,currency\n5,1,USD\n-1,2,EUR\n6,3,USD\n")
    assert reservekit.inspect(path, where="n <> 2").report["input"]["filtered_rows"] == 1
    path.write_text("top_bid,n\n5,1\n6,2\n7,oops\n")
    with pytest.raises(reservekit.InputError, match="line 4: 'oops' in column 'n'"):
        reservekit.inspect(path, where="n < 2")


BIDS = pl.DataFrame(
    [
        (1, "top", "x", 9.0, 80, "US"),
        (1, "top", "y", 4.0, 20, "US"),
        (2, "top", "x", 8.0, 30, "DE"),
        (3, "top", None, None, None, "US"),
        (4, "side", "x", 7.0, 90, "US"),
        (4, "side", "y", 2.0, 10, "US"),
        (5, "side", None, None, None, "DE"),
    ],
    ["auction_id", "slot", "bidder", "bid", "latency", "market"],
    orient="row",
)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("condition", "auctions", "welfare"),
    [
        ("bidder <> 'x'", 5, 6),
        ("BID < 8", 5, 11),
        ("latency < 50", 5, 14),
        ("market = 'US'", 3, 16),
        ("slot = 'top' AND bidder <> 'x'", 3, 4),
        ("(bid BETWEEN 3 AND 8 and (market = 'US' AND 1 = 1))", 3, 11),
        ("bidder <> 'x and y' AND slot IN ('side')", 2, 7),
        ("CASE WHEN bid > 8 AND latency > 0 THEN false ELSE true END AND slot = 'top'", 3, 12),
        ("slot = 'top' AND bid > 8 OR bid < 3", 5, 11),
    ],
)
def test_a_condition_on_bids_removes_no_auction(tmp_path, kind, condition, auctions, welfare):
    getattr(BIDS, f"write_{kind}")(tmp_path / "log")
    report = reservekit.evaluate(tmp_path / "log", pl.DataFrame({"reserve": [0]}), where=condition)
    found = report.report["input"]["auctions"], report.report["welfare"]["baseline"]
    assert found == (auctions, welfare)


@pytest.mark.parametrize(
    ("log", "options", "auctions", "bids"),
    [
        (BIDS[[0, 2, 3]], {"where": "latency < 50"}, 3, 1),
        ({"top_bid": [5, 6, None], "winner": ["x", "y", None]}, {"where": "winner <> 'x'"}, 3, 1),
        ({"a": [50, 6], "b": [4, 3]}, {"bid_col": ["a", "b"], "where": "a < 10"}, 2, 3),
        (
            {"id": [1, 2, 3], "bids": [[{"price": 5, "ms": 9}], [{"price": 4, "ms": 1}], []]},
            {"where": "bids.ms < 5"},
            3,
            1,
        ),
        ({"auction_id": [1, 1, None], "bid": [5, 4, 900]}, {"where": "bid < 100"}, 1, 2),
    ],
)
def test_in_every_form_of_log(log, options, auctions, bids):
    read = reservekit.inspect(pl.DataFrame(log), **options).report["input"]
    assert (read["auctions"], read["bids"]) == (auctions, bids)


def test_monitor_keeps_the_auctions_that_floors_left_with_no_bid(tmp_path):
    """Under the floors every other page has no bid, and the rest pay half as much again."""
    events = []
    for page in range(400):
        arm, bids = ("control", [2.0]) if page % 2 else ("floors", [3.0] * (page % 4 == 0))
        offer = ad_servers.Offer(page, "foot", [("y", bid, "ok") for bid in bids])
        events.append(ad_servers.prebid_event(page, [offer]))
        events[-1]["bidderRequests"][0]["bids"][0]["floorData"]["modelVersion"] = arm
    (log := tmp_path / "events").write_text("\n".join(map(json.dumps, events)))
    whole, some = (reservekit.monitor(log, where=w).report for w in (None, "bidderCode <> 'x'"))
    assert (some["input"]["auctions"], some["live"]) == (400, whole["live"])
    assert some["live"]["lift"] == pytest.approx(-0.25)
    read = reservekit.inspect(log, where="cpm > 2 AND domain = 'site0.test'").report["input"]
    assert (read["auctions"], read["bids"]) == (200, 100)
