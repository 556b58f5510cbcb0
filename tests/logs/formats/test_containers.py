"""Every container gives the answer of the frame that was put in it, or names what is wrong."""

import datetime
import json
import random
import zipfile

import polars as pl
import pytest

import reservekit
from reservekit.logs.spill.memory import Budget
from tests.support import brute
from tests.support.ad_servers import SERVERS, make_offers
from tests.support.containers import CONTAINERS, as_lines, as_workbook, as_zip
from tests.support.samples import CLEAN, HEADER, ROWS, as_csv, codes, earned, fitted

NAMES = ["a", "B", "café", "x,y", 'say "hi"', "007", "7", "NA", '}{"', "広告"]


def random_sales(seed):
    draw = random.Random(seed)
    scale, digits = draw.choice([2, 50, 5000]), draw.choice([0, 2])
    return [
        brute.Sale(
            [
                (draw.choice(NAMES), round(draw.random() * scale, digits))
                for _ in range(draw.randrange(5))
            ],
            draw.choice(NAMES),
        )
        for _ in range(draw.choice([30, 300]))
    ]


def frame_of(sales):
    return brute.frame(sales).drop("weight", "logged_floor")


@pytest.mark.parametrize("seed", range(4))
def test_one_set_of_auctions_in_every_format_gives_one_answer(seed, write, monkeypatch):
    monkeypatch.setattr(Budget, "block_rows", 256)
    sales = random_sales(seed)
    frame = frame_of(sales)
    table, report = reservekit.optimize_lazy(frame, by="segment")
    assert report["revenue"]["baseline"] == pytest.approx(brute.revenue(sales, lambda _: 0))
    assert report["revenue"]["optimized"] == pytest.approx(
        brute.table_revenue(sales, table, "lazy")
    )
    clean = fitted(frame, by="segment")
    for name, (writer, options) in CONTAINERS.items():
        assert fitted(write(writer(frame)), **{"by": "segment", **options}) == clean, name


@pytest.mark.parametrize(
    "name", ["avro, null", "avro, snappy", "zip", "spread json", "nested avro", "prebid server"]
)
def test_damaged_bytes_are_read_or_refused(name, write):
    draw, refused = random.Random(name), 0
    writer, options = CONTAINERS.get(name) or (None, {})
    whole = (
        writer(frame_of(random_sales(0)[:20])) if writer else SERVERS[name][0](make_offers(0, 5))
    )
    for _ in range(25):
        data = bytearray(whole)
        for _ in range(draw.choice([1, 3, 20])):
            at = draw.randrange(len(data))
            data[at : at + draw.choice([0, 1, 1, 9])] = draw.randbytes(1)
        try:
            earned(write(bytes(data)), **options)
        except reservekit.InputError:
            refused += 1
    assert refused > 5


@pytest.mark.parametrize("name", ["avro, deflate", "zip", "workbook", "json array", "glued json"])
def test_a_file_that_is_cut_off_is_refused(name, write):
    whole = CONTAINERS[name][0](frame_of(random_sales(1)))
    with pytest.raises(reservekit.InputError, match=r"cut off|damaged"):
        earned(write(whole[:-9]))


def test_a_workbook_as_people_keep_one(write):
    noon = datetime.datetime(2026, 3, 1, 12)
    rows = [["Bids of March"], [], [None, *HEADER, "time"], *([None, *row, noon] for row in ROWS)]
    rows.append([None, "Total", None, CLEAN["bid"].sum()])
    path = write(as_workbook(Summary=[["bidder", "bid"], ["b", 9]], Bids=rows, Empty=[]))
    assert fitted(path, time_col="time", holdout=0) == fitted(CLEAN, holdout=0)


def test_two_sheets_of_bids_need_a_choice(write):
    header = ["auction_id", "bid"]
    path = write(as_workbook(May=[header, [1, 0.1234567890123]], June=[header, [1, "#DIV/0!"]]))
    with pytest.raises(reservekit.InputError, match=r"'May', 'June'.*--sheet"):
        earned(path)
    assert earned(path, sheet="may") == (0, 0.1234567890123)
    with pytest.raises(reservekit.InputError, match=r"sheet 'June', row 2: '#DIV/0!'"):
        earned(path, sheet="June")


def test_an_archive_s_folders_are_hive_keys_and_its_names_are_never_paths(write, tmp_path):
    parts = CLEAN.partition_by("slot", as_dict=True, include_key=False).items()
    files = {f"/x/slot={slot}/part.csv": part.write_csv() for (slot,), part in parts}
    files["README.txt"] = "Bids for March."
    assert fitted(write(as_zip(files))) == fitted(CLEAN)
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (as_zip({"a.csv": "auction_id,bid\n1,2\n2,x\n"}), r"log/a\.csv, line 3: 'x'"),
        (as_zip({"a.zip": as_zip({"a.csv": as_csv()})}), "an archive in an archive"),
        (as_zip({"a.csv": as_csv()}, zipfile.ZIP_BZIP2), "not packed by deflate"),
        ("auction_id,bidder,bid\n1,a,2\nbid,bidder,auction_id\n3,a,2\n", "line 3: a second header"),
        ('{\n"auction_id": 1,\n"bid": 2\n}\n{\n"auction_id": 2,\n"bid": -1\n}', "line 5: '-1'"),
        ('[\n{"auction_id": 1, "bid": 2},\n{"auction_id": 2 "bid": 2}]', "line 3: not valid JSON"),
    ],
    ids=range(6),
)
def test_a_refusal_names_the_place(data, words, write):
    with pytest.raises(reservekit.InputError, match=words):
        earned(write(data))


def test_names_for_a_file_with_no_header_must_fit_it(write):
    with pytest.raises(reservekit.InputError, match="--columns"):
        earned(write("1,a,5\n1,b,2\n"), columns="auction_id,bid")


def test_a_column_whose_name_has_a_dot_wins_over_a_path(write):
    path = write(json.dumps({"auction_id": 1, "bid": 2, "a.b": "own", "a": {"b": "nested"}}))
    assert reservekit.optimize_single(path, by="a.b").table["a.b"].to_list() == ["*", "own"]


@pytest.mark.parametrize("typed", [False, True])
def test_bids_in_a_list_of_impressions_keep_their_sales_apart(typed, write):
    def imp(name, *prices):
        return {"id": name, "bids": [{"price": price} for price in prices]}

    records = [{"id": "r", "imps": [imp("1", 5, 2), imp("2", 3, 1), imp("3")]}]
    log = pl.DataFrame(records) if typed else write(as_lines(records))
    report = reservekit.optimize_single(log, bid_col="imps.bids.price").report
    assert (report["input"]["auctions"], report["revenue"]["baseline"]) == (3, 3)


@pytest.mark.parametrize("typed", [False, True])
def test_a_path_through_another_list_is_refused(typed, write):
    records = [{"auction_id": 1, "bids": [{"price": 2}], "tags": [{"name": "a"}, {"name": "b"}]}]
    log = pl.DataFrame(records) if typed else write(as_lines(records))
    with pytest.raises(reservekit.InputError, match=r"'tags\.name' has no one value"):
        earned(log, by="tags.name")


def test_a_row_named_total_that_sums_nothing_is_not_dropped_in_silence(write):
    log = write("auction_id,bid\n1,2\n2,3\nTotal,9\n")
    with pytest.raises(reservekit.InputError, match="'Total' seem to have no id"):
        reservekit.optimize_single(log)
    result = reservekit.optimize_single(log, auction_col="auction_id")
    assert (result.report["input"]["auctions"], "suspect-ids" in codes(result)) == (3, True)
