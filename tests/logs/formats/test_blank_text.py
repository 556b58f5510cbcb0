"""Gigabytes of blank text are refused after a few megabytes, and ordinary empty rows are read."""

import gzip

import pyarrow as pa
import pytest

import reservekit
from reservekit.logs.formats import decoding

CSV = b"auction_id,bid\n1,5\n1,2\n"
RECORD = b'{"auction_id": 1, "bid": 5}'
LINES, BYTES = "limit of 30,000 empty lines", "limit of 1 MB of blank text"


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    monkeypatch.setattr(decoding, "MOST_BLANK_LINES", 30_000)
    monkeypatch.setattr(decoding, "MOST_BLANK_BYTES", 2**20)


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def swollen(path, start, blank, pack=zstd):
    """Four gigabytes, and then bytes that would be another error if they were reached."""
    path.write_bytes(pack(start) + pack(blank * (2**20 // len(blank))) * 4096 + b"damage")
    return path


@pytest.mark.parametrize(
    ("start", "blank", "pack", "words"),
    [
        (b"", b"\n", gzip.compress, LINES),
        (CSV, b"\r\n", zstd, LINES),
        (CSV, b",\n", zstd, LINES),
        (CSV, b"\n" * 2**19 + b"1,2\n", zstd, LINES),
        (CSV, b" " * 50_000 + b"\n", zstd, BYTES),
        (b"", b" ", zstd, BYTES),
        (RECORD + b"\n", b"\n", zstd, LINES),
        (b"[" + RECORD, b" ", zstd, BYTES),
    ],
    ids=lambda each: repr(each[:12]) if isinstance(each, bytes) else "",
)
def test_a_log(start, blank, pack, words, tmp_path):
    with pytest.raises(reservekit.InputError, match=words):
        reservekit.inspect(swollen(tmp_path / "log", start, blank, pack))


@pytest.mark.parametrize("start", [b"", b"reserve\n1\n"])
def test_a_table(start, tmp_path):
    (log := tmp_path / "log").write_bytes(CSV)
    with pytest.raises(reservekit.InputError, match=LINES):
        reservekit.evaluate(log, reserves=swollen(tmp_path / "table", start, b"\n"))


def test_empty_rows_and_padded_cells_within_the_limits_are_read(tmp_path):
    padded = b"".join(b"%d,3%s\n\n" % (n, b" " * 100_000) for n in range(2, 22))
    (path := tmp_path / "log").write_bytes(CSV + padded + b",\r\n" * 29_000)
    assert reservekit.inspect(path).report["input"]["auctions"] == 21
