"""Dirt that first appears after a million clean rows is read rightly or refused."""

import polars as pl
import pytest

import reservekit

ROWS = 1_000_000


@pytest.fixture(scope="module")
def clean():
    rows = pl.select(auction_id=pl.int_range(ROWS) // 2, bidder=pl.int_range(ROWS) % 2, bid=2.5)
    return rows.write_csv(separator=";").encode()


@pytest.mark.parametrize(
    ("dirt", "words"),
    [
        (b"7;9;1,5\n", "'1,5' in column 'bid' is not a readable price"),
        (b"7;9;1,500\n", "'1,500' in column 'bid' is not a readable price"),
        (b"7;caf\xe9;1.5\n", "the bytes are not UTF-8"),
        (b"7;9;1;5\n", "too many fields"),
    ],
)
def test_refused(clean, dirt, words, tmp_path):
    (path := tmp_path / "log.csv").write_bytes(clean + dirt)
    with pytest.raises(reservekit.InputError, match=f"line {ROWS + 2}: {words}"):
        reservekit.optimize_single(path)


def test_read_rightly(clean, tmp_path):
    dirt = "007;0;9\n007;00;4\n7e0;café;$1,000.50\n7e0;x; 8 \n7;0;NA\n7;new;30\n7;0;20\n"
    (path := tmp_path / "log.csv").write_bytes(clean + dirt.encode())
    report = reservekit.optimize_single(path, holdout=0).report
    assert report["input"]["auctions"] == ROWS // 2 + 2
    assert report["revenue"]["baseline"] == 2.5 * (ROWS // 2 - 1) + 20 + 4 + 8
