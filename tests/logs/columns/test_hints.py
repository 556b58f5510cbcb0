"""A hint runs as it is pasted, and reads the log rightly."""

import gzip
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import reservekit
from tests.support.process import CASES

DRAW = np.random.default_rng(0)
BIDS = DRAW.uniform(1, 90, (40, 3)).round().clip(2)
RANKED = -np.sort(-(BIDS + DRAW.random(BIDS.shape)).round(2))
ROW, AUCTION = np.arange(BIDS.size), np.arange(BIDS.size) // 3
DECOYS = {
    "bid_id": DRAW.permutation(5000)[: BIDS.size],
    "Bid #": ROW % 3 + 1,
    "bidNo": ROW + 7,
    "bid_time": DRAW.random(BIDS.size) * 7,
    "response_ms": DRAW.integers(20, 900, BIDS.size),
    "x": ROW + 9001,
    "y": DRAW.integers(10**6, 10**7, BIDS.size),
    "z": np.cumsum(DRAW.random(BIDS.size)),
    "t": 1_700_000_000 + DRAW.random(BIDS.size) * 1e5,
    "bid": ROW + 1,
}


def pasted(cli, log):
    """The words of the hint, and what `inspect` then finds."""
    refused = cli("inspect", log)
    assert refused.code == 3
    words = shlex.split(re.search(r"\btry (--.*)", refused.err)[1])
    assert cli("inspect", log, *words, "--report", "report.json").code == 0
    return words, json.loads(Path("report.json").read_text())["input"], refused.err


def written(tmp_path, columns):
    pl.DataFrame(columns).write_csv(path := tmp_path / "log.csv")
    return path


@pytest.mark.parametrize(
    ("name", "hint", "auctions", "bids"),
    [
        ("bid-id.csv", "--auction-col auction --bid-col pb", 2, 4),
        ("user-as-auction.csv", "--top-col bidprice --second-col payprice", 6, 12),
        ("unquoted.csv", "--top-col 'bid amount'", 2, 2),
        ("wide.csv", "--bid-col 'Bidder 1' --bid-col 'Bidder 2'", 2, 4),
    ],
)
def test_cases(name, hint, auctions, bids, cli):
    words, read, said = pasted(cli, CASES / name)
    assert (words, read["auctions"], read["bids"]) == (shlex.split(hint), auctions, bids)
    assert "Did you mean" not in said


@pytest.mark.parametrize("decoy", DECOYS)
def test_an_id_a_counter_or_a_time_is_no_price(decoy, cli, tmp_path):
    price = "offer" if decoy == "bid" else "it's $v"
    columns = {"auction_id": AUCTION, decoy: DECOYS[decoy], price: BIDS.ravel()}
    words, read, said = pasted(cli, written(tmp_path, columns))
    assert (words, read["auctions"], "Did you mean" in said) == (["--bid-col", price], 40, False)
    del columns[price]
    if decoy != "bid":
        assert "try --" not in cli("inspect", written(tmp_path, columns)).err


@pytest.mark.parametrize("user", ["user_id", "Cookie", "session_id", "deviceId", "slot"])
def test_a_user_is_no_auction(user, cli, tmp_path):
    columns = {user: AUCTION // 2, "bid": BIDS.ravel()}
    said = cli("inspect", written(tmp_path, columns)).err
    assert f"--auction-col {user}" not in said
    assert "Did you mean" not in said
    columns |= {"k": AUCTION, "who": np.array(list("abc"))[ROW % 3]}
    words, read, _ = pasted(cli, written(tmp_path, columns))
    assert (words, read["auctions"]) == (["--auction-col", "k", "--bidder-col", "who"], 40)


def test_bids_that_are_stacked_by_rank_are_not_taken_for_whole_auctions(cli, tmp_path):
    bids = DRAW.integers(100, 900, 5000) * 1000
    columns = {"auctionid": np.arange(5000) % 2500, "appraised": bids // DRAW.integers(1, 4, 5000)}
    words, read, _ = pasted(cli, written(tmp_path, {**columns, "actual_bid": bids}))
    assert (words, read["auctions"]) == (["--bid-col", "actual_bid"], 2500)


def test_a_log_with_no_header_whose_rows_share_most_cells(cli, tmp_path):
    rows = [f"{n // 3},US,top,phone,d{n % 3},{bid}\n" for n, bid in enumerate(RANKED.ravel())]
    (tmp_path / "log").write_text("".join(rows))
    names = re.search(r"--columns (\S+)", cli("inspect", "log").err)[1]
    assert names == "auction_id,c2,c3,c4,bidder,bid"
    assert reservekit.inspect("log", columns=names).report["input"]["auctions"] == 40


@pytest.mark.parametrize("names", [("bid", "paid"), ("Best offer", "Runner up"), ("p", "q")])
def test_the_top_two_are_told_by_their_order(names, cli, tmp_path):
    columns = {"user": np.arange(40) // 2, names[1]: RANKED[:, 1], names[0]: RANKED[:, 0]}
    words, read, _ = pasted(cli, written(tmp_path, columns))
    assert (words, read["auctions"]) == (["--top-col", names[0], "--second-col", names[1]], 40)


@pytest.mark.parametrize(
    "names", [("bid_a", "bid_b", "bid_c"), ("ix CPM", "openx CPM", "pubx CPM"), ("ix", "ox", "px")]
)
def test_a_column_for_each_bidder(names, cli, tmp_path):
    bids = pl.DataFrame(np.where(BIDS < 40, np.nan, BIDS + 0.5), list(names)).fill_nan(None)
    others = {"n": np.arange(40), "floor": RANKED[:, 2] / 100}
    words, read, _ = pasted(cli, written(tmp_path, {**others, **bids.to_dict()}))
    assert words == [word for name in names for word in ("--bid-col", name)]
    assert (read["auctions"], read["bids"]) == (40, (BIDS >= 40).sum())


def test_the_way_to_convert_a_stata_file_works(cli, tmp_path):
    (tmp_path / "my bids.dta").write_bytes((CASES / "two-bids.dta").read_bytes())
    refused = cli("inspect", "my bids.dta")
    assert (refused.code, "is a Stata file" in refused.err) == (3, True)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = re.search("`(.*)`", refused.err)[1]
    subprocess.run(command, shell=True, check=True, env={**os.environ, "PATH": path})
    assert pl.read_csv("my bids-converted.csv").height == 2


def by_pandas(method, **options):
    import pandas as pd

    getattr(pd.DataFrame({"bid": [1.5]}), method)(stream := io.BytesIO(), **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (lambda: by_pandas("to_stata", version=118), "a Stata file"),
        (lambda: by_pandas("to_feather"), "an Arrow file"),
        (lambda: by_pandas("to_orc"), "an ORC file"),
        (lambda: by_pandas("to_pickle"), "a Python pickle"),
        (lambda: b"$FL2@(#) IBM SPSS STATISTICS", "an SPSS file"),
        (lambda: bytes(12) + bytes.fromhex("c2ea8160b31411cfbd920800"), "a SAS file"),
        (lambda: b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "a SAS transport file"),
        (lambda: gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "an R data file"),
        (lambda: gzip.compress(b"RDX3\nX\n\0\0\0\3"), "an R workspace"),
    ],
)
def test_other_programs_files_are_named(content, kind, tmp_path):
    (path := tmp_path / "log").write_bytes(content())
    with pytest.raises(reservekit.InputError, match=f"is {kind}. Save it as CSV"):
        reservekit.inspect(path)
