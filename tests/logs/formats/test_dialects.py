"""Each way of writing a log gives the clean log's table."""

import bz2
import csv
import gzip
import json
import lzma
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pytest

import reservekit
from tests.support.samples import CLEAN, HEADER, ROWS, as_csv, fitted, replayed

PLAIN = as_csv()


def european(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


def jsonl(ascii_only):
    return "".join(json.dumps(row, ensure_ascii=ascii_only) + "\n" for row in CLEAN.to_dicts())


TEXTS = {
    "plain": PLAIN,
    "no last line end": PLAIN.rstrip(),
    **{f"delimiter {mark!r}": as_csv(delimiter=mark) for mark in ";\t|^"},
    **{f"line end {end!r}": PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed line ends": PLAIN.replace("top\n", "top\r").replace("NA\n", "NA\r\n"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "sep line": "sep=;\n" + as_csv(delimiter=";"),
    "title": 'Bid report for 5" screens, March\nBidder,all\n\n' + PLAIN,
    "padded title": "Bid report,,,\n,,,\n" + PLAIN,
    "empty rows": PLAIN.replace("NA\n", "NA\n\n,,,\n  \n") + "\n\n\x1a",
    "padded cells": PLAIN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "padded and quoted": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "row numbers": as_csv([[n, *row] for n, row in enumerate(ROWS)], ["", *HEADER]),
    "quoted line breaks": as_csv([[*row, 'a "b",\nc'] for row in ROWS], [*HEADER, "my\nnote"]),
    "stray quotes": PLAIN.replace("\n", ',5" disk\n'),
    "spaced names": as_csv(header=["Auction ID", " BIDDER", "Bid ", "Slot"]),
    "ad manager names": as_csv(header=["auctionid", "BidBidder", "BidPrice", "slot"]),
    "an exact name wins": as_csv([[*row, 9.0, 8.0] for row in ROWS], [*HEADER, "BID", "cpm"]),
    "decimal comma": as_csv(delimiter=";", price=lambda p: str(p).replace(".", ",")),
    "quoted decimal comma": as_csv(price=european),
    "thousands": as_csv(price="{:,.2f}".format),
    "thousands without cents": as_csv(price=lambda p: f"{p:,}".removesuffix(".0")),
    "spaces in thousands": as_csv(
        delimiter=";", price=lambda p: european(p).replace(".", "\u202f")
    ),
    "apostrophes in thousands": as_csv(price=lambda p: f"CHF {p:,.2f}".replace(",", "'")),
    "dollars": as_csv(price=lambda p: f"${p:,.2f}" if p > 1 else f"{p} USD"),
    "euros": as_csv(delimiter=";", price=lambda p: european(p) + "\u00a0€"),
    "exponents": as_csv(price="{:E}".format),
    "comma exponents": as_csv(delimiter=";", price=lambda p: f"{p:e}".replace(".", ",")),
    **{
        f"no bid as {word}": PLAIN.replace("b,,", f"b,{word},")
        for word in (
            *("NA", "N/A", "null", "NULL", "None", "NaN", "\\N", "0", "-0.0", " "),
            *("no bid", "NO_BID", "No-Bid", "timeout", "Timed out", "pass"),
        )
    },
    "json lines": jsonl(False),
    "escaped json lines": "\n" + jsonl(True).replace("\n", "\r\n\r\n"),
    "commented json lines": "# exported\n" + jsonl(False),
    "a code block": f"```csv\n{PLAIN}```\n",
    "a code block of json lines": f"```json\n{jsonl(False)}```\n",
    "a code block of json": f"```json\n{json.dumps(CLEAN.to_dicts(), indent=1)}\n```",
    "json array": json.dumps(CLEAN.to_dicts(), indent=1),
}
FILES = {
    **{name: text.encode() for name, text in TEXTS.items()},
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "excel unicode text": as_csv(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "gzip in members": gzip.compress(PLAIN.encode()[:50]) + gzip.compress(PLAIN.encode()[50:]),
    "bzip2": bz2.compress(PLAIN.encode("utf-16")),
    "xz": lzma.compress(jsonl(False).encode()),
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
}


@pytest.fixture(scope="module")
def clean():
    return fitted(CLEAN)


def test_the_clean_log_keeps_its_keys_apart(clean):
    rows, revenue, *_, counts = clean
    assert counts == [5, 3, 4]
    assert ("NA", "café", 1250.5, "lazy", 1) in rows
    assert revenue["baseline"] == 980.25 + 0.07 + 2.25
    assert revenue["optimized"] == pytest.approx(1250.5 + 0.7 + 2.25 + 3000)


@pytest.mark.parametrize("name", FILES)
def test_text_files(name, clean, tmp_path):
    (path := tmp_path / "log[1].parquet").write_bytes(FILES[name])
    assert fitted(path) == clean


@pytest.mark.parametrize(
    "names",
    [["auctionId", "bidderCode", "cpm"], ["auction_id_64", "buyer_member_id", "actual_bid_price"]],
)
def test_an_ad_server_s_names_give_the_same_table_and_no_lift(names, clean, tmp_path):
    (path := tmp_path / "log").write_text(as_csv(header=[*names, "slot"]))
    revenue = replayed(path).report["revenue"]
    assert revenue["baseline"] == revenue["optimized"] == pytest.approx(1250.5 + 0.7 + 2.25 + 3000)
    assert fitted(path, auction_type="second-price") == fitted(path, preset="none") == clean


@pytest.mark.parametrize(
    ("name", "currency"),
    [("dollars", "USD"), ("euros", "EUR"), ("apostrophes in thousands", "CHF")],
)
def test_a_sign_beside_the_prices_names_the_table_s_currency(name, currency, tmp_path):
    (path := tmp_path / "log").write_bytes(FILES[name])
    assert reservekit.optimize_single(path).table["currency"].to_list() == [currency]


@pytest.mark.parametrize("name", FILES)
def test_the_options_that_inspect_prints_pin_the_same_reading(name, cli, tmp_path):
    (tmp_path / "log").write_bytes(FILES[name])
    pins = reservekit.inspect("log").report["pin_options"]
    guessed, pinned = (cli("optimize-lazy", "log", "--by", "slot", *extra) for extra in ([], pins))
    assert (pinned.code, pinned.out) == (0, guessed.out)


@pytest.mark.parametrize(
    "types",
    [
        {},
        {"bid": pl.Float32},
        {"bid": pl.Decimal(12, 4)},
        {"bid": pl.String},
        {"bidder": pl.Categorical, "slot": pl.Categorical, "auction_id": pl.Categorical},
        {"bidder": pl.Binary},
    ],
    ids=str,
)
def test_parquet_types(types, clean, tmp_path):
    CLEAN.cast(types).write_parquet(path := tmp_path / "log.csv", row_group_size=3)
    assert fitted(path) == clean
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert fitted(path) == clean


@pytest.mark.parametrize(
    ("bid", "scale", "reserve"),
    [
        (Decimal("0.07"), 0.001, 0.00007),
        (70_000, 1e-6, 0.07),
        (1_100_000, 1e-6, 1.1),
        (0.29, 100, 29),
    ],
)
def test_scaled_prices_are_what_would_be_typed(bid, scale, reserve):
    table, report = reservekit.optimize_single(pl.DataFrame({"top_bid": [bid]}), price_scale=scale)
    assert table["reserve"][0] == report["revenue"]["optimized"] == reserve


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "cp1252"])
def test_an_encoding_with_no_mark_is_asked_for(encoding, clean, tmp_path):
    (path := tmp_path / "log").write_bytes(PLAIN.encode(encoding))
    with pytest.raises(reservekit.InputError, match=f"`--encoding {encoding}`"):
        fitted(path)
    assert fitted(path, encoding=encoding) == clean


@pytest.mark.parametrize(("decimal", "reserve"), [(".", 1250), (",", 1.25)])
def test_the_decimal_option_settles_an_ambiguous_column(decimal, reserve, tmp_path):
    (path := tmp_path / "log.csv").write_text("auction_id;bid\n1;1,250\n")
    assert reservekit.optimize_single(path, decimal=decimal).table["reserve"][0] == reserve


def test_delimiter_and_skip_rows_override_the_guess(clean, tmp_path):
    (path := tmp_path / "log").write_text(
        "auction_id,bidder,bid,slot\n" * 70 + as_csv(delimiter="~")
    )
    assert fitted(path, delimiter="~", skip_rows=70) == clean


def test_json_numbers_too_long_for_a_double_stay_apart(tmp_path):
    ids = [2**53, 2**53 + 1, 2**64 - 1, 2**64 - 2, 2**70, 2**70 + 1]
    for some in (ids[:4], ids):
        (path := tmp_path / "log").write_text(
            "".join(f'{{"auction_id": {n}, "bid": 1}}\n' for n in some)
        )
        assert reservekit.inspect(path).report["input"]["auctions"] == len(some)
