"""Each refusal: exit 3, with the file, the line, the cause and the way out."""

import bz2
import gzip
import io

import polars as pl
import pyarrow as pa
import pytest

from reservekit.logs.spill.memory import Budget
from tests.support.samples import CLEAN

ONE_SALE = ["--by", "slot", "--auction-col", "auction_id"]
HEAD = "auction_id,bidder,bid,slot\n1,a,2.5,s\n"
LONG = (HEAD + "".join(f"{n},a,{n}.5,s\n" for n in range(2, 3000))).encode()
BAD_ROWS = {
    "2,a,-1,s": "'-1' in column 'bid' is a negative price",
    "2,a,-$1.50,s": "negative price",
    "2,a,inf,s": "infinite price",
    "2,a,1e999,s": "infinite price",
    "2,a,abc,s": "'abc' in column 'bid' is not a readable price",
    "2,a,1.2.3,s": "not a readable price",
    '2,a,"1,5",s': "--decimal",
    "2,a,5%,s": "not a readable price",
    "2,a,1,5,s": "too many fields: 5, where the header has 4",
    "2,a,1": "too few fields: 3",
    ",a,1,s": "auction key missing",
    " ,a,1,s": "auction key missing",
}


def parquet(frame):
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(("row", "cause"), BAD_ROWS.items())
def test_a_bad_row_stops_the_run_or_is_skipped_and_listed(row, cause, cli, tmp_path):
    (tmp_path / "log.csv").write_text(f"{HEAD}{row}\n1,b,1.5,s\n")
    refused = cli("optimize-single", "log.csv", "-o", "table.csv")
    assert refused.code == 3
    assert all(part in refused.err for part in ("log.csv, line 3", cause, "--on-bad-rows skip"))
    assert not (tmp_path / "table.csv").exists()

    skipped = cli("optimize-single", "log.csv", "--on-bad-rows", "skip", "--rejects", "bad.csv")
    assert (skipped.code, skipped.out) == (0, "reserve,mechanism,auctions\n2.5,single,1\n")
    assert "[rejected-rows]: Left out 1 of 3 rows" in skipped.err
    assert pl.read_csv("bad.csv").select("file", "line").rows() == [("log.csv", 3)]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (HEAD + "2,a,1,s,x\n3,a,1\n", [], "line 3: too many fields"),
        (HEAD + "1,b,2,t\n", ONE_SALE, "line 3: the segment changes inside an auction"),
        (HEAD + "2,b,2,t\n3,b,2,t\n1,b,2,t\n", ONE_SALE, "line 5: the segment changes"),
        ("auction_id,bid,w\n1,2,1\n1,3,2\n", ["--weight-col", "w"], "the weight changes"),
        ("auction_id,bid,w\n1,2,\n", ["--weight-col", "w"], "is no weight"),
        ("auction_id,bid,w\n1,2,0\n", ["--weight-col", "w"], "weight of 0"),
        ("auction_id,bid,t\n1,2,soon\n", ["--time-col", "t"], "not a readable time"),
        ("auction_id,bid\n1,$2\n2,€3\n", [], "currency: EUR in log, line 3 and USD in log, line 2"),
        ("auction_id,bid,currency\n1,2,USD\n2,3,EUR\n", [], "more than one currency"),
        ("auction_id,bid,bid\n1,2,3\n", [], "two columns named 'bid'"),
        ("auction_id,cpm,BidPrice\n1,2,3\n", [], "Name one exactly with --bid-col"),
        ("auction_id,Bid,BID\n1,2,3\n", [], "has both 'Bid' and 'BID'"),
        ("auction_id,bidd\n1,2\n", [], "it has 'auction_id', 'bidd'.\n  Did you mean 'bidd'?"),
        (HEAD, ["--by", "slots"], "Did you mean 'slot'?"),
        ("bidder,bid\na,2\n", [], "no column 'auction_id'"),
        ("top_bid,second_bid\n1,2\n", [], "is above the top bid"),
        (
            'auction_id,bids,bidders\n1,"[1,2]","[a,b]"\n2,"[1,2]",[a]\n',
            [],
            "one name for each bid",
        ),
        ('auction_id,bid\n1,"1,250"\n', [], "--decimal"),
        ("auction_id;bid\n1;1.250\n", [], "--decimal"),
        ("auction_id,bid\n", [], "no auctions"),
        ("", [], "no auctions"),
        (HEAD, ["--where", "bid > 9"], "No good row matches --where"),
        (HEAD + '2,"a,1,s\n3,b,1,s\n', [], "line 3: a quoted cell is not closed"),
        ('{"auction_id": 1, "bid": 2}\n{"auction_id": 2, "bi', [], "line 2: not a JSON object"),
        ('{"auction_id": 1, "bid": 2}\n[1]\n', [], "line 2: not a JSON object"),
        (
            HEAD.encode() + "2,é,1,é\n3,".encode() + b"\xe9,1,s\n",
            [],
            "line 4: the bytes are not UTF-8",
        ),
        (gzip.compress(LONG)[:-20], ["--on-bad-rows", "skip"], "cut off or damaged (gzip"),
        (bz2.compress(LONG)[:-20], [], "cut off or damaged (bzip2"),
        (pa.compress(LONG, "zstd", asbytes=True)[:-20], [], "cut off or damaged (zstd"),
        (parquet(CLEAN)[:-20], [], "cut off or damaged (Parquet"),
        (parquet(CLEAN.with_columns(pl.col("bid") - 1)), [], "row 4: '-0.3"),
        (parquet(pl.DataFrame({"auction_id": [1, None], "bid": 1})), [], "row 2"),
        (b"PK\x03\x04" + bytes(30), [], "Excel workbook"),
        (bytes(range(256)), [], "not Parquet or text"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_logs_that_cannot_be_used(content, options, words, cli, tmp_path):
    (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
    refused = cli("optimize-single", "log", *options)
    assert (refused.code, refused.out) == (3, "")
    assert words in refused.err


def test_a_missing_file_suggests_its_neighbour(cli, tmp_path):
    (tmp_path / "bids.csv").touch()
    refused = cli("inspect", "bid.csv")
    assert (refused.code, "Did you mean 'bids.csv'?" in refused.err) == (3, True)


def test_files_must_agree_on_their_form(cli, tmp_path):
    (tmp_path / "a.csv").write_text(HEAD)
    (tmp_path / "b.csv").write_text("auction_id,bid\n1,2\n")
    refused = cli("inspect", "a.csv", "b.csv")
    assert (refused.code, "no bidder names, but a.csv" in refused.err) == (3, True)


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda data: data.decode().encode("utf-16")]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("note", ["x", '"two\nlines"', 'stray"'])
def test_line_numbers_hold_across_batches(pack, end, note, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "block_rows", 256)
    rows = [f"{n},{-1 if n % 700 == 699 else 1},{note}\n" + "\n" * (n == 1000) for n in range(2500)]
    text = "A title\n\nauction_id,bid,note\n" + "".join(rows)
    (tmp_path / "log").write_bytes(pack(text.replace("\n", end).encode()))
    bad = [number for number, line in enumerate(text.split("\n"), 1) if ",-1," in line]
    assert f"log, line {bad[0]}:" in cli("inspect", "log").err
    cli("inspect", "log", "--on-bad-rows", "skip", "--rejects", "bad.csv")
    assert pl.read_csv("bad.csv")["line"].to_list() == bad


def test_whole_numbers_beside_groups_of_three_leave_the_mark_in_doubt(cli, tmp_path):
    (tmp_path / "log.tsv").write_text("auction_id\tbid\n1\t1.250\n2\t900\n3\t12.500\n")
    ran = cli("optimize-single", "log.tsv")
    assert (ran.code, "--decimal" in ran.err) == (3, True)
    assert "12500.0," in cli("optimize-single", "log.tsv", "--decimal", ",").out
