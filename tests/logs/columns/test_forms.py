"""The shapes that a log can have, and the warnings that reading can raise."""

import polars as pl
import pytest

import reservekit
from tests.support.samples import CLEAN, as_csv, codes, fitted, replayed

TOP_TWO = """auction_id,slot,bidder,top_bid,second_bid
007,NA,café,1250.5,980.25
7,top,b,0.7,0.07
12e3,top,b,2.25,2.25
12000,007,c,3000,
5,7,,,
"""
WIDE = "auction_id,slot,café,c,b\n007,NA,1250.5,,980.25\n7,top,0,0.07,0.7\n12e3,top,,2.25,2.25\n12000,007,,3000,NA\n5,7,,,\n"  # noqa: E501
LISTS = CLEAN.group_by("auction_id", "slot", maintain_order=True).agg(bidders="bidder", bids="bid")


@pytest.fixture
def write(tmp_path):
    def to_file(text):
        (path := tmp_path / "log.csv").write_text(text)
        return path

    return to_file


def test_one_row_an_auction(write):
    assert fitted(write(TOP_TWO)) == fitted(CLEAN)
    renamed = TOP_TWO.replace("auction_id", "x").replace("bidder,top_bid,second_bid", "who,hi,lo")
    assert fitted(write(renamed), top_col="hi", second_col="lo", bidder_col="who") == fitted(CLEAN)


def test_the_second_bid_is_optional(write):
    table, report = reservekit.optimize_single(write("top_bid\n1,5\n2,5\n\n4\n"))
    assert (table["reserve"][0], report["revenue"]["optimized"], report["input"]["auctions"]) == (
        2.5,
        5,
        3,
    )


def test_one_column_a_bidder(write):
    assert fitted(write(WIDE), bid_col=["café", "c", "b"]) == fitted(CLEAN)


@pytest.mark.parametrize("shape", ["[{}]", "{{{}}}", "{}"])
@pytest.mark.parametrize("separator", [",", ", ", ";", "|", " "])
def test_bids_as_a_list_in_one_cell(shape, separator, write):
    def cell(values):
        return shape.format(separator.join("NA" if v is None else str(v) for v in values))

    rows = [[key, slot, cell(names), cell(bids)] for key, slot, names, bids in LISTS.rows()]
    assert fitted(write(as_csv(rows, LISTS.columns))) == fitted(CLEAN)


def test_typed_lists(tmp_path):
    LISTS.write_parquet(tmp_path / "log.parquet")
    LISTS.write_ndjson(tmp_path / "log.jsonl")
    assert fitted(tmp_path / "log.parquet") == fitted(tmp_path / "log.jsonl") == fitted(CLEAN)


def test_a_list_without_names_is_one_bidder_an_item(write):
    report = reservekit.optimize_single(
        write('auction_id,bids\n1,"[3, 5, 5]"\n2,[]\n3,[4]\n')
    ).report
    assert (
        report["revenue"]["baseline"],
        report["input"]["auctions"],
        report["input"]["bids"],
    ) == (5, 3, 4)


@pytest.mark.parametrize(
    ("header", "paid"),
    [("auctionId,adUnitCode,bidderCode,cpm", 5 + 2), ("id,impid,seat,price", 4 + 1)],
)
def test_the_sales_of_one_request_stay_apart(header, paid, write):
    path = write(header + "\nr,top,a,5\nr,top,b,4\nr,side,a,2\nr,side,b,1\n")
    request, sale = header.split(",")[:2]
    for options in ({}, {"auction_col": [request, sale]}):
        result = replayed(path, **options)
        assert result.report["revenue"]["baseline"] == paid
        assert "several-sales" not in codes(result)
    assert "several-sales" in codes(replayed(path, auction_col=request))


def test_the_parts_of_a_composite_key_do_not_run_together(write):
    path = write("a,b,bid\n1,23,5\n12,3,4\n")
    assert reservekit.inspect(path, auction_col=["a", "b"]).report["input"]["auctions"] == 2


def test_the_logged_floor_is_the_lowest_on_the_auction_s_rows(write):
    path = write("auction_id,bid,floor\n1,9,4\n1,1,\n1,2,3\n2,5,\n")
    assert reservekit.optimize_single(path, floor_col="floor").report["revenue"]["baseline"] == 3


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("auction_id,top_bid,second_bid\n3.1066E+11,5,2\n3.1067E+11,4,1\n", "ruined-ids"),
        ("auction_id,bidder,bid\n1,Acme,5\n1,ACME,4\n", "case-differs"),
        ("auction_id,bid\n1,5\n2,4\n", "one-bid"),
        ("auction_id,bid\n1,\n2,0\n", "no-bids"),
        ("auction_id,top_bid,second_bid\n1,5,4\n1,5,4\n", "repeated-auctions"),
    ],
)
def test_warnings(text, code, write):
    assert codes(reservekit.inspect(write(text))) == {code}


def test_trim_drops_each_segment_s_highest():
    log = pl.DataFrame({"s": ["a"] * 10 + ["b"] * 4, "top_bid": [*range(1, 9), 8, 90, 1, 2, 3, 99]})
    report = reservekit.evaluate(log, pl.DataFrame({"reserve": [0]}), by="s", trim=0.2).report
    assert [(each["auctions"], each["welfare"]) for each in report["segments"]] == [
        (8, 36),
        (4, 105),
    ]


def test_a_sample_keeps_whole_auctions():
    log = reservekit.generate("uniform", auctions=4000).table.with_columns(bid=1.0)
    report = reservekit.optimize_single(
        log.sample(fraction=1, shuffle=True, seed=0), sample=0.25
    ).report
    assert 900 < report["input"]["auctions"] == report["revenue"]["baseline"] < 1100
